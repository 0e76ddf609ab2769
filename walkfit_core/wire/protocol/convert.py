"""Between protobuf messages and the objects that the mathematics and the tables work with."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import cache
from typing import Any, TypeVar, cast, get_args, get_type_hints

import numpy as np
from google.protobuf.message import Message

from walkfit_core import tables
from walkfit_core.errors import InputError
from walkfit_core.expressions import tree
from walkfit_core.maths.convergence.findings import Clusters, Findings
from walkfit_core.maths.models.multinomial import Contrasts
from walkfit_core.maths.numerics.arrays import Mask, Matrix, Vector, pack, unpack
from walkfit_core.maths.numerics.basis import Basis, Coordinates
from walkfit_core.maths.numerics.moments import Moments
from walkfit_core.wire import coordinator_pb2 as pb

PROTOCOL_VERSION = 1

#: No tree within the limits is this large. A larger one is refused before time is spent on reading it.
_MAX_EXPRESSION_BYTES = 4 * tree.MAX_CHARACTERS + 32 * tree.MAX_NODES

CLUSTERS: dict[pb.Examine.Clusters.ValueType, Clusters] = {pb.Examine.ROWS: "rows", pb.Examine.SITES: "sites"}

M = TypeVar("M", bound=Message)
T = TypeVar("T")


def vector(numbers: Sequence[float]) -> Vector:
    return np.array(numbers[:], dtype=np.float64)


def to_bytes(matrix: Matrix) -> bytes:
    return matrix.astype("<f8", copy=False).tobytes()


def from_bytes(data: bytes) -> Vector:
    """Flat, and read-only."""
    return np.frombuffer(data, "<f8", len(data) // 8)


def to_message(kind: type[M], record: Any) -> M:
    """A dataclass as the message whose fields have the same names."""
    return kind(**dataclasses.asdict(record))


def from_message(kind: type[T], message: Message) -> T:
    """The inverse of `to_message`."""
    fields: dict[str, Any] = {}
    for name, annotation in _annotations(cast(type, kind)).items():
        field, value = message.DESCRIPTOR.fields_by_name[name], getattr(message, name)
        if field.is_repeated and field.message_type:
            fields[name] = tuple(from_message(get_args(annotation)[0], item) for item in value)
        elif field.message_type and message.HasField(name):
            if isinstance(value, pb.Expression) and value.ByteSize() > _MAX_EXPRESSION_BYTES:
                raise InputError("The job's formula or filter is too large.")
            fields[name] = from_message(get_args(annotation)[0], value)
        elif field.is_repeated:
            fields[name] = tuple(value)
        else:
            fields[name] = None if field.has_presence and not message.HasField(name) else value
    return kind(**fields)


@cache
def _annotations(kind: type) -> dict[str, Any]:
    return get_type_hints(kind)


def terms(layout: pb.Layout) -> list[str]:
    try:
        return list(from_message(tables.Layout, layout).terms)
    except InputError:  # the site refuses such a layout
        return []


def moments_message(measured: Moments, *, triangle: bool = False) -> pb.Moments:
    factor = np.empty((0, 0)) if measured.factor is None else measured.factor
    return pb.Moments(
        rows=measured.rows,
        weight=0 if measured.weight == measured.rows else measured.weight,
        means=measured.means.tolist(),
        squares=measured.squares.tolist(),
        factor=to_bytes(factor[_upper(*factor.shape)] if triangle else factor),
        triangle_rows=len(factor) if triangle else 0,
    )


def moments(message: pb.Moments) -> Moments:
    factor, columns = None, len(message.means)
    if message.triangle_rows:
        factor = _from_triangle(from_bytes(message.factor), message.triangle_rows, columns)
    elif message.factor:
        factor = from_bytes(message.factor).reshape(-1, columns)
    weight = message.weight or message.rows
    return Moments(message.rows, weight, vector(message.means), vector(message.squares), factor)


def findings_message(found: Findings) -> pb.Examined:
    curvature, meat = (b"" if m is None else to_bytes(pack(m)) for m in (found.curvature, found.meat))
    return pb.Examined(
        loss=found.loss,
        pearson=found.pearson,
        misses=found.misses,
        score_high=found.score[0].tolist(),
        score_low=found.score[1].tolist(),
        blur=found.blur,
        pull=found.pull,
        bend=found.bend,
        curvature=curvature,
        meat=meat,
    )


def findings(message: pb.Examined) -> Findings:
    score = vector(message.score_high), vector(message.score_low)
    curvature, meat = (
        unpack(from_bytes(packed), len(score[0]), dense=True) if packed else None
        for packed in (message.curvature, message.meat)
    )
    return Findings(
        message.loss,
        message.pearson,
        message.misses,
        score,
        message.blur,
        message.pull,
        message.bend,
        curvature,
        meat,
    )


def basis_message(coordinates: Basis, *, triangle: bool = False) -> pb.Prepare:
    """With `triangle`, the transform takes the shortest form that holds it exactly."""
    transform, form = b"", pb.Prepare.FORM_SQUARE
    if coordinates.whitened and triangle and not np.tril(coordinates.transform, -1).any():
        numbers = pack(coordinates.transform)
        with np.errstate(over="ignore"):
            floats = numbers.astype("<f4")
        if np.array_equal(floats, numbers):
            transform, form = floats.tobytes(), pb.Prepare.FORM_FLOAT_TRIANGLE
        else:
            transform, form = to_bytes(numbers), pb.Prepare.FORM_TRIANGLE
    elif coordinates.whitened:
        transform = to_bytes(coordinates.transform)
    return pb.Prepare(
        intercept=coordinates.intercept,
        centres=coordinates.centres.tolist(),
        scales=coordinates.scales.tolist(),
        origin=coordinates.origin.tolist(),
        transform=transform,
        form=form,
    )


def basis(message: pb.Prepare) -> Basis:
    size = len(message.origin)
    if message.form == pb.Prepare.FORM_SQUARE:
        transform = from_bytes(message.transform).reshape(size, size) if message.transform else np.ones(size)
    else:
        transform = _from_triangle(np.frombuffer(message.transform, f"<f{_width(message)}"), size, size)
    return Basis(
        message.intercept, vector(message.centres), vector(message.scales), vector(message.origin), transform
    )


def contrasts(message: pb.Prepare) -> Contrasts:
    return Contrasts(basis(message), message.classes, reference=not message.l2)


def coordinates(message: pb.Prepare) -> Coordinates:
    return contrasts(message) if message.classes else basis(message)


def count_numbers(message: Message) -> int:
    """How many real numbers a message holds, which puts control traffic in the paper's unit."""
    total = 0
    for field, value in message.ListFields():
        if field.type == field.TYPE_DOUBLE:
            total += len(value) if field.is_repeated else 1
        elif field.type == field.TYPE_BYTES:
            total += len(value) // _width(message)
        elif field.message_type and not field.is_repeated:
            total += count_numbers(value)
    return total


def _width(message: Message) -> int:
    """The bytes of each number in a message's matrices."""
    return 4 if isinstance(message, pb.Prepare) and message.form == pb.Prepare.FORM_FLOAT_TRIANGLE else 8


def _upper(rows: int, columns: int) -> Mask:
    return ~np.tri(rows, columns, -1, np.bool_)


def _from_triangle(numbers: Vector, rows: int, columns: int) -> Matrix:
    if rows > columns or len(numbers) != rows * (2 * columns - rows + 1) // 2:
        raise ValueError(f"{len(numbers)} numbers are no triangle of {rows} by {columns}")
    matrix = np.zeros((rows, columns))
    matrix[_upper(rows, columns)] = numbers
    return matrix
