"""A job with all that it takes to conduct it elsewhere, and later."""

from __future__ import annotations

import dataclasses
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from walkfit_coordinator.job import Attendance, Job
from walkfit_coordinator.mesh import read_links
from walkfit_coordinator.options import declared, flag
from walkfit_core.errors import InputError
from walkfit_core.maths.topology import TOPOLOGIES

_VERSION = 1


@dataclass(frozen=True)
class Submission:
    job: Job
    attendance: Attendance
    #: The least seconds between refits, for a job that follows its data.
    follow: float | None = None
    #: The links of the job's topology file. They are read at once, as whoever conducts it may not have it.
    links: tuple[tuple[str, str], ...] = ()

    def __post_init__(self) -> None:
        self.job.check_agents(self.attendance.expect)
        if self.follow is not None and not 0 < self.follow < math.inf:
            raise InputError(f"--interval must be above 0, not {self.follow}.")
        if self.job.topology not in TOPOLOGIES and not self.links:
            object.__setattr__(self, "links", tuple(read_links(Path(self.job.topology))))

    def dump(self) -> str:
        """As JSON, with only the options that were given: a release that lacks the others can read it."""
        options = {name: getattr(self.job, name) for name in declared(Job)}
        given = {name: value for name, value in options.items() if value != declared(Job)[name].default}
        rest = {"attendance": dataclasses.asdict(self.attendance), "follow": self.follow, "links": self.links}
        return json.dumps({"version": _VERSION, "job": given, **rest}, default=str)

    @classmethod
    def load(cls, text: str) -> Self:
        """The inverse of `dump`. It reads no file, and raises InputError for anything that is no job."""
        try:
            document = json.loads(text)
            if document["version"] > _VERSION:
                raise InputError("The job is from a newer walkfit; upgrade this one.")
            job = Job(**{name: _typed(name, value) for name, value in document["job"].items()})
            links = tuple((str(one), str(other)) for one, other in document["links"])
            if job.topology not in TOPOLOGIES and not links:
                raise InputError(
                    f"--topology must be one of {', '.join(TOPOLOGIES)}, or come with its links."
                )
            return cls(job, Attendance(**document["attendance"]), document["follow"], links)
        except InputError:
            raise
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            raise InputError("The job cannot be read; submit it with `walkfit submit`.") from None


def _typed(name: str, value: object) -> Any:
    if (option := declared(Job).get(name)) is None:
        raise InputError(f"This release of walkfit has no {flag(name)}; upgrade it.")
    if option.kind == tuple[str, ...]:
        if isinstance(value, list) and all(isinstance(each, str) for each in value):
            return tuple(value)
    elif type(value) is option.kind or (option.kind is float and type(value) is int):
        return value
    raise InputError(f"{flag(name)} cannot be {value!r}.")
