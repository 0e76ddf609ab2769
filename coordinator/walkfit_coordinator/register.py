"""The agents that a serving coordinator knows: the latest model's members, and all seen since."""

from __future__ import annotations

import asyncio

from walkfit_coordinator.fleet import Fleet, Listener, Session
from walkfit_coordinator.publisher import Publisher
from walkfit_core import limits
from walkfit_core.wire import jobs_pb2 as pb


class Register(Listener):
    def __init__(self, fleet: Fleet, publisher: Publisher) -> None:
        self._publisher = publisher
        #: By name, the latest session and when it began or ended. The oldest news comes first.
        self._seen: dict[str, tuple[Session, float]] = {}
        fleet.listeners.append(self)

    def on_session(self, session: Session, cause: str) -> None:
        self._seen.pop(session.name, None)
        self._seen[session.name] = session, asyncio.get_running_loop().time()
        if len(self._seen) > limits.MAX_AGENTS:
            del self._seen[next(name for name, (held, _) in self._seen.items() if not held.live)]

    def forget_the_absent(self) -> None:
        """A model has been made without those that are neither in it nor connected."""
        members = self._members()
        self._seen = {name: seen for name, seen in self._seen.items() if seen[0].live or name in members}

    def names(self) -> list[str]:
        return sorted(self._seen.keys() | self._members())

    def describe(self, name: str) -> pb.KnownAgent:
        if name not in self._seen:
            return pb.KnownAgent(name=name)
        session, since = self._seen[name]
        return pb.KnownAgent(
            name=name,
            connected=session.live,
            seconds=asyncio.get_running_loop().time() - since,
            address=session.address,
            abilities=sorted(session.abilities),
            has_model=self._publisher.has_given(session),
        )

    def _members(self) -> set[str]:
        return set(self._publisher.latest.taken) if self._publisher.latest else set()
