"""`walkfit.fit`, `walkfit.minimize` and `walkfit.connect`."""

from __future__ import annotations

import functools
import inspect
import logging
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal, ParamSpec, Protocol, TypeVar, get_type_hints

import numpy as np
from numpy.typing import ArrayLike

from walkfit import fleets
from walkfit.outputs import Attempts, recording
from walkfit.result import NotConvergedWarning, Result, result_of
from walkfit.sites import gather, serving
from walkfit_agent.site.sources import Source
from walkfit_coordinator.job.job import EMPTY_FEATURES, OPTIONS, Job, MethodOptions, ModelOptions
from walkfit_coordinator.job.topology_file import from_networkx
from walkfit_core.emulation import Emulation
from walkfit_core.errors import InputError
from walkfit_core.maths.algorithms import registry
from walkfit_core.maths.algorithms.algorithm import Algorithm
from walkfit_core.maths.models import losses
from walkfit_core.maths.models.objective import Objective
from walkfit_core.tables import ReadOptions

P = ParamSpec("P")
T = TypeVar("T")

#: One code for a missing value, or several.
Codes = float | str | Sequence[float | str]


class FitWarning(UserWarning):
    """A warning from a fit that went on: one of its result's `warnings`, or a report that was not written."""


class _Graph(Protocol):
    """Stands for `networkx.Graph` in signatures, which are read at import, before networkx is needed."""

    def is_directed(self) -> bool: ...


class _NotGiven(tuple[str, ...]):
    """The type of the default for `features`, which tells it apart from an empty list that the user gave."""


class _Default(str):
    """A default text, which can be told from the same text of the user's."""


_DEFAULT_TARGET = _Default("y")


@dataclass(frozen=True, kw_only=True)
class _Method(MethodOptions):
    """The arguments that `fit` and `minimize` share: the algorithm, and where and how the fleet runs."""

    algorithm: str | Algorithm = ""
    parameters: Mapping[str, float] | Sequence[str] = ()
    without: Sequence[str] = ()
    topology: str | os.PathLike[str] | _Graph = ""  # type: ignore[assignment]
    on: Literal["processes", "docker", "simulator"] = "processes"
    link: str | None = None
    sleep: str | None = None
    report: str | os.PathLike[str] | None = None

    def _job(self, **problem: Any) -> Job:
        algorithm = "" if self.algorithm is None else self.algorithm
        if not isinstance(algorithm, str):
            registry.register_algorithm(algorithm)
        options = self._given(MethodOptions)
        if self._has_graph:
            del options["topology"]  # `with_graph` adds it, once the sites' names are known
        return Job(
            algorithm=algorithm if isinstance(algorithm, str) else algorithm.name,
            parameters=_settings(self.parameters or ()),
            without=_names(self.without or ()),
            **options,
            **problem,
        )

    def with_graph(self, job: Job, sites: Sequence[str] | None) -> Job:
        """Return `job` with any networkx graph as its topology. `sites` is None for a standing fleet."""
        if not self._has_graph:
            return job
        return replace(job, topology=from_networkx(self.topology, sites, job.without))

    @property
    def _has_graph(self) -> bool:
        return not isinstance(self.topology, str | os.PathLike | None)

    def _given(self, options: type) -> dict[str, Any]:
        values = {field.name: _plain(getattr(self, field.name)) for field in fields(options)}
        return {name: value for name, value in values.items() if value is not None}


@dataclass(frozen=True)
class _Fit(_Method, ModelOptions):
    """The arguments of `fit`: these, and a keyword for each of the job's other options."""

    sites: Any
    target: str = _DEFAULT_TARGET
    _: KW_ONLY
    features: Sequence[str] = _NotGiven()
    exclude: Sequence[str] = ()
    categorical: Sequence[str] = ()
    missing: Codes | Mapping[str, Codes] = ()
    loss: str | losses.Loss = "squared"
    positive: object = None
    negative: object = None
    site_column: str | None = None
    agents: int | None = None
    reading: ReadOptions | None = None

    def job(self) -> Job:
        if isinstance(self.loss, losses.Loss):
            losses.register_loss(self.loss)
        features = _names(self.features)
        if not (features or self.intercept_only or isinstance(self.features, _NotGiven)):
            warnings.warn(EMPTY_FEATURES, FitWarning, stacklevel=4)
        return self._job(
            target="" if self.formula and self.target is _DEFAULT_TARGET else str(self.target),
            features=features,
            exclude=_names(self.exclude),
            categorical=_names(self.categorical),
            missing=_codes(self.missing),
            loss=self.loss if isinstance(self.loss, str) else self.loss.name,
            positive=None if self.positive is None else str(self.positive),
            negative=None if self.negative is None else str(self.negative),
            **self._given(ModelOptions),
        )


@dataclass(frozen=True)
class _Minimisation(_Method):
    """The arguments of `minimize`."""

    objectives: Iterable[Objective] | Mapping[str, Objective]
    start: ArrayLike

    def job(self) -> Job:
        try:
            start = np.atleast_1d(self.start).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            start = np.empty(0)
        if start.ndim != 1 or not start.size or not np.isfinite(start).all():
            raise InputError("`start` must be a flat list or array, with a finite number for each unknown.")
        return self._job(start=tuple(map(repr, start.tolist())))


def _taking(record: Callable[P, T]) -> Callable[[Callable[[T], Result]], Callable[P, Result]]:
    """Give a function of one dataclass the dataclass's own signature, for type checkers and for `help`."""
    hints = get_type_hints(record)
    parameters = [p.replace(annotation=hints[p.name]) for p in inspect.signature(record).parameters.values()]
    signature = inspect.Signature(parameters, return_annotation=Result)

    def decorate(function: Callable[[T], Result]) -> Callable[P, Result]:
        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> Result:
            try:
                signature.bind(*args, **kwargs)
            except TypeError as error:
                raise TypeError(f"{function.__name__}() {error}") from None
            return function(record(*args, **kwargs))

        call.__signature__ = signature  # type: ignore[attr-defined]
        call.__annotations__ = {p.name: p.annotation for p in parameters} | {"return": Result}
        return call

    return decorate


@_taking(_Fit)
def fit(given: _Fit) -> Result:
    """Fit one model across `sites`, with a whole fleet on this machine.

    `sites` is a list of sites, a mapping from names to sites, or one site to be split by `site_column` or
    into `agents` blocks. A site is a path, a DataFrame, a mapping of columns or a pair `(X, y)`. Each other
    keyword is the flag of the same name.

    `topology` also takes an undirected, connected networkx graph. Its nodes are the sites' names, or else the
    numbers from 0 to N − 1 for the sites in their order.

    Raises InputError for input that cannot be fitted. A fit that does not converge still returns its result,
    with a NotConvergedWarning. Each of the result's `warnings` is also issued as a FitWarning, and so is a
    failure to write the `report`.
    """
    reading = given.reading or ReadOptions()
    job, sources = gather(given.sites, given.job(), reading, given.site_column, given.agents)
    return _conduct(given, job, sources)


@_taking(_Minimisation)
def minimize(given: _Minimisation) -> Result:
    """Minimise the sum of `objectives` from `start`, with one agent for each, on this machine.

    `objectives` is a list of `Objective`s, or a mapping from the sites' names to them. The result has the
    answer in `x`, and the sum there in `value`. The options, errors and warnings are those of `fit`.
    """
    return _conduct(given, given.job(), serving(given.objectives, on=given.on))


def _conduct(given: _Method, job: Job, sources: Mapping[str, Source]) -> Result:
    job = given.with_graph(job, list(sources))
    attempts, report = Attempts(), Path(given.report) if given.report else None
    emulation = Emulation.parse(given.link, given.sleep, job.seed)
    with recording(attempts, db=None, report=report) as store:
        outcome = fleets.conduct(given.on, job, sources, store, emulation=emulation)
        if report and store:
            from walkfit_collector.report import write_report

            with attempts.at(f"the report {report}"):
                write_report(store, report, outcome.run)
    return _warned(result_of(outcome), attempts.failures, stacklevel=5)


class Connection:
    """A handle on a coordinator that was started with --serve. It holds nothing open between calls."""

    def __init__(self, address: str, tls: str | os.PathLike[str] | None) -> None:
        from walkfit.client import Client

        self._client = Client(address, Path(tls) if tls else None, logging.getLogger(__name__).warning)

    def fit(
        self,
        target: str = _DEFAULT_TARGET,
        *,
        expect: int | None = None,
        patience: float | None = None,
        min_agents: int | None = None,
        **options: Any,
    ) -> Result:
        """Submit a job and wait for it, through any restart of the coordinator.

        The options, errors and warnings are those of `walkfit.fit`, less what concerns the sites. It raises
        RuntimeError if the job is cancelled or lost. If the wait is interrupted, the job goes on.
        The nodes of a networkx graph in `topology` must be the agents' names.
        """
        _check_keywords("fit", options, _Fit)
        given = _Fit(None, target, **options)
        return self._conduct(given.with_graph(given.job(), None), expect, patience, min_agents)

    def minimize(
        self,
        start: ArrayLike,
        *,
        expect: int | None = None,
        patience: float | None = None,
        min_agents: int | None = None,
        **options: Any,
    ) -> Result:
        """Submit a job that minimises the sum of the agents' objectives, and wait for it as `fit` does."""
        _check_keywords("minimize", options, _Minimisation)
        given = _Minimisation((), start, **options)
        return self._conduct(given.with_graph(given.job(), None), expect, patience, min_agents)

    def _conduct(
        self, job: Job, expect: int | None, patience: float | None, min_agents: int | None
    ) -> Result:
        from walkfit.client import check_ending, request_for
        from walkfit.job_result import unpack

        id = self._client.submit(request_for(job, expect=expect, patience=patience, min_agents=min_agents)).id
        try:
            last = self._client.watch(id)
        except KeyboardInterrupt as interruption:
            interruption.add_note(
                f"Job {id} goes on; `walkfit result` shows it, and `walkfit cancel` ends it."
            )
            raise
        check_ending(last)
        return _warned(unpack(last.fit.result), (), stacklevel=4)


def connect(address: str, tls: str | os.PathLike[str] | None = None) -> Connection:
    """Return a handle on the standing fleet whose coordinator is at `address`, which is HOST:PORT.

    `tls` is the folder with an operator's certificate.
    """
    return Connection(address, tls)


def _check_keywords(function: str, options: Mapping[str, Any], arguments: type) -> None:
    known = OPTIONS.keys() & {field.name for field in fields(arguments)}
    if unknown := sorted(options.keys() - known):
        raise TypeError(f"{function}() got an unexpected keyword argument {unknown[0]!r}")


def _warned(result: Result, failures: Sequence[str], *, stacklevel: int) -> Result:
    """Issue the result's warnings, and return it. `stacklevel` counts frames up to the user's line."""
    if not result.converged:
        warnings.warn(f"{result.status}: {result.reason}", NotConvergedWarning, stacklevel=stacklevel)
    for sentence in (*result.warnings, *failures):
        warnings.warn(sentence, FitWarning, stacklevel=stacklevel)
    return result


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _settings(parameters: Mapping[str, float] | Sequence[str]) -> tuple[str, ...]:
    if isinstance(parameters, Mapping):
        return tuple(f"{name}={_plain(value)}" for name, value in parameters.items())
    return _names(parameters)


def _codes(missing: Codes | Mapping[str, Codes] | None) -> tuple[str, ...]:
    """Spell the codes as --missing takes them. A mapping gives each column codes of its own."""
    if isinstance(missing, Mapping):
        return tuple(f"{column}={code}" for column, codes in missing.items() for code in _codes(codes))
    if missing is None:
        return ()
    several = isinstance(missing, Iterable) and not isinstance(missing, str)
    return tuple(map(str, missing)) if several else (str(missing),)  # type: ignore[arg-type]


def _names(names: Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(map(str, names))
