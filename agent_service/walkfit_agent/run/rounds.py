"""An epoch of a synchronous method at one agent: send to all neighbours, hear from all, step."""

from __future__ import annotations

import numpy as np

from walkfit_agent.run.epoch import AgentParts, OpenEpoch
from walkfit_agent.run.stepper import Stepper
from walkfit_core.maths.numerics.arrays import Matrix, Vector, is_finite
from walkfit_core.wire.agent_pb2 import Ack, Frame, Share
from walkfit_core.wire.coordinator_pb2 import Epoch, Go
from walkfit_core.wire.protocol.convert import vector


class SynchronousEpoch(OpenEpoch):
    """One agent's part in an epoch of a synchronous method, which exchanges vectors with all neighbours.

    Here a hop is one agent's part in one exchange, so `visits` counts the exchanges that are complete.
    """

    def __init__(self, agent: AgentParts, order: Epoch, stepper: Stepper, numbers: float) -> None:
        super().__init__(agent, order)
        self._stepper, self._numbers = stepper, numbers
        self._outgoing = stepper.first
        self._heard: Matrix = np.tile(vector(order.point), (len(self.neighbours), stepper.vectors))
        #: The last exchange that was sent, and the last that was heard in full.
        self._sent = self._gathered = 0
        #: The values that have arrived, by exchange and then by sender. No neighbour can be more than one
        #: exchange ahead.
        self._inbox: dict[int, dict[str, Vector]] = {}

    def begin(self, go: Go) -> None:
        if self._sent == 0:
            self._send()

    def slot(self, walk: int, hop: int) -> int:
        return hop

    def on_share(self, sender: str, share: Share) -> Ack.Verdict.ValueType:
        value = vector(share.value)
        sized = len(value) in (0, self._heard.shape[1])
        if not sized or not is_finite(value) or share.exchange > self._sent + 1:
            return Ack.MALFORMED
        if share.exchange <= self._gathered or sender in self._inbox.get(share.exchange, ()):
            return Ack.REPEAT
        self._inbox.setdefault(share.exchange, {})[sender] = value
        self._gather()
        return Ack.ACCEPTED

    def _send(self) -> None:
        self._sent += 1
        value = [] if self._outgoing is None else self._outgoing.tolist()
        frame = Frame(
            share=Share(run=self.agent.meter.run, epoch=self.number, exchange=self._sent, value=value)
        )
        for neighbour in self.neighbours:
            self.deliver(neighbour, 0, self._sent, frame, len(value) // self.size)
        self._gather()

    def _gather(self) -> None:
        if len(self._inbox.get(self._sent, ())) < len(self.neighbours):
            return
        self._gathered = self._sent
        shares = self._inbox.pop(self._sent)

        def step() -> tuple[Vector | None, Vector]:
            for sender, value in shares.items():
                if len(value):
                    self._heard[self.neighbours[sender]] = value
            return self._stepper.exchange(self._heard), self._stepper.estimate

        self.agent.processor.run(step, self._stepped, self._numbers)

    def _stepped(self, result: tuple[Vector | None, Vector]) -> None:
        if self.closed:
            return
        self._outgoing, estimate = result
        self.visits += 1
        self.agent.meter.visited(self.agent.host.now(), estimate)
        if is_finite(estimate) and (self._outgoing is None or is_finite(self._outgoing)):
            self.after_hop(0, self.visits, estimate, self._send)
        else:
            self.report_checkpoint(0, self.visits, np.full(self.size, np.inf))
