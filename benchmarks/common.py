"""What several benchmarks share."""

import contextlib
import json
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from tests import pooled
from tests.fleet import WALKFIT, Fleet, Service, visit_count
from walkfit.fleets.remote import RemoteFleet
from walkfit_coordinator.job.job import Job, Quorum
from walkfit_coordinator.job.progress import Progress
from walkfit_core.wire.tls.security import Security


@dataclass(frozen=True)
class Timed:
    """The measurements of one run of `walkfit fit`."""

    result: dict[str, Any]
    seconds: float
    #: The greatest sum of the resident memory of the command and its workers.
    peak_bytes: int


def run_parts(*parts: Callable[..., object]) -> None:
    """Run the part that the command line names, with the sizes that follow it, or else every part."""
    named = {part.__name__: part for part in parts}
    if len(sys.argv) == 1:
        for part in parts:
            part()
    elif sys.argv[1] in named:
        named[sys.argv[1]](*map(int, sys.argv[2:]))
    else:
        sys.exit(f"Name one of {', '.join(named)}, and then its sizes.")


def row(*cells: object) -> None:
    """One line of a table."""
    print(f"{cells[0]!s:24}", *(f"{cell!s:>13}" for cell in cells[1:]), flush=True)


def timed_fit(*arguments: object, watch_memory: bool = False) -> Timed:
    """Run `walkfit fit`, which must converge."""
    started, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile() as output:
        command = [*WALKFIT, "fit", *map(str, arguments), "--json"]
        fit = subprocess.Popen(command, stdout=output, stderr=subprocess.DEVNULL)
        while watch_memory and fit.poll() is None:
            with contextlib.suppress(psutil.Error):
                parent = psutil.Process(fit.pid)
                peak = max(peak, sum(each.memory_info().rss for each in [parent, *parent.children()]))
            time.sleep(0.2)
        if fit.wait() != 0:
            raise RuntimeError(f"{command} did not converge")
        seconds = time.perf_counter() - started
        output.seek(0)
        return Timed(json.load(output), seconds, peak)


@contextlib.contextmanager
def scratch_fleet() -> Iterator[Fleet]:
    with tempfile.TemporaryDirectory() as folder, Fleet(Path(folder)) as fleet:
        yield fleet


def start_agents(fleet: Fleet, count: int) -> list[Service]:
    """Start one process per agent, each with 500 rows of 9 features."""
    files = pooled.write(pooled.generate([500] * count, 9), fleet.folder)
    return [fleet.agent(name, path) for name, path in files.items()]


def leave_walking(fleet: Fleet, count: int, **job: Any) -> None:
    """Open a self-tuning epoch and take the coordinator away, so that the tokens walk on and on."""

    class WalkingError(Exception):
        pass

    errors = set()

    def abandon(progress: Progress) -> None:
        """After a leg's survey, and so not on a tick, where an error would end the run in good order."""
        errors.add(progress.error)
        if progress.hops and len(errors - {math.inf}) > 1:
            raise WalkingError

    with contextlib.suppress(WalkingError):
        remote = RemoteFleet(Quorum(count), fleet.coordinator_address, Security())
        remote.conduct(Job(target="y", max_hops=10**9, **job), None, abandon)


def hops(agents: Sequence[Service]) -> int:
    return sum(visit_count(agent.address).visits for agent in agents)


def cpu_seconds(pids: Iterable[int]) -> float:
    return sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in pids)
