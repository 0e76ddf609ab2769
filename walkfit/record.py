"""The fields of a result, which its summary and its JSON are made from."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from walkfit_coordinator.job.outcome import SiteFit
from walkfit_coordinator.job.signals import Status
from walkfit_core.model import Model


@dataclass(frozen=True)
class Communication:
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
    """For one coefficient. The interval is at 95%."""

    standard_error: float
    p_value: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Margins:
    """How far figures may be from the pooled fit's, which decides how many of their digits are printed."""

    #: By term, with None for the intercept.
    coefficients: dict[str | None, float] = field(default_factory=dict)
    inference: dict[str | None, Inference] = field(default_factory=dict)
    deviance: float = 0.0
    dispersion: float = 0.0
    aic: float = 0.0
    #: Of the mean loss, by site.
    sites: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True, repr=False)
class Record:
    """docs/commands.md describes the fields, under the same names as in `--json`."""

    status: Status
    reason: str
    target: str
    loss: str
    #: Of a minimisation: the sum of the objectives at `x`.
    value: float | None = None
    intercept: float | None = None
    coefficients: dict[str, float] = field(default_factory=dict)
    inference: dict[str, Inference] = field(default_factory=dict)
    intercept_inference: Inference | None = None
    r_squared: float | None = None
    deviance: float | None = None
    null_deviance: float | None = None
    dispersion: float | None = None
    aic: float | None = None
    #: The kind of standard errors, as in --errors.
    errors: str = "classical"
    #: Whether its leader learnt only totals.
    private: bool = False
    error_estimate: float | None = None
    warnings: list[str] = field(default_factory=list)
    #: All zero for a fit that has not converged, whose figures are its own model's.
    margins: Margins = field(default_factory=Margins)
    rows: int
    rows_dropped: int
    agents: list[str]
    #: Each with the reason that it is out.
    agents_missing: dict[str, str]
    sites: dict[str, SiteFit] = field(default_factory=dict)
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
