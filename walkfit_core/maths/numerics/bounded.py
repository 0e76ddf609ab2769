"""An estimate with an error bound."""

from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Bounded(Generic[T]):
    """An estimate with its error bound: the pooled fit's figure is within `bound` of `value`."""

    value: T
    bound: T
