"""The result of a fit, as users see it."""

from __future__ import annotations

import math
import os
from dataclasses import asdict, dataclass, field, is_dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from walkfit import summary
from walkfit.model import Model
from walkfit_coordinator.outcome import Answer, Outcome, SiteFit
from walkfit_coordinator.signals import Status
from walkfit_core.errors import InputError
from walkfit_core.maths import losses
from walkfit_core.tables import ReadOptions

CONFIDENCE = 0.95

_JSON_KEYS = (
    *("status", "reason", "intercept", "coefficients", "standard_errors", "p_values", "confidence_intervals"),
    *("intercept_inference", "r_squared", "deviance", "null_deviance", "rows", "rows_dropped", "sites"),
    *("agents", "agents_missing", "algorithm", "walks", "epochs", "hops", "seconds", "error_estimate"),
    "communication",
)


class NotConvergedWarning(RuntimeWarning):
    """A fit ended without converging. Its result's `status` and `reason` say how."""


@dataclass(frozen=True)
class Communication:
    #: Coefficient vectors sent between agents, which is the paper's unit.
    vectors: int
    #: Every token, share, acknowledgement and count poll between agents, as serialised.
    bytes: int
    #: Set-up, surveys and epochs, to and from the coordinator.
    control_bytes: int


@dataclass(frozen=True)
class Inference:
    """For one coefficient. The interval is at 95%."""

    standard_error: float
    p_value: float
    lower: float
    upper: float


@dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """docs/commands.md describes the fields, under the same names as in `--json`."""

    status: Status
    reason: str
    target: str
    loss: str
    intercept: float | None = None
    coefficients: dict[str, float] = field(default_factory=dict)
    inference: dict[str, Inference] = field(default_factory=dict)
    intercept_inference: Inference | None = None
    r_squared: float | None = None
    deviance: float | None = None
    null_deviance: float | None = None
    error_estimate: float | None = None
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
    seconds: float
    communication: Communication
    #: None if the run diverged or failed.
    model: Model | None = None

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def standard_errors(self) -> dict[str, float]:
        return {term: inference.standard_error for term, inference in self.inference.items()}

    @property
    def p_values(self) -> dict[str, float]:
        return {term: inference.p_value for term, inference in self.inference.items()}

    @property
    def confidence_intervals(self) -> dict[str, tuple[float, float]]:
        return {term: (inference.lower, inference.upper) for term, inference in self.inference.items()}

    def summary(self) -> str:
        return summary.render(self)

    def predict(self, data: Any, reading: ReadOptions | None = None) -> NDArray[np.float64]:
        """As `Model.predict`."""
        return self._model().predict(data, reading or ReadOptions())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file that `walkfit predict` and `Model.load` read."""
        self._model().save(path)

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints. JSON has no NaN or infinity, so those become None."""
        document = {name: getattr(self, name) for name in _JSON_KEYS}
        document |= {"agents_missing": list(self.agents_missing), "reasons_missing": self.agents_missing}
        return {key: _as_json(value) for key, value in document.items()}

    def __repr__(self) -> str:
        return self.summary()

    def _model(self) -> Model:
        if self.model is None:
            raise InputError(f"The fit has no model, as its status is {self.status!r}. {self.reason}")
        return self.model


def result_of(outcome: Outcome) -> Result:
    job = outcome.job
    return Result(
        status=outcome.status,
        reason=outcome.reason,
        target=outcome.answer.layout.target if outcome.answer else job.target,
        loss=job.loss,
        rows=outcome.rows,
        rows_dropped=outcome.rows_dropped,
        agents=outcome.agents,
        agents_missing=outcome.absent,
        algorithm=job.algorithm,
        walks=outcome.walks,
        epochs=outcome.epochs,
        hops=outcome.hops,
        seconds=outcome.seconds,
        communication=Communication(outcome.vectors, outcome.bytes, outcome.control_bytes),
        **(_fitted(outcome, outcome.answer) if outcome.answer else {}),
    )


def _fitted(outcome: Outcome, answer: Answer) -> dict[str, Any]:
    job, terms = outcome.job, answer.layout.terms
    first = int(job.intercept)
    intercept = float(answer.coefficients[0]) if job.intercept else 0.0
    coefficients = dict(zip(terms, answer.coefficients[first:].tolist(), strict=True))
    inferred = _infer(answer)
    inference = dict(zip(terms, inferred[first:], strict=False))
    errors = {term: each.standard_error for term, each in inference.items()}
    fitted: dict[str, Any] = {
        "intercept": intercept,
        "coefficients": coefficients,
        "inference": inference,
        "intercept_inference": inferred[0] if inferred and job.intercept else None,
        "error_estimate": answer.error,
        "sites": answer.sites,
        "model": Model(
            answer.layout,
            job.loss,
            intercept,
            coefficients,
            errors,
            outcome.status,
            outcome.rows,
            job.l1,
            job.l2,
        ),
    }
    if job.loss in losses.BUILT_IN:
        fitted |= {"deviance": answer.deviance, "null_deviance": answer.null_deviance}
    if job.loss == losses.SQUARED.name and answer.null_deviance > 0:
        fitted["r_squared"] = 1 - answer.deviance / answer.null_deviance
    return fitted


def _infer(answer: Answer) -> list[Inference]:
    if (errors := answer.standard_errors) is None:
        return []
    from scipy import special

    with np.errstate(divide="ignore", invalid="ignore"):  # an exact fit has no error
        against = -np.abs(answer.coefficients / errors)
    tail = (1 + CONFIDENCE) / 2
    if (freedom := answer.degrees_of_freedom) is None:
        p_values, width = 2 * special.ndtr(against), errors * special.ndtri(tail)
    else:
        p_values, width = 2 * special.stdtr(freedom, against), errors * special.stdtrit(freedom, tail)
    rows = np.column_stack([errors, p_values, answer.coefficients - width, answer.coefficients + width])
    return [Inference(*row) for row in rows.tolist()]


def _as_json(value: Any) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
