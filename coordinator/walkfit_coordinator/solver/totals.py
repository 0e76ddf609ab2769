"""The two verbs that steer a run: get the total of the members' answers, and tell them something.

Sleep, restarts and relays live under this interface, so the mathematics above it never meets a connection.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol.abilities import Ability

T = TypeVar("T")


@dataclass(frozen=True)
class Question(Generic[T]):
    """An order that every member answers, and how their answers add up."""

    order: pb.Order
    #: Gets each member's answer by name, in the order of the names. In a private run it gets only their sum,
    #: as if from one site with all the rows.
    add: Callable[[Mapping[str, pb.Report]], T]


class Totals(Protocol):
    """The members of a plan."""

    async def total(self, question: Question[T]) -> T:
        """Wait until each member has answered once. On a fleet that sleeps, that takes a wake cycle."""

    def tell(self, order: pb.Order) -> None:
        """Each member obeys this before it answers any later question. Nothing waits for it."""

    def lacking(self, ability: Ability) -> list[str]:
        """The members that run a release without `ability`."""
