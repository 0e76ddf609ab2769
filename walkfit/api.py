"""`walkfit.fit`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, TypedDict, Unpack

from walkfit import fleets
from walkfit.result import NotConvergedWarning, Result, result_of
from walkfit.sites import gather
from walkfit_coordinator.job import Job
from walkfit_core.maths import losses
from walkfit_core.tables import ReadOptions


class JobOptions(TypedDict, total=False):
    """Each is the flag of the same name."""

    l2: float
    l1: float
    intercept: bool
    weights: str
    offset: str
    exposure: str
    errors: Literal["classical", "robust", "site"]
    algorithm: str
    walks: int
    topology: str | Path
    density: float
    curvature: Literal["auto", "full", "diagonal"]
    rho: float
    tau: float
    step: float
    censor_scale: float
    censor_decay: float
    series_terms: int
    tolerance: float
    max_hops: int
    timeout: float
    seed: int


def fit(
    sites: Any,
    target: str = "y",
    *,
    features: Sequence[str] = (),
    exclude: Sequence[str] = (),
    categorical: Sequence[str] = (),
    loss: str | losses.Loss = "squared",
    positive: object = None,
    negative: object = None,
    site_column: str | None = None,
    agents: int | None = None,
    reading: ReadOptions | None = None,
    on: Literal["processes", "docker", "simulator"] = "processes",
    report: str | os.PathLike[str] | None = None,
    **options: Unpack[JobOptions],
) -> Result:
    """Fit one model across `sites`, with a whole fleet on this machine.

    `sites` is a list of sites, a mapping from names to sites, or one site to be split by `site_column` or
    into `agents` blocks. A site is a path, a DataFrame, a mapping of columns or a pair `(X, y)`.

    Raises InputError for input that cannot be fitted. A fit that does not converge still returns its result,
    with a NotConvergedWarning.
    """
    if isinstance(loss, losses.Loss):
        losses.register_loss(loss)
    job = Job(
        target=target,
        features=_names(features),
        exclude=_names(exclude),
        categorical=_names(categorical),
        loss=loss if isinstance(loss, str) else loss.name,
        positive=None if positive is None else str(positive),
        negative=None if negative is None else str(negative),
        **options,
    )
    job, sources = gather(sites, job, reading or ReadOptions(), site_column, agents)
    result = result_of(fleets.conduct(on, job, sources, report=Path(report) if report else None))
    if not result.converged:
        warnings.warn(f"{result.status}: {result.reason}", NotConvergedWarning, stacklevel=2)
    return result


def _names(names: Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(map(str, names))
