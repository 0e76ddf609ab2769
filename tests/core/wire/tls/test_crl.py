"""The file revoked.pem, as walkfit, its second release and other tools read it."""

import base64
import re
import shutil
import ssl
import subprocess
from pathlib import Path

import pytest
from cryptography import x509

from tests.fleet import walkfit
from walkfit.certs import issue, revoke
from walkfit_core.errors import InputError
from walkfit_core.wire.tls.revocation_list import RevocationList
from walkfit_core.wire.tls.security import Security

#: What the second release wrote when it revoked south.
RELEASED = Path(__file__).with_name("revoked-version-1")


def parse(content, folder):
    return RevocationList.parse(content, (folder / "ca.pem").read_bytes(), "the list")


def reads_long_identifiers():
    try:
        return bool(x509.ObjectIdentifier(f"2.25.{2**127}"))
    except ValueError:
        return False


@pytest.fixture
def certs(tmp_path):
    issue(tmp_path, ["coordinator", "north", "south"])
    revoke(tmp_path, ["south"])
    return tmp_path


def test_a_released_list_is_enforced():
    content = (RELEASED / "revoked.pem").read_text().encode()
    held = parse(content, RELEASED)
    assert held.revokes((RELEASED / "south.pem").read_bytes())
    assert not held.revokes((RELEASED / "north.pem").read_bytes())
    assert held.pem == content


def test_a_strict_reader_finds_a_crl_whose_identifiers_are_all_short(certs):
    """RFC 7468 has a reader skip all lines before a BEGIN line. RFC 5280 lets it refuse arcs of 28 bits."""
    pattern = rb"^-----BEGIN X509 CRL-----\n.*?^-----END X509 CRL-----\n"
    (block,) = re.findall(pattern, (certs / "revoked.pem").read_bytes(), re.MULTILINE | re.DOTALL)
    crl, authority = (
        x509.load_pem_x509_crl(block),
        x509.load_pem_x509_certificate((certs / "ca.pem").read_bytes()),
    )
    assert crl.is_signature_valid(authority.public_key())
    assert [each.oid.dotted_string for each in crl.extensions] == ["2.5.29.20", "2.5.29.35"]
    south = x509.load_pem_x509_certificate((certs / "south/cert.pem").read_bytes())
    assert [entry.serial_number for entry in crl] == [south.serial_number]

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(certs / "revoked.pem")
    assert context.cert_store_stats()["crl"] == 1


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_openssl_accepts_the_signature_of_the_crl_that_is_put_together_here(certs):
    first = (certs / "revoked.pem").read_text().removeprefix("For walkfit: ")
    flags = ["-noout", "-text", "-CAfile", certs / "ca.pem"]
    done = subprocess.run(["openssl", "crl", *flags], input=first, capture_output=True, text=True)
    assert "verify OK" in done.stderr
    assert "2.25.92057421641606332771422557134926215382" in done.stdout


@pytest.mark.skipif(not reads_long_identifiers(), reason="the release cannot revoke with this cryptography")
def test_the_second_release_enforces_and_extends_a_new_list_and_the_reverse(certs, fleet, second_release):
    (certs / "data.csv").write_text("x,y\n1,2\n")
    (certs / "south/revoked.pem").unlink()
    fleet.coordinator(1, "--target", "y", "--tls", certs / "coordinator", program=second_release)
    agent = fleet.agent("south", certs / "data.csv", "--tls", certs / "south")
    agent.says("refused this agent: The caller's certificate has been revoked")

    assert walkfit("certs", certs, "--revoke", "north", program=second_release).returncode == 0
    revoke(certs, ["coordinator"])
    assert sorted(parse((certs / "revoked.pem").read_bytes(), certs).names) == [
        "coordinator",
        "north",
        "south",
    ]


def test_no_altered_byte_of_either_crl_is_passed_on(certs):
    content = (certs / "revoked.pem").read_bytes()
    for block in re.findall(rb"CRL-----\n([^-]*)-----END", content):
        der = base64.b64decode(block)
        for at in range(len(der)):
            altered = der[:at] + bytes([der[at] ^ 0x10]) + der[at + 1 :]
            with pytest.raises(InputError):
                parse(content.replace(block, base64.encodebytes(altered)), certs)
    assert parse(b"A note\r\n" + content.replace(b"\n", b"\r\n") + b"Another", certs).pem == content


def test_a_file_is_not_written_over_with_the_part_of_it_that_a_released_peer_passed_on(certs):
    file = certs / "north/revoked.pem"
    whole = file.read_bytes()
    file.write_bytes(whole[whole.index(b"-----BEGIN") : whole.rindex(b"-----BEGIN")])
    security = Security.load(certs / "north", "north")
    assert security.is_revoked((certs / "south/cert.pem").read_bytes())
    file.write_bytes(whole)
    security.revocations.refresh()
    assert file.read_bytes() == whole
