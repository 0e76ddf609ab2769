"""Putting a manifest and its secrets on disk."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from walkfit.deploy.manifest import Manifest
from walkfit.deploy.targets import Target
from walkfit_core.errors import InputError
from walkfit_core.files import write_atomically

_HEADER = "# Written by `walkfit deploy`. Edit the fleet file and run it again, or add an override file.\n"
_SECRETS = "walkfit-secrets"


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
    """Compose mounts a secret with the owner and mode of its file, which would hide a key from the
    container's user. So these copies are readable by all, inside a folder that only its owner can enter."""
    folder.mkdir(mode=0o700, exist_ok=True)
    folder.chmod(0o700)
    (folder / ".gitignore").write_text("*\n")
    for name, content in secrets.items():
        (folder / name).write_bytes(content)
        (folder / name).chmod(0o644)


def _escaped(value: Any) -> Any:
    """Compose and Swarm would take `$` for the start of a variable."""
    if isinstance(value, dict):
        return {key: _escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_escaped(item) for item in value]
    return value.replace("$", "$$") if isinstance(value, str) else value
