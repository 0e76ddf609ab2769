import errno
import os

import pytest

from walkfit_core.files import write_atomically


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("no space")

    path = tmp_path / "model.json"
    write_atomically(path, "old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="no space"):
        write_atomically(path, "new")
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_links_and_permissions_survive(tmp_path):
    path, link = tmp_path / "model.json", tmp_path / "latest.json"
    path.touch(0o600)
    link.symlink_to(path)
    write_atomically(link, "new")
    assert (link.is_symlink(), path.read_text(), path.stat().st_mode & 0o777) == (True, "new", 0o600)


def access(path):
    status = path.stat()
    return status.st_uid, status.st_gid, status.st_mode & 0o777


@pytest.mark.parametrize("code", [errno.EPERM, errno.ENOTSUP, errno.ENOSYS], ids=errno.errorcode.get)
def test_a_file_is_replaced_and_stays_private_on_a_mount_that_refuses_chmod(tmp_path, monkeypatch, code):
    def refuse(*arguments, **options):
        raise OSError(code, os.strerror(code))

    path = tmp_path / "model.json"
    path.touch(0o600)
    for call in ("chmod", "fchmod", "chown", "fchown"):
        monkeypatch.setattr(os, call, refuse)
    write_atomically(path, "new")
    assert (list(tmp_path.iterdir()), path.read_text(), access(path)[2]) == ([path], "new", 0o600)


@pytest.fixture
def anothers_file(tmp_path):
    if os.geteuid():
        pytest.skip("only root can give a file to another user")
    path = tmp_path / "model.json"
    path.touch()
    os.chown(path, 1234, 5678)
    path.chmod(0o660)
    return path


def test_the_owner_and_the_group_survive(anothers_file):
    write_atomically(anothers_file, "new")
    assert (anothers_file.read_text(), access(anothers_file)) == ("new", (1234, 5678, 0o660))


def test_a_user_who_cannot_keep_the_owner_keeps_the_group(anothers_file, monkeypatch):
    def as_a_member_of_the_group(descriptor, owner, group, fchown=os.fchown):
        if owner not in (-1, os.geteuid()):
            raise PermissionError
        fchown(descriptor, owner, group)

    monkeypatch.setattr(os, "fchown", as_a_member_of_the_group)
    write_atomically(anothers_file, "new")
    assert (anothers_file.read_text(), access(anothers_file)) == ("new", (os.geteuid(), 5678, 0o660))
