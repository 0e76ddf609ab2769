"""An agent's memory and CPU: when idle, over a million hops, over 200 runs, and during a slow local solve."""

import time
from unittest import mock

import numpy as np
import psutil

import walkfit
from benchmarks import common
from tests import pooled
from tests.fleet import Service
from walkfit.fleets.remote import RemoteFleet
from walkfit_coordinator.fleet.sessions import Fleet
from walkfit_coordinator.job.job import Job, Quorum
from walkfit_core.maths.models.losses import Logistic
from walkfit_core.wire.protocol import timing
from walkfit_core.wire.tls.security import Security

IDLE_SECONDS, SOLVE_SECONDS = 20, 10


def megabytes(agent: Service) -> float:
    return psutil.Process(agent.process.pid).memory_info().rss / 1e6


def idle(label: str, agent: Service) -> None:
    before = common.cpu_seconds([agent.process.pid])
    time.sleep(IDLE_SECONDS)
    share = (common.cpu_seconds([agent.process.pid]) - before) / IDLE_SECONDS
    print(f"idle, {label}: {megabytes(agent):.0f} MB, {share:.2%} of a core")


def walking(hops: int = 1_000_000) -> None:
    with common.scratch_fleet() as fleet:
        agents = common.start_agents(fleet, 2)
        assert fleet.coordinator(2, "--target", "y").result()["status"] == "converged"
        idle("between runs", agents[0])
        waiting = fleet.coordinator(3, "--target", "y")
        waiting.says("waiting for 1 of 3")
        idle("connected", agents[0])
        waiting.kill()
        common.leave_walking(fleet, 2, walks=2)
        for mark in (hops // 100, hops // 10, hops // 2, hops):
            while common.hops(agents) < mark:
                time.sleep(0.5)
            print(f"after {mark:,} hops: " + ", ".join(f"{megabytes(agent):.1f} MB" for agent in agents))


def runs(count: int = 200, agents: int = 4) -> None:
    """Each run has a new coordinator and another graph. The figures are the greatest among the agents."""
    with common.scratch_fleet() as fleet:
        processes = [psutil.Process(agent.process.pid) for agent in common.start_agents(fleet, agents)]
        remote = RemoteFleet(Quorum(agents), fleet.coordinator_address, Security())
        common.row("after run", "sockets", "descriptors", "threads", "MB")
        for run in range(1, count + 1):
            outcome = remote.conduct(Job(target="y", topology="tree", seed=run), None, None)
            assert outcome.status == "converged", outcome.reason
            if run in (1, count // 20, count // 4, count // 2, count):
                time.sleep(2)  # for the links to close
                held = [
                    (len(each.net_connections()), each.num_fds(), each.num_threads(), each.memory_info().rss)
                    for each in processes
                ]
                *counts, memory = map(max, zip(*held, strict=True))
                common.row(run, *counts, f"{memory / 1e6:.1f}")


def slow_solve() -> None:
    class Slow(Logistic):
        name = "slow"
        calls = 0

        def slope(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
            self.calls += 1
            until = time.monotonic() + SOLVE_SECONDS * (self.calls == 15)
            while time.monotonic() < until:  # holding the interpreter, as the worst of losses would
                pass
            return super().slope(eta, y)

    longest, tick = 0, Fleet._tick

    def watch_silence(fleet: Fleet) -> None:
        nonlocal longest
        tick(fleet)
        longest = max([longest, *(session.silent_ticks for session in fleet.sessions.values())])

    with mock.patch.object(Fleet, "_tick", watch_silence):
        result = walkfit.fit(pooled.generate([200] * 3, loss="logistic"), loss=Slow())
    print(
        f"with one solve of {SOLVE_SECONDS} s: {result.status} in {result.seconds:.1f} s; "
        f"the longest silence was {longest} ticks, and a heartbeat is due every {timing.HEARTBEAT_TICKS}"
    )


if __name__ == "__main__":
    common.run_parts(walking, runs, slow_solve)
