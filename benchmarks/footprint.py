"""An agent's memory and CPU: when idle, over a million hops, and during a slow local solve."""

import time

import numpy as np
import psutil

import walkfit
from benchmarks import common
from tests import pooled
from tests.fleet import Service
from walkfit_coordinator.fleet import Fleet
from walkfit_core.maths.losses import Logistic
from walkfit_core.wire import timing

IDLE_SECONDS, HOPS, SOLVE_SECONDS = 20, 1_000_000, 10


def megabytes(agent: Service) -> float:
    return psutil.Process(agent.process.pid).memory_info().rss / 1e6


def idle(label: str, agent: Service) -> None:
    before = common.cpu_seconds([agent.process.pid])
    time.sleep(IDLE_SECONDS)
    share = (common.cpu_seconds([agent.process.pid]) - before) / IDLE_SECONDS
    print(f"idle, {label}: {megabytes(agent):.0f} MB, {share:.2%} of a core")


def walking() -> None:
    with common.scratch_fleet() as fleet:
        agents = common.start_agents(fleet, 2)
        assert fleet.coordinator(2, "--target", "y").result()["status"] == "converged"
        idle("between runs", agents[0])
        waiting = fleet.coordinator(3, "--target", "y")
        waiting.says("waiting for 1 of 3")
        idle("connected", agents[0])
        waiting.kill()
        common.leave_walking(fleet, 2, walks=2)
        for mark in (HOPS // 100, HOPS // 10, HOPS // 2, HOPS):
            while common.hops(agents) < mark:
                time.sleep(0.5)
            print(f"after {mark:,} hops: " + ", ".join(f"{megabytes(agent):.1f} MB" for agent in agents))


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

    longest, tick = 0, Fleet.tick

    def watch_silence(fleet: Fleet) -> None:
        nonlocal longest
        tick(fleet)
        longest = max([longest, *(session.silent_ticks for session in fleet.sessions.values())])

    Fleet.tick = watch_silence
    result = walkfit.fit(pooled.generate([200] * 3, loss="logistic"), loss=Slow())
    print(
        f"with one solve of {SOLVE_SECONDS} s: {result.status} in {result.seconds:.1f} s; "
        f"the longest silence was {longest} ticks, and a heartbeat is due every {timing.HEARTBEAT_TICKS}"
    )


if __name__ == "__main__":
    slow_solve()
    walking()
