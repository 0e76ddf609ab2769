"""A number with an error bound."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from walkfit_core.maths.numerics.arrays import Vector

T = TypeVar("T", float, Vector)


@dataclass(frozen=True)
class Bounded(Generic[T]):
    """An estimate with its error bound: the pooled fit's figure is within `bound` of `value`."""

    value: T
    bound: T
