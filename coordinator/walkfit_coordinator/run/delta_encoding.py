"""What the members already hold of an epoch of walks, and so need not be sent."""

from __future__ import annotations

import numpy as np

from walkfit_coordinator.fleet.sessions import Session
from walkfit_coordinator.methods.method import Opening
from walkfit_core.maths.numerics import arrays
from walkfit_core.maths.numerics.arrays import Metric
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol.abilities import Ability
from walkfit_core.wire.protocol.convert import to_bytes


class DeltaEncoder:
    """It counts on sessions, not members: one that connects again may have forgotten everything."""

    def __init__(self) -> None:
        #: The sessions that have the latest ΣP.
        self.holders: set[Session] = set()
        self._total_penalty: Metric | None = None
        self._whole = self._shortest = b""
        self._anchor: list[float] = []
        self._just_surveyed = False

    def begin(self, opening: Opening, *, just_surveyed: bool) -> None:
        """`just_surveyed` is whether the epoch's point is that of the latest survey."""
        total = opening.total_penalty
        self._just_surveyed = just_surveyed and total is not None
        self._anchor = [] if opening.anchor is None else opening.anchor.tolist()
        if total is None or (self._total_penalty is not None and np.array_equal(total, self._total_penalty)):
            return
        self._total_penalty, self.holders = total, set()
        self._whole = self._shortest = to_bytes(arrays.pack(total))
        if total.ndim == 2 and not np.triu(total, 1).any():
            self._shortest = to_bytes(arrays.diagonal(total))

    def tailor(self, order: pb.Epoch, session: Session) -> None:
        able = Ability.ANCHOR in session.abilities
        if self._total_penalty is not None and session not in self.holders:
            order.walks.total_penalty = self._shortest if able else self._whole
            order.walks.anchor.extend(self._anchor)
        # A total waits for every member, so a session that has answered any survey has answered the latest.
        if able and self._just_surveyed and session.round_trips:
            order.ClearField("point")
