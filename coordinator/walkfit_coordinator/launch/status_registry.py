"""The status of each agent that a leader knows: those of the latest run, and those seen since."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable, Mapping

from walkfit_coordinator.fleet.sessions import Fleet, Listener, Session
from walkfit_coordinator.job.outcome import Outcome
from walkfit_coordinator.launch.publisher import Publisher
from walkfit_coordinator.records.event_log import EventLog
from walkfit_core import limits
from walkfit_core.wire import jobs_pb2 as pb
from walkfit_core.wire.tls.security import COORDINATOR

#: The collector is sent the status at least this often, so that it can tell when the leader is gone.
_REPEAT_SECONDS = 30.0

#: The status is examined for changes once a second. A larger fleet waits one second per this many agents.
_AGENTS_PER_SECOND = 200


class StatusRegistry(Listener):
    """The registry of the agents' status, which `walkfit agents` and the dashboard show."""

    def __init__(self, fleet: Fleet, publisher: Publisher, clock: Callable[[], float]) -> None:
        """`clock` is the leader's, so a model's age is known only if this leader fitted the model."""
        self._fleet, self._publisher, self._clock = fleet, publisher, clock
        #: By name, the latest session and when it began or ended. The oldest news comes first.
        self._seen: dict[str, tuple[Session, float]] = {}
        #: By agent, the problems that the latest run found with it.
        self._problems: dict[str, list[str]] = {}
        #: The log that carries the status, and the newest run's log, which takes over once it is not held.
        self._events: EventLog | None = None
        self._latest_events: EventLog | None = None
        self._leader = COORDINATOR
        #: What the collector was last sent, without its ages, and when that was examined and sent.
        self._sent = pb.AgentList()
        self._examined_at = self._sent_at = -math.inf
        fleet.listeners.append(self)

    def on_session(self, session: Session, cause: str) -> None:
        self._seen.pop(session.name, None)
        self._seen[session.name] = session, _now()
        if len(self._seen) > limits.MAX_AGENTS:
            del self._seen[next(name for name, (held, _) in self._seen.items() if not held.live)]

    def report_through(self, events: EventLog, leader: str) -> None:
        """Send the status to the collector through this event log, as soon as its events are not held."""
        self._latest_events, self._leader, self._sent_at = events, leader, -math.inf

    def on_run_ended(self, outcome: Outcome, warnings: Mapping[str, list[str]]) -> None:
        """Record the agents that the run left out, and its `warnings` by site.

        If the run has made a model, forget the disconnected agents that are neither in it nor have a problem.
        """
        self._problems = {**warnings, **{name: [reason] for name, reason in outcome.absent.items()}}
        if outcome.status == "converged":
            known = self._in_latest_run()
            self._seen = {name: seen for name, seen in self._seen.items() if seen[0].live or name in known}

    def on_tick(self) -> None:
        if _now() - self._examined_at >= max(1, len(self._seen) / _AGENTS_PER_SECOND):
            self.tell_collector()

    def tell_collector(self) -> None:
        """Send the status, if it has changed or is due again."""
        if self._latest_events and not self._latest_events.is_held:
            self._events = self._latest_events
        if self._events is None or not self._events.has_sinks:
            return
        self._examined_at = _now()
        agents = self.agents()
        ageless = pb.AgentList(agents=agents.agents)
        for agent in ageless.agents:
            agent.ClearField("seconds")
            agent.ClearField("model_age")
        if ageless != self._sent or _now() - self._sent_at >= _REPEAT_SECONDS:
            self._sent, self._sent_at = ageless, _now()
            self._events.agents(agents)

    def names(self) -> list[str]:
        return sorted(self._seen.keys() | self._in_latest_run())

    def agents(self) -> pb.AgentList:
        return pb.AgentList(agents=map(self._describe, self.names()))

    def _describe(self, name: str) -> pb.KnownAgent:
        problems = self._problems.get(name, [])
        if name not in self._seen:
            return pb.KnownAgent(name=name, problems=problems)
        session, since = self._seen[name]
        agent = pb.KnownAgent(
            name=name,
            connected=session.live,
            seconds=_now() - since,
            address=session.address,
            abilities=sorted(session.abilities),
            has_model=self._publisher.has_latest(session),
            certificate_expires=session.certificate_expires,
        )
        if (status := session.status) is not None:
            problems = [status.data_problem, *problems, status.holding.problem]
            agent.holding.MergeFromString(status.holding.SerializeToString())
            origin = status.holding.provenance
            if origin.leader == self._leader and (age := self._clock() - origin.fitted) >= 0:
                agent.model_age = age
        of_identity = (self._fleet.expiries.reason(name), self._fleet.name_clash(session))
        agent.problems.extend(filter(None, dict.fromkeys([*problems, *of_identity])))
        return agent

    def _in_latest_run(self) -> set[str]:
        """Return the members of the latest model, and the agents that the latest run went without."""
        latest = self._publisher.latest
        return {*(latest.taken if latest else ()), *self._problems}


def _now() -> float:
    return asyncio.get_running_loop().time()
