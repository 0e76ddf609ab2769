"""The interface through which the solver steers a run: get the total of an answer, or give an order.

Sleep, restarts and relays are handled below this interface, so the mathematics never meets a connection.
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
    """An order for every member to answer, with the function that combines their answers.

    `walkfit_core.wire.protocol.questions` declares the kinds of order that can be asked.
    """

    order: pb.Order
    #: The function gets each member's answer by name, in the order of the names. In a private run it gets
    #: only their sum, as if from one site with all the rows.
    add: Callable[[Mapping[str, pb.Report]], T]


class Totals(Protocol):
    """The members of a plan, seen as one party that answers questions and obeys orders."""

    async def total(self, question: Question[T]) -> T:
        """Wait until each member has answered once. On a fleet that sleeps, that takes a wake cycle."""

    def tell(self, order: pb.Order) -> None:
        """Give an order, without waiting. Each member obeys it before it answers any later question."""

    def lacking(self, ability: Ability) -> list[str]:
        """Return the names of the members whose release lacks `ability`."""
