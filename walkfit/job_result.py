"""A Result as a serving coordinator stores it and sends it."""

from __future__ import annotations

import json
from dataclasses import fields, is_dataclass, replace
from functools import cache
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

from walkfit.result import Result, result_of
from walkfit_coordinator.job.outcome import Outcome
from walkfit_core.errors import InputError
from walkfit_core.model import Model
from walkfit_core.wire.jobs_pb2 import JobFit, JobResult


def pack(outcome: Outcome) -> JobResult:
    result = result_of(outcome)
    record = _plain(replace(result, model=None))
    record["margins"] = dict(record.pop("bounds"))  # as every release has stored them
    return JobResult(
        json=json.dumps(result.to_dict(), allow_nan=False),
        model=result.model.dump() if result.model else "",
        record=json.dumps(record),
    )


def unpack(message: JobResult) -> Result:
    try:
        record, hints = json.loads(message.record), _hints(Result)
        result: Result = _typed(Result, record)
        margins = record.get("margins", {})
        bounds = {name: _typed(hints[name], bound) for name, bound in margins.items() if name in hints}
    except (ValueError, TypeError, AttributeError):
        raise InputError(
            "The job's result cannot be read; use the coordinator's release of walkfit."
        ) from None
    model = Model.parse(message.model.encode(), "The job's model") if message.model else None
    return replace(result, model=model, bounds=bounds)


def despite(result: Result, failure: JobFit) -> Result:
    """Return a followed job's last converged result, with a warning about the refit that has failed since."""
    warning = (
        f"This is the job's last converged fit. The latest refit, number {failure.number:,}, has the status "
        f"{failure.status!r}. {failure.reason}"
    )
    return replace(result, warnings=[warning.strip(), *result.warnings])


def _plain(value: Any) -> Any:
    """A mapping becomes pairs, as some have None for a key."""
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, dict):
        return [[key, _plain(item)] for key, item in value.items()]
    return value


def _typed(kind: Any, value: Any) -> Any:
    """The inverse of `_plain`. It passes over the fields of a later release."""
    if value is None:
        return None
    if isinstance(kind, UnionType):
        kind = get_args(kind)[0]
    if get_origin(kind) is dict:
        return {key: _typed(get_args(kind)[1], item) for key, item in value}
    # The bound of a record, such as a site's, may be one number.
    if isinstance(kind, type) and is_dataclass(kind) and not isinstance(value, float):
        hints = _hints(kind)
        return kind(**{name: _typed(hints[name], item) for name, item in value.items() if name in hints})
    return value


_hints = cache(get_type_hints)
