import shutil
import stat
import subprocess
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec

from tests.fleet import walkfit
from walkfit.certs import issue, revoke
from walkfit_core.errors import InputError
from walkfit_core.wire.tls.security import Security


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def certificate(folder):
    return x509.load_pem_x509_certificate((folder / "cert.pem").read_bytes())


def test_each_name_gets_a_folder_that_its_service_accepts(tmp_path):
    names = ["coordinator", "collector", "gt_2011", "Pi-4.local", "7"]
    done = walkfit("certs", tmp_path / "new" / "certs", *names)
    assert done.returncode == 0, done.stderr
    for name in names:
        folder = tmp_path / "new" / "certs" / name
        assert sorted(contents(folder)) == ["ca.pem", "cert.pem", "key.pem"]
        assert Security.load(folder, name).identity
        extensions = certificate(folder).extensions
        assert list(extensions.get_extension_for_class(x509.SubjectAlternativeName).value) == [
            x509.DNSName(name)
        ]
        assert not extensions.get_extension_for_class(x509.BasicConstraints).value.ca
        assert isinstance(certificate(folder).public_key(), ec.EllipticCurvePublicKey)


def test_keys_are_private_and_the_authoritys_is_in_no_members_folder(tmp_path):
    issue(tmp_path, ["a"])
    for key in ("ca.key", "a/key.pem"):
        assert stat.S_IMODE((tmp_path / key).stat().st_mode) == 0o600
    assert (tmp_path / "ca.key").read_bytes() not in b"".join(contents(tmp_path / "a").values())


def test_a_second_run_adds_names_and_overwrites_nothing(tmp_path):
    issue(tmp_path, ["a"])
    before = contents(tmp_path)
    del before["names.txt"]
    assert [member.action for member in issue(tmp_path, ["a", "b", "b"])] == ["kept", "issued"]
    assert before.items() <= contents(tmp_path).items()
    assert contents(tmp_path)["b/ca.pem"] == before["a/ca.pem"]


def test_renewal_changes_only_the_certificate_and_needs_no_members_key(tmp_path):
    issue(tmp_path, ["a", "b"], days=1)
    before = contents(tmp_path)
    (tmp_path / "a" / "key.pem").unlink()
    (renewed,) = issue(tmp_path, ["a"], days=30, renew=True)
    (tmp_path / "a" / "key.pem").write_bytes(before["a/key.pem"])
    assert [name for name, content in contents(tmp_path).items() if content != before[name]] == ["a/cert.pem"]
    assert renewed.expires > datetime.now(UTC) + timedelta(days=29)
    assert Security.load(tmp_path / "a", "a").identity


@pytest.mark.parametrize(
    "name",
    [
        "",
        ".",
        "..",
        "../x",
        "/x",
        "a/b",
        "a\\b",
        "a b",
        "a\n",
        "*",
        "a.",
        "-a",
        "é",
        "x" * 64,
        "10.0.0.1",
        "CA.key",
    ],
)
def test_a_bad_name_is_refused_before_anything_is_written(tmp_path, name):
    with pytest.raises(InputError):
        issue(tmp_path / "certs", ["good", name])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("names", [["b", "B"], ["Here"], ["Moved"], ["Coordinator"], ["COLLECTOR"]])
def test_names_that_tls_would_confuse_are_refused(tmp_path, names):
    issue(tmp_path, ["here", "moved"])
    shutil.rmtree(tmp_path / "moved")
    with pytest.raises(InputError, match="differ only by case"):
        issue(tmp_path, names)


@pytest.mark.parametrize("lost", [["ca.key"], ["ca.pem"], ["ca.key", "ca.pem"]])
def test_a_lost_authority_is_not_replaced_with_one_that_no_member_trusts(tmp_path, lost):
    issue(tmp_path, ["a"])
    for file in lost:
        (tmp_path / file).unlink()
    with pytest.raises(InputError, match="is missing"):
        issue(tmp_path, ["b"])


def test_only_a_certificate_that_was_issued_to_the_name_is_renewed(tmp_path):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    issue(ours, ["a"])
    issue(theirs, ["b"])
    shutil.copytree(theirs / "b", ours / "b")
    shutil.copytree(ours / "a", ours / "coordinator")
    for name, cause in [
        ("b", "another authority"),
        ("coordinator", "certificate of a"),
        ("c", "There is no"),
    ]:
        with pytest.raises(InputError, match=cause):
            issue(ours, [name], renew=True)


def test_a_folder_that_cannot_be_made_gets_one_sentence(tmp_path):
    (tmp_path / "file").touch()
    done = walkfit("certs", tmp_path / "file", "a")
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)


def test_revocation_covers_what_the_first_release_issued_renewed_and_forgot(tmp_path, released):
    assert walkfit("certs", tmp_path, "North", "south", program=released).returncode == 0
    first = (tmp_path / "North/cert.pem").read_bytes()
    issue(tmp_path, ["North"], renew=True)
    second = (tmp_path / "North/cert.pem").read_bytes()
    shutil.rmtree(tmp_path / "North")
    done = walkfit("certs", tmp_path, "North", "--revoke", "North")
    assert done.returncode == 0, done.stderr
    third = (tmp_path / "North/cert.pem").read_bytes()
    issue(tmp_path, ["North"], renew=True)
    fourth = (tmp_path / "North/cert.pem").read_bytes()
    for name in ("North", "south"):
        revoked = Security.load(tmp_path / name, name).is_revoked
        assert list(map(revoked, [first, second, third, fourth, b"?"])) == [True, True, False, False, True]


def test_a_revoked_key_is_neither_used_nor_renewed(tmp_path):
    issue(tmp_path, [], operators=["ada"])
    key = (tmp_path / "ada/key.pem").read_bytes()
    revoke(tmp_path, ["ada"])
    with pytest.raises(InputError, match="has been revoked"):
        Security.load(tmp_path / "ada", None)
    with pytest.raises(InputError, match="leave out --renew"):
        issue(tmp_path, ["ada"], renew=True)
    (fresh,) = issue(tmp_path, ["ada"])
    assert (fresh.action, fresh.operator) == ("issued", True)
    assert Security.load(tmp_path / "ada", None).identity.key != key
    assert stat.S_IMODE((tmp_path / "ada/key.pem").stat().st_mode) == 0o600


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_openssl_reads_the_list_as_it_grows_and_outlives_the_authoritys_copy(tmp_path):
    def verdict(name):
        flags = ["-crl_check", "-CAfile", "ca.pem", "-CRLfile", "revoked.pem", f"{name}/cert.pem"]
        done = subprocess.run(["openssl", "verify", *flags], cwd=tmp_path, capture_output=True, text=True)
        return done.stdout + done.stderr

    names, numbers = [letter * 40 for letter in "abcdef"], []
    issue(tmp_path, names)
    for name in names[1:]:
        (tmp_path / "revoked.pem").unlink(missing_ok=True)
        revoke(tmp_path, [name])
        numbers.append(Security.load(tmp_path / names[0], names[0]).revocations.held.number)
    assert numbers == sorted(set(numbers))
    assert ": OK" in verdict(names[0])
    assert all("certificate revoked" in verdict(name) for name in names[1:])


def test_a_mistake_in_revoking_changes_nothing(tmp_path):
    issue(tmp_path, ["a", "b"])
    revoke(tmp_path, ["b"])
    for folder in (tmp_path, tmp_path / "a"):
        (folder / "revoked.pem").write_bytes(b"")
    before = contents(tmp_path)
    for folder, names, cause in [
        (tmp_path, ["a", "c"], "no certificate to 'c'"),
        (tmp_path / "elsewhere", ["a"], "no certificate to 'a'"),
        (tmp_path, ["a"], "is damaged"),
    ]:
        with pytest.raises(InputError, match=cause):
            revoke(folder, names)
    with pytest.raises(InputError, match="is damaged"):
        Security.load(tmp_path / "a", "a")
    assert contents(tmp_path) == before
