"""The fields of a result. Each figure is declared here once, for Python, --json, storage and the summary."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from walkfit_coordinator.job.outcome import SiteFit
from walkfit_coordinator.job.signals import Status
from walkfit_core.model import Model


@dataclass(frozen=True)
class Communication:
    """The traffic of a fit."""

    #: Coefficient vectors sent between agents, which is the paper's unit.
    vectors: int
    #: Every token, share, acknowledgement and count poll between agents, as serialised.
    bytes: int
    #: Set-up, surveys and epochs, to and from the coordinator.
    control_bytes: int
    #: The traffic between agents that went through the coordinator.
    relayed_bytes: int = 0


@dataclass(frozen=True)
class Inference:
    """The standard error, p-value and 95% confidence interval of one coefficient."""

    standard_error: float
    p_value: float
    lower: float
    upper: float


def _figure(label: str = "", *, digits: int = 6, decimals: int | None = None) -> dict[str, Any]:
    """Mark a field as a figure of a table's model. It is filled from the estimate of its name, is in --json,
    and is stored with its bound. With a `label`, the summary prints it after the coefficients."""
    return {"label": label, "digits": digits, "decimals": decimals}


@dataclass(frozen=True, kw_only=True, repr=False)
class Record:
    """The fields of a `Result`, apart from its methods so that the summary can read them."""

    status: Status
    reason: str
    target: str
    loss: str
    intercept: float | None = None
    coefficients: dict[str, float] = field(default_factory=dict)
    inference: dict[str, Inference] = field(default_factory=dict)
    intercept_inference: Inference | None = None
    #: Of a minimisation: the sum of the objectives at `x`.
    value: float | None = None
    r_squared: float | None = field(default=None, metadata=_figure("R²", decimals=4))
    deviance: float | None = field(default=None, metadata=_figure())
    null_deviance: float | None = field(default=None, metadata=_figure())
    aic: float | None = field(default=None, metadata=_figure("AIC", decimals=2))
    dispersion: float | None = field(default=None, metadata=_figure("dispersion", digits=4))
    sites: dict[str, SiteFit] = field(default_factory=dict, metadata=_figure())
    #: The kind of standard errors, as in --errors.
    errors: str = "classical"
    #: Whether its leader learnt only totals.
    private: bool = False
    error_estimate: float | None = None
    warnings: list[str] = field(default_factory=list)
    #: By the name of a field, how far it may be from the pooled fit's, which decides how many digits are
    #: printed. Those by term have None for the intercept. A fit that has not converged has no bounds.
    bounds: dict[str, Any] = field(default_factory=dict)
    rows: int
    rows_dropped: int
    agents: list[str]
    #: Each with the reason that it is out.
    agents_missing: dict[str, str]
    algorithm: str
    walks: int
    epochs: int
    hops: int
    direct_steps: int = 0
    seconds: float
    communication: Communication
    #: None if the run diverged or failed.
    model: Model | None = None

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def x(self) -> NDArray[np.float64] | None:
        """The unknowns of an objective, or else the `coefficients`, as an array. None with no `model`."""
        return self.model.x if self.model else None

    @property
    def classes(self) -> tuple[str, ...]:
        """Those of multinomial loss."""
        return self.model.classes if self.model else ()

    @property
    def standard_errors(self) -> dict[str, float]:
        return {term: inference.standard_error for term, inference in self.inference.items()}

    @property
    def p_values(self) -> dict[str, float]:
        return {term: inference.p_value for term, inference in self.inference.items()}

    @property
    def confidence_intervals(self) -> dict[str, tuple[float, float]]:
        return {term: (inference.lower, inference.upper) for term, inference in self.inference.items()}

    @property
    def margins(self) -> SimpleNamespace:
        """The `bounds` as attributes, with zero or an empty mapping for a figure that has none."""
        none: dict[str, Any] = {"coefficients": {}, "inference": {}, "sites": {}}
        return SimpleNamespace(**dict.fromkeys(FIGURES, 0.0) | none | self.bounds)


#: The names of the fields that are marked as figures.
FIGURES = [each.name for each in fields(Record) if each.metadata]
