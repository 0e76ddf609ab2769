"""The interface between an agent and the outside world. gRPC and the simulator each implement it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol, TypeVar

from walkfit_core.wire.agent_pb2 import Frame, VisitCount
from walkfit_core.wire.collector_pb2 import AgentBatch
from walkfit_core.wire.coordinator_pb2 import Grant, Neighbour, Report

T = TypeVar("T")


class AtLeast(float):
    """A lower bound on the size of work that runs a user's code, and so may take any time."""


class Host(Protocol):
    """The network, clock and threads that an agent uses. No method blocks, and none promises delivery."""

    def now(self) -> float:
        """Return the time in seconds, on a monotonic clock."""

    def meet(self, neighbours: Sequence[Neighbour]) -> None:
        """Make these the agent's neighbours, in place of any others."""

    def dial(self, neighbour: str) -> None:
        """Open a link to a neighbour that cannot open one itself."""

    def hang_up(self, neighbour: str) -> None:
        """Give up on the present link to a neighbour, so that the next frame tries a new one."""

    def send(self, neighbour: str, frame: Frame) -> None: ...

    def poll(self, then: Callable[[Mapping[str, VisitCount]], None]) -> None:
        """Call GetVisitCount on every neighbour, and pass on the answers that come in time."""

    def report(self, report: Report) -> bool:
        """Send to `ControlHandler.leader`, or else to the coordinator. False if there is no connection."""

    def redial(self) -> None:
        """Give up on the present connection to the leader. That to the coordinator is made anew."""

    def attend(self, deputy: Neighbour | None) -> None:
        """Dial this standby leader once, beside the coordinator, and silently drop any earlier one."""

    def lead(self, grant: Grant) -> None:
        """Lead the launch of `grant` from this device, for the agents that dial it, this one included."""

    def stand_down(self) -> None:
        """Stop leading, and hang up on those agents."""

    def record(self, collector: str, batch: AgentBatch) -> None: ...

    def compute(self, work: Callable[[], T], then: Callable[[T], None], numbers: float) -> None:
        """Call `then(work())`, one piece of work at a time and in order. `work` must not raise.

        `numbers` is about how many numbers the work reads. Long work may run on another thread, so it must
        touch only what is never touched outside `compute`. `then` runs where the agent's methods do.
        """

    def abandon_work(self) -> None:
        """Forget all work that has not ended, so that none which is stuck holds up what comes next."""
