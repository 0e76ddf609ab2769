"""Compares with the first release: an agent's install, a fresh `make demo`, and the gas-turbine command.

It measures the last commit, and installs from pip's index, with no cache, into a temporary folder.
"""

import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import row, run_parts
from benchmarks.peers import JOB
from tests.fleet import SHARED
from tests.release import FIRST

ROOT = Path(__file__).parents[1]
ENVIRONMENT = {**os.environ, "PIP_NO_CACHE_DIR": "1", "PYTHONDONTWRITEBYTECODE": ""}


def seconds_of(*command: object, folder: Path, **variables: str) -> float:
    started = time.perf_counter()
    arguments, environment = list(map(str, command)), ENVIRONMENT | variables
    subprocess.run(arguments, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


def megabytes(folder: Path) -> float:
    """Return a folder's size on disk, as `du` counts it."""
    return sum(file.lstat().st_blocks for file in folder.rglob("*")) * 512 / 1e6


@contextlib.contextmanager
def clones() -> Iterator[list[Path]]:
    """Clone the first release and the last commit."""
    head = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=ROOT, text=True).strip()
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch, commit) for commit in (FIRST, head)]
        for folder in folders:
            subprocess.run(["git", "clone", "--quiet", "--no-checkout", ROOT, folder], check=True)
            subprocess.run(["git", "checkout", "--quiet", "--detach", folder.name], cwd=folder, check=True)
        yield folders


def compare(what: str, released: float, now: float) -> None:
    row(what, f"release {released:.3g}", f"now {now:.3g}", f"{now / released:.0%}")


def install() -> None:
    """Measure the whole environment, including pip itself and the bytecode that it compiles."""
    with clones() as folders:
        for folder, package in zip(folders, (".", "./agent_service"), strict=True):
            seconds_of(sys.executable, "-m", "venv", ".venv", folder=folder)
            seconds_of(".venv/bin/pip", "install", "--quiet", package, folder=folder)
        compare("An agent's install, MB", *(megabytes(folder / ".venv") for folder in folders))


def demo() -> None:
    with clones() as folders:
        make = ("make", "demo", f"PYTHON={sys.executable}")
        compare("make demo, s", *(seconds_of(*make, folder=folder) for folder in folders))
        compare("make demo, MB", *(megabytes(folder / ".venv") for folder in folders))


def command(repeats: int = 15) -> None:
    """Time both versions in turn, after a run that compiles them. Both use this environment's packages."""
    if not (SHARED / "data").is_dir():
        print("gas turbine skipped: the public data sets are absent")
        return

    def fit(folder: Path) -> float:
        path = os.pathsep.join(str(folder / part) for part in ("", "agent_service", "coordinator"))
        return seconds_of(sys.executable, "-m", "walkfit", "fit", *JOB, folder=folder, PYTHONPATH=path)

    with clones() as folders:
        runs = [list(map(fit, folders)) for _ in range(1 + repeats)][1:]
    compare("Gas turbine, median s", *map(statistics.median, zip(*runs, strict=True)))


if __name__ == "__main__":
    run_parts(install, demo, command)
