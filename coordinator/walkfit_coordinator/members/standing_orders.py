"""The orders that are in force in a run, which a leader sends again to any member that has missed them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence

from walkfit_coordinator.members.member import Member
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import questions
from walkfit_core.wire.secure_aggregation import cohorts

#: The standing orders that go to every agent. The others belong to a plan, and go only to its members.
_BEFORE_PLAN = questions.STANDING[: questions.STANDING.index("describe") + 1]


class StandingOrders:
    """The latest order of each kind that is still in force, in the order in which they were given."""

    def __init__(self, next_id: Callable[[], int]) -> None:
        #: The cohorts of the launch's earlier totals that this leader knew of when the run began.
        self.earlier_circles: Sequence[cohorts.Circle] = ()
        #: The cohorts that members have answered in under other leaders, as their refusals show.
        self.refused_circles: list[cohorts.Circle] = []
        self._next_id = next_id
        self._orders: dict[str, pb.Order] = {}
        #: The members of the latest circle, in the order that decides who shares masks with whom.
        self._ring: list[str] = []

    def __bool__(self) -> bool:
        return bool(self._orders)

    def __getitem__(self, kind: str) -> pb.Order:
        return self._orders[kind]

    def add(self, order: pb.Order) -> pb.Order:
        """Put a numbered copy of `order` in force, in place of the orders that it outdates, and return it."""
        kind, numbered = questions.kind_of(order), pb.Order()
        numbered.CopyFrom(order)
        numbered.id = self._next_id()
        self._keep(questions.still_standing(kind))
        self._orders[kind] = numbered
        if order.HasField("circle"):
            self._ring = cohorts.ring(order.circle.members)
        return numbered

    def drop_plan(self) -> None:
        self._keep(_BEFORE_PLAN)

    def answered_by(self, report: pb.Report) -> str | None:
        """Return the kind of the order that `report` answers, or None if no such order is in force."""
        return next((kind for kind, order in self._orders.items() if order.id == report.id), None)

    def unsent(self, member: Member, *, planned: bool, owes_answer: bool) -> Iterator[pb.Order]:
        """Yield the orders that `member` needs and has not been sent. `planned` is for one in the plan."""
        for kind, order in self._orders.items():
            wanted = kind in _BEFORE_PLAN or (planned and (kind in questions.STANDING or owes_answer))
            if wanted and order.id > member.sent:
                yield order

    def addressed(self, order: pb.Order, member: Member, members: Mapping[str, Member]) -> pb.Order:
        """Return `order` with the fields that differ from one member to the next filled in for `member`."""
        if order.HasField("describe"):
            order = pb.Order(id=order.id, describe=order.describe)
            if member.version.digest:
                order.describe.version.CopyFrom(member.version)
            known = (each.get(member.name) for each in (*self.earlier_circles, *self.refused_circles))
            order.describe.earlier.extend(map(cohorts.version_of, dict.fromkeys(filter(None, known))))
            order.describe.wants_lasting_key = member.has_lost_key
        elif order.HasField("circle"):
            order = pb.Order(id=order.id, circle=order.circle)
            for partner in cohorts.partners(self._ring, member.name):
                order.circle.cards[partner].CopyFrom(members[partner].card)
        return order

    def _keep(self, kinds: Sequence[str]) -> None:
        self._orders = {kind: order for kind, order in self._orders.items() if kind in kinds}
