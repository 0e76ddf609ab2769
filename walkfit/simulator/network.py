"""The simulated network's delays and faults."""

from __future__ import annotations

from dataclasses import dataclass, field
from random import Random


@dataclass
class Network:
    """The simulated network's delays and faults. The default delays are the paper's.

    Change any field during a run to begin or end a fault.
    """

    random: Random
    #: Every message is delayed by a time drawn uniformly from this range, whatever its size. Any delay from
    #: `Wires` is added to it.
    delay: tuple[float, float] = (1e-5, 1e-4)
    #: A computation takes a fixed time, plus a time for each number that it reads.
    compute_seconds: float = 1e-5
    seconds_per_number: float = 1e-9

    #: The chance that a frame between agents is lost, is delivered twice, or is up to `lateness` late.
    loss: float = 0.0
    duplication: float = 0.0
    late: float = 0.0
    lateness: float = 3.0

    #: Pairs of names with no way between them. The coordinator's name is `COORDINATOR`.
    cuts: set[frozenset[str]] = field(default_factory=set)
    #: Agents that cannot be dialled. A `hidden` one advertises an address all the same, as behind NAT. A
    #: `dial_only` one advertises none, from its next start. No two of these agents can have a direct link.
    hidden: set[str] = field(default_factory=set)
    dial_only: set[str] = field(default_factory=set)

    #: Agents that are frozen, and so cannot serve as a leader.
    mute: set[str] = field(default_factory=set)

    def can_be_dialled(self, name: str) -> bool:
        return name not in self.hidden and name not in self.dial_only

    def passable(self, one: str, other: str) -> bool:
        if not self.can_be_dialled(one) and not self.can_be_dialled(other):
            return False
        return not self.cuts or frozenset((one, other)) not in self.cuts

    def connects(self, agent: str, leader: str) -> bool:
        return leader not in self.mute and (agent == leader or self.passable(agent, leader))

    def latency(self) -> float:
        return self.random.uniform(*self.delay)

    def arrivals(self) -> list[float]:
        """Draw the delay of each copy of one frame. A lost frame has none, and a duplicated one has two."""
        if not (self.loss or self.duplication or self.late):
            return [self.latency()]
        chance = self.random.random
        copies = (chance() >= self.loss) + (chance() < self.duplication)
        return [self.latency() + (chance() < self.late) * chance() * self.lateness for _ in range(copies)]

    def duration(self, numbers: float) -> float:
        """Return the time to compute on this many numbers. Work of unknown size takes only the fixed time."""
        return self.compute_seconds + (0 if numbers == float("inf") else numbers * self.seconds_per_number)
