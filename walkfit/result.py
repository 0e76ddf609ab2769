"""The result of a fit, as users see it."""

from __future__ import annotations

import math
import os
from dataclasses import asdict, dataclass, is_dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from walkfit import summary
from walkfit.record import FIGURES, Communication, Inference, Record
from walkfit_coordinator.job.outcome import Answer, Outcome, model_of
from walkfit_core.errors import InputError
from walkfit_core.maths.inference import student
from walkfit_core.maths.models import losses
from walkfit_core.model import Model
from walkfit_core.tables import ReadOptions

__all__ = ["Communication", "Inference", "NotConvergedWarning", "Result", "result_of"]

CONFIDENCE = 0.95

#: The keys that --json has always had, in their order. Any other figure follows them by itself.
_JSON_KEYS = (
    *("status", "reason", "intercept", "coefficients", "standard_errors", "p_values", "confidence_intervals"),
    *("intercept_inference", "r_squared", "deviance", "null_deviance", "rows", "rows_dropped", "sites"),
    *("agents", "agents_missing", "algorithm", "walks", "epochs", "hops", "seconds", "error_estimate"),
    *("communication", "warnings", "direct_steps", "dispersion", "aic", "errors", "private"),
)
_JSON_KEYS_OF_MINIMUM = (
    *("status", "reason", "x", "value", "agents", "agents_missing", "algorithm", "walks", "epochs", "hops"),
    *("seconds", "error_estimate", "communication", "warnings", "direct_steps", "private"),
)


class NotConvergedWarning(RuntimeWarning):
    """A fit ended without converging. Its result's `status` and `reason` say how."""


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(Record):
    """The result of a fit. Its fields are the keys of `--json`, as in docs/reference/commands.md."""

    def summary(self) -> str:
        return summary.render(self)

    def predict(self, data: Any, reading: ReadOptions | None = None) -> NDArray[np.float64]:
        """As `Model.predict`."""
        return self._model().predict(data, reading or ReadOptions())

    def classify(self, data: Any, reading: ReadOptions | None = None) -> list[str | None]:
        """As `Model.classify`."""
        return self._model().classify(data, reading or ReadOptions())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file that `walkfit predict` and `Model.load` read."""
        self._model().save(path)

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints. JSON has no NaN or infinity, so those become None."""
        keys = [*_JSON_KEYS, *FIGURES, *["classes"] * (self.loss == losses.MULTINOMIAL)]
        document = {
            name: getattr(self, name)
            for name in (_JSON_KEYS_OF_MINIMUM if self.loss == losses.OBJECTIVE else keys)
        }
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
    found = _estimated(outcome, outcome.answer) if outcome.answer else {}
    found.setdefault("target", job.target)
    return Result(
        status=outcome.status,
        reason=outcome.reason,
        loss=job.loss,
        rows=outcome.rows,
        rows_dropped=outcome.rows_dropped,
        agents=outcome.agents,
        agents_missing=outcome.absent,
        algorithm=outcome.algorithm,
        walks=outcome.walks,
        epochs=outcome.epochs,
        hops=outcome.hops,
        seconds=outcome.seconds,
        communication=Communication(
            outcome.vectors, outcome.bytes, outcome.control_bytes, outcome.relayed_bytes
        ),
        direct_steps=outcome.direct_steps,
        errors=job.errors,
        private=job.private,
        warnings=list(outcome.warnings),
        **found,
    )


def _estimated(outcome: Outcome, answer: Answer) -> dict[str, Any]:
    """Return the fields of a result that come from the run's `answer`."""
    model, estimates = model_of(outcome), answer.estimates
    figures = {name: each for name, each in estimates.figures.items() if name in (*FIGURES, "value")}
    found = {name: each.value for name, each in figures.items()}
    found |= {"model": model, "coefficients": dict(model.coefficients), "error_estimate": answer.error}
    terms = answer.terms if answer.layout else list(model.coefficients)
    inferred = {term: pair for term, pair in zip(terms, _infer(answer), strict=False) if pair}
    if answer.layout:
        found |= {
            "target": answer.layout.target,
            "intercept": None if model.classes else model.intercept,
            "inference": {term: inferred[term][0] for term in model.coefficients if term in inferred},
            "intercept_inference": inferred[None][0] if None in inferred else None,
        }
    if outcome.status == "converged":
        found["bounds"] = {name: each.bound for name, each in figures.items()} | {
            "coefficients": dict(zip(terms, estimates.coefficients.bound.tolist(), strict=True)),
            "inference": {term: bound for term, (_, bound) in inferred.items()},
        }
    return found


def _infer(answer: Answer) -> list[tuple[Inference, Inference] | None]:
    """For each coefficient that has a standard error: its inference, and how far each part may be off."""
    if (bounded := answer.estimates.standard_errors) is None:
        return []
    errors, unsure, off = bounded.value, bounded.bound, answer.estimates.coefficients.bound
    freedom = answer.degrees_of_freedom
    width = student.critical_value(1 - CONFIDENCE, freedom)
    values, unsure = answer.coefficients, unsure * (errors > 0)

    def p_values(sizes: NDArray[np.float64], scales: NDArray[np.float64]) -> NDArray[np.float64]:
        with np.errstate(divide="ignore", invalid="ignore"):  # an exact fit has no error
            return student.two_sided_tail(np.maximum(sizes, 0) / scales, freedom)

    sizes = np.abs(values)
    figures = np.column_stack(
        [errors, p_values(sizes, errors), values - width * errors, values + width * errors]
    )
    ends = off + width * unsure + np.spacing(sizes + width * errors)
    p_range = p_values(sizes - off, errors + unsure) - p_values(sizes + off, errors - unsure)
    margins = np.column_stack([unsure, p_range, ends, ends])
    return [
        None if math.isnan(row[0]) else (Inference(*row), Inference(*margin))
        for row, margin in zip(figures.tolist(), margins.tolist(), strict=True)
    ]


def _as_json(value: Any) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
