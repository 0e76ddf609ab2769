"""Putting a manifest and its secrets on disk."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from walkfit.deploy.manifest import Manifest
from walkfit.deploy.targets import Target
from walkfit_core.errors import InputError
from walkfit_core.files import write_atomically

_HEADER = "# Written by `walkfit deploy`. Edit the fleet file and run it again, or add an override file.\n"
_SECRETS = "walkfit-secrets"

_log = logging.getLogger(__name__)


def write(target: Target, folder: Path) -> Path:
    manifest, path = Manifest(target), folder / target.file_name
    if target.fleet.coordinator.serves:
        target.operator_folder()
    document = {**target.preamble(), "services": manifest.services, "volumes": manifest.volumes}
    if manifest.secrets:
        document["secrets"] = {name: {"file": f"./{_SECRETS}/{name}"} for name in manifest.secrets}
    try:
        if path.exists() and not path.read_bytes().startswith(_HEADER.encode()):
            raise InputError(f"{path} was not written by `walkfit deploy`; move it, or choose another --out.")
        folder.mkdir(parents=True, exist_ok=True)
        if manifest.secrets:
            _stage(manifest.secrets, folder / _SECRETS)
        write_atomically(path, _HEADER + yaml.safe_dump(_escaped(document), sort_keys=False, width=110))
    except OSError as error:
        raise InputError(f"Cannot write in {folder} ({error.strerror}); choose another --out.") from None
    return path


def _stage(secrets: Mapping[str, bytes], folder: Path) -> None:
    """Write the secrets as files that are readable by all, in a folder that only its owner can enter.

    Compose mounts a secret with the owner and mode of its file, so a private file would be hidden from the
    container's user. No secret is written unless the folder is private.
    """
    folder.mkdir(mode=0o700, exist_ok=True)
    if _try_chmod(folder, 0o700) & 0o077 and os.name == "posix":  # Windows has access lists, not modes
        raise InputError(
            f"{folder} cannot be made private, as on a FAT disk or a shared mount, so other users could read "
            "the fleet's secrets; choose an --out on another disk, or mount this one with dmask=077."
        )
    (folder / ".gitignore").write_text("*\n")
    hidden = False
    for name, content in secrets.items():
        (folder / name).write_bytes(content)
        hidden |= not _try_chmod(folder / name, 0o644) & 0o004
    if hidden:
        _log.warning(
            "The files in %s cannot be made readable by the containers' user. Swarm does not need that, but "
            "for Compose choose an --out on another disk.",
            folder,
        )


def _try_chmod(path: Path, mode: int) -> int:
    """Ask for a mode, and return the one that `path` then has. A mount may refuse or ignore the request."""
    with suppress(OSError):
        path.chmod(mode)
    return path.stat().st_mode


def _escaped(value: Any) -> Any:
    """Double every `$` in a document, because Compose and Swarm would take it for the start of a variable."""
    if isinstance(value, dict):
        return {key: _escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_escaped(item) for item in value]
    return value.replace("$", "$$") if isinstance(value, str) else value
