"""What a coordinator must remember to resume a run after a crash.

Only the counters matter for correctness: an epoch's number must never be used twice in a run.
"""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from walkfit_coordinator.job.job import Job
from walkfit_coordinator.job.traffic import Traffic
from walkfit_core.errors import InputError
from walkfit_core.files import write_atomically
from walkfit_core.launches import launch_of, new_launch, new_run
from walkfit_core.maths.algorithms.registry import DEFAULT_WALK
from walkfit_core.wire.secure_aggregation import cohorts
from walkfit_core.wire.secure_aggregation.cohorts import Circle

_FORMAT = "walkfit-coordinator-state"
#: Version 2 adds counters and circles, which start empty in a state of version 1. Version 3 adds the members'
#: sizes to the circles, and the clock. A state that has neither is written as version 2, for older readers.
_VERSION = 3


@dataclass
class RunState:
    """The state of a run that is saved, so that a restarted coordinator can resume the run."""

    #: A key made from the options that define the model. A state is resumed only by a job with the same key.
    problem: str
    run: str = field(default_factory=new_launch)
    finished: bool = False
    plans: int = 0
    epochs: int = 0
    #: How many runs of a followed job came before this one.
    refits: int = 0
    walks: int = 0
    direct_steps: int = 0
    seconds: float = 0.0
    members: list[str] = field(default_factory=list)
    absent: dict[str, str] = field(default_factory=dict)
    #: The best coefficients so far, by name, in the columns' own units.
    best: dict[str, float] = field(default_factory=dict)
    force_dense: bool = False
    #: In a private launch, the latest cohorts (circles, in the protocol) that have been asked for a total.
    circles: list[Circle] = field(default_factory=list)
    traffic: Traffic = field(default_factory=Traffic)
    #: In a job with --last, the time from which this run's window counts back, in seconds since 1970.
    clock: float = 0.0

    def successor(self, expect: int) -> RunState:
        """Return the state of a followed job's next run, which starts from these members and best point.

        While there are fewer members than `expect`, the new state keeps the reasons why the others are out.
        """
        absent = {name: why for name, why in self.absent.items() if name not in self.members}
        return RunState(
            self.problem,
            new_run(launch_of(self.run)),
            refits=self.refits + 1,
            members=self.members,
            absent=absent if len(self.members) < expect else {},
            best=self.best,
            force_dense=self.force_dense,
            circles=self.circles,
        )

    def dump(self) -> str:
        version, stored = _VERSION if self.circles or self.clock else 2, dataclasses.asdict(self)
        if not self.clock:
            del stored["clock"]
        return json.dumps({"format": _FORMAT, "version": version, **stored}, indent=1)


class StateStore(Protocol):
    """A place that keeps the text of a `RunState` across a restart of the coordinator."""

    def read(self) -> str | None: ...

    def write(self, text: str) -> None: ...


class StateFolder:
    """A `StateStore` that is the file state.json in the --state folder."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "state.json"

    def __str__(self) -> str:
        return str(self._path)

    def read(self) -> str | None:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            return self._path.read_text(errors="replace") if self._path.exists() else None
        except OSError as error:
            raise InputError(
                f"Cannot use {self._path} ({error.strerror}); give --state a writable folder."
            ) from None

    def write(self, text: str) -> None:
        write_atomically(self._path, text)


@contextlib.contextmanager
def locking_folder(folder: Path | None, *, alone: bool) -> Iterator[None]:
    """Lock the state folder for the length of the block, exclusively if `alone`.

    Raises InputError if another coordinator holds a lock that conflicts. Coordinators of a single fit may
    share a folder, as they could in the first release. On a system with no file locks, nothing is locked.
    """
    with contextlib.ExitStack() as stack:
        try:
            if folder:
                import fcntl

                folder.mkdir(parents=True, exist_ok=True)
                stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
                fcntl.flock(descriptor, (fcntl.LOCK_EX if alone else fcntl.LOCK_SH) | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"Another coordinator is using {folder}; stop it, or give --state another folder."
            ) from None
        except (ImportError, OSError):
            pass  # a folder that cannot be used is reported when it is read
        yield


def resume(state_store: StateStore | None, job: Job) -> RunState:
    """Return the state of this job's unfinished run, if `state_store` holds one, or else a new state."""
    model = [
        job.target,
        job.features,
        job.exclude,
        job.categorical,
        job.positive,
        job.negative,
        job.intercept,
    ]
    weighting = [job.weights, job.offset, job.exposure]
    privacy = ["private"] * job.private
    # A private job that names no algorithm keeps the key that it had in releases where its default was to
    # walk. So it resumes a stored run, and with it the cohorts that its totals must be compared with.
    algorithm = job.algorithm or DEFAULT_WALK
    problem = json.dumps(
        [*model, job.loss, job.l1, job.l2, algorithm, *weighting * any(weighting), *privacy, *job.x0]
        + [job.missing] * bool(job.missing)
        + ["intercept only"] * job.intercept_only
        + [{"trials": job.trials}] * bool(job.trials)
        + [job.expressions] * bool(job.expressions)
    )
    if state_store is None or (text := state_store.read()) is None:
        return RunState(problem)
    try:
        stored = json.loads(text)
        if stored.pop("format") != _FORMAT:
            raise ValueError
        if (version := stored.pop("version")) > _VERSION:
            raise InputError(
                f"{state_store} has format version {version}, from a newer walkfit; upgrade this one."
            )
        state = RunState(**{**stored, "traffic": Traffic(**stored["traffic"])})
        state.circles = cohorts.from_json(stored.get("circles", ()))
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError):
        raise InputError(
            f"{state_store} is not a coordinator's state; move it away to start afresh."
        ) from None
    return state if state.problem == problem and not state.finished else RunState(problem)
