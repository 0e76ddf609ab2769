"""The releases, taken from git, for tests of the promises made to their users."""

import io
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

FIRST, SECOND = "41209ae", "bc03ced"

_ROOT = Path(__file__).parents[1]

#: The folders of each release's source.
_FOLDERS = {
    FIRST: ["walkfit", "walkfit_core", "agent_service", "coordinator", "collector"],
    SECOND: ["walkfit", "walkfit_core", "agent_service", "coordinator", "walkfit_collector"],
}

# The release's own packages must come before those of the editable install.
_COMMAND = """\
import sys
from pathlib import Path

sys.path[1:1] = [str(Path(__file__).parent / folder) for folder in {nested}]

from walkfit.cli import main

main()
"""


def unpack(folder, commit=FIRST):
    """The release's `walkfit` command. A script's own folder comes first on the path, so its code wins."""
    archive = subprocess.run(["git", "archive", commit, *_FOLDERS[commit]], cwd=_ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout lacks commit {commit}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    nested = [] if commit == FIRST else ["agent_service", "coordinator"]
    (folder / "command.py").write_text(_COMMAND.format(nested=nested))
    return [sys.executable, str(folder / "command.py")]
