"""Keys that are made on their devices: `walkfit certs --request` and `--sign`."""

import base64
import re
import shutil
import stat
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding

from tests import pages
from tests.fleet import walkfit
from tests.walkfit.test_certs import certificate, contents
from walkfit.certs import Request, issue, request, revoke, sign
from walkfit.certs.authority import to_pem
from walkfit.cli import operations
from walkfit_core.errors import InputError
from walkfit_core.wire.tls.identity import OPERATOR_UNIT, is_operators
from walkfit_core.wire.tls.security import Security

GUIDE = Path(__file__).parents[2] / "docs" / "how-to" / "manage-certificates.md"


@pytest.fixture
def authority(tmp_path):
    return tmp_path / "authority"


@pytest.fixture
def ask(tmp_path):
    """A request from the device of that name, or from another."""
    return lambda name, device=None: Request.read(request(tmp_path / (device or name), name)[0])


def enrol(authority, asked, **options):
    """Sign, copy back what the command lists, and load the device's folder."""
    (member,) = sign(authority, [asked], **options)
    for file in member.public_files():
        shutil.copy(file, asked.file.parent)
    return member, Security.load(asked.file.parent, None if member.operator else asked.name)


def by_another_tool(folder, subject, key=None, extensions=()):
    key = key or ec.generate_private_key(ec.SECP256R1())
    builder = x509.CertificateSigningRequestBuilder().subject_name(x509.Name.from_rfc4514_string(subject))
    for extension in extensions:
        builder = builder.add_extension(extension, critical=False)
    signed = builder.sign(key, None if isinstance(key, ed25519.Ed25519PrivateKey) else SHA256())
    folder.mkdir(exist_ok=True)
    (folder / "key.pem").write_bytes(to_pem(key))
    (folder / "request.pem").write_bytes(signed.public_bytes(Encoding.PEM))
    return folder / "request.pem"


def test_a_device_that_calls_itself_operator_does_not_become_one(authority, ask):
    issue(authority, ["coordinator"])
    operations.certs(authority, sign=[ask("operator").file])
    assert not is_operators((authority / "operator" / "cert.pem").read_bytes())


def test_the_guide_runs_as_pasted_and_each_key_is_in_one_place(tmp_path):
    section = re.search(
        r"^## A fleet in which no key moves$.*?^#", GUIDE.read_text(), re.MULTILINE | re.DOTALL
    )
    pages.follow(section[0], tmp_path, tmp_path / "transcript")
    keys = {
        name: content for name, content in contents(tmp_path / "fleet").items() if b"PRIVATE KEY" in content
    }
    members = ["coordinator", "north", "south", "ada"]
    assert keys.keys() == {"office/certs/ca.key", *(f"{name}/tls/key.pem" for name in members)}
    assert len(set(keys.values())) == len(keys)


@pytest.mark.parametrize("name", ["coordinator", "collector", "Pi-4.local"])
def test_a_service_renews_with_the_same_key_by_request_or_without_one(authority, ask, tmp_path, name):
    member, first = enrol(authority, ask(name), days=10)
    assert (member.action, member.operator) == ("issued", False)
    assert stat.S_IMODE((tmp_path / name / "key.pem").stat().st_mode) == 0o600
    shutil.rmtree(member.folder)
    renewed, second = enrol(authority, ask(name), days=20)
    assert (renewed.action, second.identity.key) == ("renewed", first.identity.key)
    (again,) = issue(authority, [name], days=30, renew=True)
    assert member.expires < renewed.expires < again.expires
    assert certificate(again.folder).public_key() == ask(name).key


def test_only_the_authority_decides_what_a_certificate_says(authority, tmp_path):
    wishes = [x509.BasicConstraints(True, None), x509.SubjectAlternativeName([x509.DNSName("coordinator")])]
    key = rsa.generate_private_key(65537, 2048)
    file = by_another_tool(tmp_path / "north", f"CN=north,OU={OPERATOR_UNIT}", key, wishes)
    issued = certificate(enrol(authority, Request.read(file))[0].folder)
    assert issued.subject.rfc4514_string() == "CN=north"
    assert not issued.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    names = issued.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert list(names) == [x509.DNSName("north")]


def test_a_role_is_given_once_and_then_kept(authority, ask):
    assert enrol(authority, ask("ada"), operators=["ada"])[0].operator
    shutil.rmtree(authority / "ada")
    assert is_operators(enrol(authority, ask("ada"))[1].identity.certificate)
    enrol(authority, ask("north"))
    for name in ("north", "coordinator"):
        with pytest.raises(InputError, match="is a service"):
            sign(authority, [ask(name)], operators=[name])


def test_a_revoked_key_is_never_certified_again_and_a_new_one_is(authority, ask):
    old = enrol(authority, ask("north"))[1].identity.certificate
    shutil.rmtree(authority / "north")
    revoke(authority, ["north"])
    member, fresh = enrol(authority, ask("north", "replacement"))
    assert [file.name for file in member.public_files()] == ["ca.pem", "cert.pem", "revoked.pem"]
    assert fresh.is_revoked(old)
    assert enrol(authority, ask("north", "replacement"))[0].action == "renewed"
    with pytest.raises(InputError, match="has been revoked; make a new key"):
        sign(authority, [ask("north")], names=["north"])


def test_a_name_gets_a_second_key_only_if_it_is_named(authority, ask):
    issue(authority, ["coordinator", "moved"])
    stolen = shutil.copytree(authority / "coordinator", authority.parent / "stolen")
    shutil.rmtree(authority / "moved")
    for name in ("coordinator", "moved"):
        with pytest.raises(InputError, match="already has another key"):
            sign(authority, [ask(name)])
        member, _ = enrol(authority, ask(name), names=[name])
        assert sorted(contents(member.folder)) == ["ca.pem", "cert.pem"]
    revoke(authority, ["coordinator"])
    with pytest.raises(InputError, match="has been revoked"):
        sign(authority, [ask("coordinator", stolen.name)])


def test_a_device_may_be_the_authoritys_own_folder_for_it(authority, ask):
    sign(authority, [ask("coordinator", "authority/coordinator")])
    assert Security.load(authority / "coordinator", "coordinator").identity


def test_one_refused_request_stops_them_all(authority, ask, tmp_path):
    enrol(authority, ask("north"))
    (tmp_path / "clone").mkdir()
    shutil.copy(tmp_path / "north/key.pem", tmp_path / "clone")
    before = contents(authority)
    for other, options, cause in [
        (ask("clone"), {}, "already that of north"),
        (ask("North", "twin"), {}, "differ only by case"),
        (ask("south", "second"), {}, "Several requests"),
        (
            ask("coordinator"),
            {"names": ["south", "east"]},
            "asks for the name coordinator, which you did not",
        ),
        (ask("east"), {"operators": ["ada"]}, "No request asks for the name ada"),
        (ask("east"), {"days": 0}, "--days"),
    ]:
        with pytest.raises(InputError, match=cause):
            sign(authority, [ask("south"), other], **options)
    assert contents(authority) == before


def test_a_bad_request_is_refused_with_its_cause(tmp_path):
    der = x509.load_pem_x509_csr(request(tmp_path / "a", "north")[0].read_bytes()).public_bytes(Encoding.DER)
    body = base64.encodebytes(der.replace(b"north", b"south")).decode()
    (tmp_path / "altered").write_text(
        f"-----BEGIN CERTIFICATE REQUEST-----\n{body}-----END CERTIFICATE REQUEST-----\n"
    )
    for file, cause in [
        (tmp_path / "absent", "Cannot read"),
        (tmp_path / "a/key.pem", "is no certificate request"),
        (tmp_path / "altered", "has been altered"),
        (by_another_tool(tmp_path / "b", "CN=../x"), "cannot be given"),
        (by_another_tool(tmp_path / "c", "CN=north,CN=coordinator"), "cannot be given"),
        (by_another_tool(tmp_path / "d", "O=nameless"), "cannot be given"),
        (by_another_tool(tmp_path / "e", "CN=e", ed25519.Ed25519PrivateKey.generate()), "is not P-256"),
        (by_another_tool(tmp_path / "f", "CN=f", rsa.generate_private_key(65537, 1024)), "is not P-256"),
    ]:
        with pytest.raises(InputError, match=cause):
            Request.read(file)


def test_a_request_changes_no_folder_that_is_not_its_own(authority):
    issue(authority, ["north", "south"])
    (authority / "south/key.pem").write_text("damaged")
    before = contents(authority)
    for folder, name, cause in [
        (authority, "east", "is an authority's"),
        (authority / "north", "east", "holds the certificate of north"),
        (authority / "south", "south", "move it away"),
        (authority / "new", "a b", "not like a host name"),
    ]:
        with pytest.raises(InputError, match=cause):
            request(folder, name)
    with pytest.raises(InputError, match="runs on the device"):
        operations.certs(authority / "new", operator=["ada"], request="ada")
    assert contents(authority) == before


def test_the_second_release_can_renew_a_signed_certificate(authority, ask, second_release):
    enrol(authority, ask("north"))
    assert "renewed" in walkfit("certs", authority, "north", "--renew", program=second_release).stdout
    assert certificate(authority / "north").public_key() == ask("north").key
