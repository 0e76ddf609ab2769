"""The first release, taken from git, for tests of the promises made to its users."""

import io
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

FIRST = "41209ae"

_ROOT = Path(__file__).parents[1]
_PACKAGES = ["walkfit", "walkfit_core", "agent_service", "coordinator", "collector"]


def unpack(folder):
    """The release's `walkfit` command. A script's own folder comes first on the path, so its code wins."""
    archive = subprocess.run(["git", "archive", FIRST, *_PACKAGES], cwd=_ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout lacks commit {FIRST}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    (folder / "command.py").write_text("from walkfit.cli import main\nmain()\n")
    return [sys.executable, str(folder / "command.py")]
