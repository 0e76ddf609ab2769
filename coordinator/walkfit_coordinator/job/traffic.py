"""The count of a run's network traffic."""

from dataclasses import dataclass, field

from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert


@dataclass
class Traffic:
    """The traffic of one run so far: between the agents, to and from the leader, and through its relay."""

    #: By agent process, the hops, vectors and bytes that it has reported sending to its neighbours. What a
    #: process sent after its last report is missing.
    tallies: dict[str, tuple[int, int, int]] = field(default_factory=dict)
    control_bytes: int = 0
    control_numbers: int = 0
    relayed_bytes: int = 0

    def totals(self) -> tuple[int, int, int]:
        """Return the hops, vectors and bytes between agents, summed over the fleet."""
        hops, vectors, size = map(sum, zip((0, 0, 0), *self.tallies.values(), strict=True))
        return hops, vectors, size

    def charge(self, message: pb.Order | pb.Report) -> None:
        """Count a message to or from the leader as control traffic."""
        self.control_bytes += message.ByteSize()
        self.control_numbers += convert.count_numbers(message)
