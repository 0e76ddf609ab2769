"""Real agents that take turns, in two shifts, under a coordinator in this process."""

import re
import signal

from walkfit.fleets.remote import RemoteFleet
from walkfit.result import result_of
from walkfit_coordinator.job.job import Job, Quorum
from walkfit_core.wire.tls.security import Security


def conduct(fleet, quorum, watch=None, **job):
    remote = RemoteFleet(quorum, fleet.coordinator_address, Security())
    return result_of(remote.conduct(Job(target="y", timeout=200, **job), None, watch))


class Turns:
    """A turn ends when its agents have joined, and the run waits for none but the others."""

    def __init__(self, fleet, names, start, *, frozen=False):
        """`start` gives a name's process. That is killed at the end of each turn, unless it is `frozen`."""
        self.count = 0
        self.most_connected = 0
        self._fleet = fleet
        self._names = list(names)
        self._start = start
        self._frozen = frozen
        self._agents = {}

    def conduct(self, **job):
        self._begin()
        return conduct(self._fleet, Quorum(len(self._names), patience=200), self._watch, **job)

    @property
    def _shift(self):
        return self._names[self.count % 2 :: 2]

    def _begin(self):
        for name in self._shift:
            if self._frozen and name in self._agents:
                self._agents[name].process.send_signal(signal.SIGCONT)
            else:
                self._agents[name] = self._start(name)

    def _watch(self, progress):
        self.most_connected = max(self.most_connected, progress.connected)
        agents, awaited = (
            [self._agents[name] for name in self._shift],
            re.findall(r"\w+", progress.waiting_for),
        )
        if not awaited or set(awaited) & set(self._shift) or not all("Joined run" in a.log for a in agents):
            return
        if self.count == 1 and progress.connected > len(agents):
            return  # so that one sleep outlasts its connections, while the others need not
        for agent in agents:
            agent.process.send_signal(signal.SIGSTOP) if self._frozen else agent.kill()
        self.count += 1
        self._begin()
