"""Converts an answer into arrays that add up, each named after its field, and a total back into an answer.

Masks cancel only if every member masks the same fields, so the shape of an answer must depend on its question
alone. A plain field is therefore masked whether it is set or not, and an `optional` one only if it is set.
A new field of a released answer must be `optional`, and set only in jobs that no earlier release can join.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from google.protobuf.descriptor import FieldDescriptor

from walkfit_core.maths.numerics.arrays import Matrix
from walkfit_core.maths.secure_aggregation.fixed_point import USUAL, WHOLE, GarbledError, Total, Window
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert

#: The answers that add up, as paths from a Report. Nothing else that is drawn from the rows can be masked.
ANSWERS = (
    *("reading", "product", "pooled", "gathered", "summary", "cells"),
    *("findings.examined", "findings.moved", "findings.sounded", "findings.traced"),
)

#: These fields are many numbers, in units that the fleet has standardised. The rest may have any size.
_STANDARDISED = (
    *("reading.gradient", "reading.curvature", "product.value", "gathered.sum", "pooled.gram"),
    *("findings.examined.curvature", "findings.examined.meat", "cells.counts"),
)

#: A number that comes in two parts is added as one.
_HIGH, _LOW = "_high", "_low"


def window(order: pb.Order, name: str) -> Window:
    if name in order.windows:
        return Window(order.windows[name].lowest, order.windows[name].words)
    return USUAL if name in _STANDARDISED else WHOLE


def of(report: pb.Report) -> dict[str, Matrix] | None:
    """Each has a row for each part of its numbers. None for a report that does not add up."""
    for path in ANSWERS:
        *outer, last = path.split(".")
        if (holder := _at(report, outer)).HasField(last):
            answer = getattr(holder, last)
            fields = [field for field in _present(answer) if not field.name.endswith(_LOW)]
            return {f"{path}.{field.name}": _read(answer, field) for field in fields}
    return None


def report(totals: Mapping[str, Total]) -> pb.Report:
    report = pb.Report()
    for name, total in totals.items():
        path, _, last = name.rpartition(".")
        answer = _at(report, path.split(".")) if path in ANSWERS else None
        if answer is None or last not in answer.DESCRIPTOR.fields_by_name:
            raise GarbledError
        answer.SetInParent()
        field, values = answer.DESCRIPTOR.fields_by_name[last], total.nearest()
        if field.type == field.TYPE_BYTES:
            setattr(answer, last, convert.to_bytes(values))
        elif not field.is_repeated:
            setattr(answer, last, values.item() if field.type == field.TYPE_DOUBLE else int(values.item()))
        else:
            getattr(answer, last).extend(values.tolist())
            if last.endswith(_HIGH):
                getattr(answer, last.removesuffix(_HIGH) + _LOW).extend(total.rest().tolist())
    return report


def copy_plain_sums(source: pb.Moments | pb.Pooled, target: pb.Moments | pb.Pooled) -> None:
    """Copy each single number that `Moments` and `Pooled` both have. Such a number is a sum over rows.

    The weight is left to the caller, because `Moments` writes 0 for a weight that equals the count of rows.
    """
    for field in _present(source):
        if not field.is_repeated and field.name != "weight" and hasattr(target, field.name):
            setattr(target, field.name, getattr(source, field.name))


def _present(answer: Any) -> list[FieldDescriptor]:
    """Return the fields of a message, except for optional ones that are not set."""
    return [each for each in answer.DESCRIPTOR.fields if not each.has_presence or answer.HasField(each.name)]


def _at(message: Any, path: list[str]) -> Any:
    for step in path:
        message = getattr(message, step)
    return message


def _read(answer: Any, field: FieldDescriptor) -> Matrix:
    value = getattr(answer, field.name)
    if field.type == field.TYPE_BYTES:
        return convert.from_bytes(value)[None]
    if field.name.endswith(_HIGH):
        return np.array([value[:], getattr(answer, field.name.removesuffix(_HIGH) + _LOW)[:]], np.float64)
    return np.array(value[:] if field.is_repeated else value, np.float64, ndmin=2)
