"""Converts an answer into arrays that add up, each named after its field, and a total back into an answer.

Masks cancel only if every member masks the same fields, so the shape of an answer must depend on its question
alone. A plain field is therefore masked whether it is set or not, and an `optional` one only if it is set.
A new field of a released answer must be `optional`, and set only in jobs that no earlier release can join.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from google.protobuf.descriptor import FieldDescriptor

from walkfit_core.maths.numerics.arrays import Matrix
from walkfit_core.maths.secure_aggregation.fixed_point import (
    USUAL,
    WHOLE,
    GarbledError,
    Total,
    Window,
    wrapped,
)
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert, questions

_SUMS = {each.path: each for question in questions.QUESTIONS.values() for each in question.sums}
_STANDARDISED = {f"{each.path}.{field}" for each in _SUMS.values() for field in each.standardised}

#: Two fields whose names end like this are the halves of one double-double number, and are added as one.
_HIGH, _LOW = "_high", "_low"


def window(order: pb.Order, name: str) -> Window:
    """Return the fixed-point format in which the field `name` of the answer to `order` is masked."""
    if name in order.windows:
        return Window(order.windows[name].lowest, order.windows[name].words)
    return USUAL if name in _STANDARDISED else WHOLE


def of(kind: str, report: pb.Report) -> dict[str, Matrix] | None:
    """Return the fields of an answer to this kind of question, or None if it is not declared to add up.

    Each array has one row, or two for a field that comes in halves.
    """
    for path in (each.path for each in questions.QUESTIONS[kind].sums):
        *outer, last = path.split(".")
        if (holder := _at(report, outer)).HasField(last):
            answer = getattr(holder, last)
            fields = [field for field in _present(answer) if not field.name.endswith(_LOW)]
            return {f"{path}.{field.name}": _read(answer, field) for field in fields}
    return None


def add_masked(parts: Collection[pb.Masked]) -> pb.Masked:
    """Add masked answers without reading them. The result can be added to others in turn.

    Raises GarbledError unless all of them have the same fields, of the same sizes.
    """
    shapes = {frozenset((name, len(data)) for name, data in part.fields.items()) for part in parts}
    if len(shapes) != 1 or not (shape := shapes.pop()):
        raise GarbledError
    total = pb.Masked()
    for name, size in shape:
        total.fields[name] = wrapped(sum(int.from_bytes(part.fields[name], "little") for part in parts), size)
    return total


def report(totals: Mapping[str, Total]) -> pb.Report:
    """Return the answer that one site with all the rows would give. Raises GarbledError for unknown names."""
    report = pb.Report()
    for name, total in totals.items():
        path, _, last = name.rpartition(".")
        answer = _at(report, path.split(".")) if path in _SUMS else None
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
