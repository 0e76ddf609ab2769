"""What a run has cost so far."""

from dataclasses import dataclass, field

from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert


@dataclass
class Traffic:
    #: Each incarnation's hops, vectors and bytes. What one did after its last report is missing.
    tallies: dict[str, tuple[int, int, int]] = field(default_factory=dict)
    control_bytes: int = 0
    control_numbers: int = 0
    relayed_bytes: int = 0

    def totals(self) -> tuple[int, int, int]:
        hops, vectors, size = map(sum, zip((0, 0, 0), *self.tallies.values(), strict=True))
        return hops, vectors, size

    def charge(self, message: pb.Order | pb.Report) -> None:
        self.control_bytes += message.ByteSize()
        self.control_numbers += convert.count_numbers(message)
