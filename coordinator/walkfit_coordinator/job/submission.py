"""A job with everything that another leader needs to run it, and its JSON form for queues and deputies."""

from __future__ import annotations

import dataclasses
import json
import math
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

from walkfit_coordinator.job.job import DEFAULT_TOPOLOGY, OPTIONS, Job, Quorum
from walkfit_coordinator.job.options import flag
from walkfit_coordinator.job.signals import listed
from walkfit_coordinator.job.topology_file import links_of
from walkfit_core import limits
from walkfit_core.errors import InputError
from walkfit_core.maths.algorithms.registry import CENTRAL_NEWTON, DEFAULT_WALK
from walkfit_core.maths.models import losses
from walkfit_core.maths.topology import TOPOLOGIES
from walkfit_core.wire.jobs_pb2 import JobRequest

_VERSION = 1

#: The largest JobRequest. A deputy (standby leader) passes the job to other agents, so it must fit in a
#: message between agents.
MAX_JOB_BYTES = limits.MAX_PEER_MESSAGE_BYTES // 2


@dataclass(frozen=True)
class Submission:
    """A submitted job: its options, the agents to wait for, and its schedule of refits."""

    job: Job
    quorum: Quorum
    #: The least time between refits, in seconds, for a job that follows its data.
    follow: float | None = None
    #: The links of the job's own graph or topology file. The file is read at once, because the leader may be
    #: on a machine that lacks it.
    links: tuple[tuple[str, str], ...] = ()

    def __post_init__(self) -> None:
        self.job.check_agents(self.quorum.expect)
        left = self.quorum.expect - len(self.job.without)
        least = max(self.quorum.min_agents or 1, limits.MIN_PRIVATE_AGENTS * self.job.private)
        if self.job.without and left < least:
            raise InputError(
                f"Without {listed(self.job.without)} there would be {max(left, 0):,} of "
                f"{self.quorum.expect:,} agents, and the job needs {least:,}; leave fewer out, or submit "
                "a job with another --expect or --min-agents."
            )
        if self.follow is not None and not 0 < self.follow < math.inf:
            raise InputError(f"--interval must be above 0, not {self.follow}.")
        if self.follow is not None and self.job.start:
            raise InputError(
                "--follow watches rows, and an objective has none; submit the job again instead."
            )
        if not self.links:
            object.__setattr__(self, "links", links_of(self.job))

    def leaving_out(self, names: Iterable[str], fleet_size: int) -> Self:
        """Return the same job with `names` as its --without.

        Where the fleet has more agents than the job expects, the job goes on waiting for as many as before.
        """
        job, expect = dataclasses.replace(self.job, without=tuple(names)), self.quorum.expect
        raised = min(expect + len(job.without) - len(self.job.without), fleet_size)
        quorum = dataclasses.replace(self.quorum, expect=max(expect, raised))
        return dataclasses.replace(self, job=job, quorum=quorum)

    def dump(self) -> str:
        """Return JSON with only the options that were given, so a release without the others can read it."""
        return self._dump(job=options_of(self.job))

    def dump_for_deputies(self) -> str:
        """Return JSON like `dump`'s, in which a deputy of any release finds the same choice of algorithm."""
        given, portable = options_of(self.job), portable_options_of(self.job)
        return self.dump() if portable == given else self._dump(job=portable, given=given)

    def _dump(self, **options: dict[str, Any]) -> str:
        rest = {"attendance": dataclasses.asdict(self.quorum), "follow": self.follow, "links": self.links}
        return json.dumps({"version": _VERSION, **options, **rest})

    @classmethod
    def load(cls, text: str) -> Self:
        """Parse the JSON from `dump`, or raise InputError if it is not a job. No file is read."""
        with _reading("The job cannot be read; submit it with `walkfit submit`."):
            document = json.loads(text)
            if document["version"] > _VERSION:
                raise InputError("The job is from a newer walkfit; upgrade this one.")
            quorum = Quorum(**document["attendance"])
            options = document.get("given", document["job"])
            return cls._of(options, quorum, document["follow"], document["links"])

    @classmethod
    def of_request(cls, request: JobRequest, quorum: Quorum) -> Self:
        """Parse a client's request, or raise InputError if it is not a job. No file is read."""
        with _reading('The job\'s options must be a JSON object in Unicode, like {"target": "y"}.'):
            options = json.loads(request.given_options or request.options)
            json.dumps(options, ensure_ascii=False).encode()  # an escape can spell half a character
            if request.own_loss:
                losses.find(options["loss"], later=False)
            follow = request.follow if request.HasField("follow") else None
            return cls._of(options, quorum, follow, [(link.one, link.other) for link in request.links])

    @classmethod
    def _of(cls, options: Any, quorum: Quorum, follow: float | None, pairs: Any) -> Self:
        job = Job(**{name: _typed(name, value) for name, value in options.items()})
        links = tuple((str(one), str(other)) for one, other in pairs)
        if job.has_topology_file != bool(links):
            raise InputError(
                f"--topology must be one of {', '.join(TOPOLOGIES)}, or else another name with its links."
            )
        if not all(one and other and one != other for one, other in links):
            raise InputError("Each link of the topology must name two different agents.")
        return cls(job, quorum, follow, links)


def options_of(job: Job) -> dict[str, Any]:
    """Return the options that differ from their defaults, as values that JSON can hold."""
    values = {name: getattr(job, name) for name in OPTIONS} | {"topology": str(job.topology)}
    defaults = {name: option.default for name, option in OPTIONS.items()}
    defaults["algorithm"] = DEFAULT_WALK if job.implies_walks else ""
    defaults["topology"] = DEFAULT_TOPOLOGY if job.algorithm else ""
    return {name: value for name, value in values.items() if value != defaults[name]}


def portable_options_of(job: Job) -> dict[str, Any]:
    """Return the options for a leader that may be of release bc03ced.

    That release passes tokens unless an algorithm is named, so a private job's central algorithm is named.
    """
    options = options_of(job)
    if job.algorithm:
        return options
    if job.l1:  # that release's L-BFGS has no lasso, and its Newton steps need full curvature
        options.pop("curvature", None)
        return options | {"algorithm": CENTRAL_NEWTON}
    return options | {"algorithm": job.expected_algorithm}


def check_size(request: JobRequest) -> None:
    if len(request.key.encode()) > limits.MAX_NAME_LENGTH:
        raise InputError(f"A job's key has at most {limits.MAX_NAME_LENGTH} bytes.")
    if request.ByteSize() > MAX_JOB_BYTES:
        raise InputError(
            f"The job takes {request.ByteSize():,} bytes, and the limit is {MAX_JOB_BYTES:,}; "
            "name fewer columns or links."
        )


@contextmanager
def _reading(complaint: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise InputError(complaint) from None


def _typed(name: str, value: Any) -> Any:
    if (option := OPTIONS.get(name)) is None:
        raise InputError(f"This release of walkfit has no {flag(name)}; check the name, or upgrade it.")
    if option.kind == tuple[str, ...]:
        if isinstance(value, list) and all(isinstance(each, str) for each in value):
            return tuple(value)
    elif type(value) is option.kind or (value is None and option.default is None):
        return value
    elif option.kind is float and type(value) is int and abs(value) <= sys.float_info.max:
        return float(value)
    raise InputError(f"{flag(name)} cannot be {value!r}.")
