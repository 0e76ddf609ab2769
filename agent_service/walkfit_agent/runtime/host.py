"""What an agent needs from the world around it. gRPC provides it on a device, and the simulator in tests."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol, TypeVar

from walkfit_core.wire.agent_pb2 import Frame, VisitCount
from walkfit_core.wire.collector_pb2 import AgentBatch
from walkfit_core.wire.coordinator_pb2 import Grant, Neighbour, Report

T = TypeVar("T")


class AtLeast(float):
    """The size of work that runs a user's code. It is charged for so many numbers, but may take any time."""


class Host(Protocol):
    """No method blocks, and none promises delivery."""

    def now(self) -> float:
        """Monotonic seconds."""

    def meet(self, neighbours: Sequence[Neighbour]) -> None:
        """These are the agent's neighbours from now on."""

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
        """Dial this deputy once, beside the coordinator. An earlier one is hung up on, and not heard of."""

    def lead(self, grant: Grant) -> None:
        """Conduct the launch of `grant` from this device, for agents that dial it. This one will too."""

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
