"""Large fleets: real gRPC agents, the coordinator that holds them, and simulated agents that drop out."""

import resource
import time
from random import Random

import psutil

from benchmarks.common import cpu_seconds, row, run_parts, scratch_fleet, timed_fit
from tests import pooled
from walkfit import sites
from walkfit.background import Background
from walkfit.fleets import worker
from walkfit.result import result_of
from walkfit.simulator.world import World
from walkfit_agent.transport.service import Settings
from walkfit_coordinator.job.job import Job, Quorum


def real(*sizes: int) -> None:
    """The paper's least squares. The time and the memory are those of the whole command."""
    row("gRPC agents", "seconds", "solve", "MB", "hops per agent", "ms per hop")
    for agents in sizes or (20, 200, 1000):
        run = timed_fit("--synthetic", "least-squares", "--agents", agents, watch_memory=True)
        solve, hops = run.result["seconds"], run.result["hops"]
        cells = f"{run.peak_bytes / 1e6:.0f}", f"{hops / agents:.0f}", f"{solve / hops * 1e3:.2f}"
        row(agents, f"{run.seconds:.1f}", f"{solve:.1f}", *cells)


def idle(agents: int = 1000, seconds: int = 30) -> None:
    """What connected agents cost a coordinator while it waits for one more."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with scratch_fleet() as fleet:
        coordinator = fleet.coordinator(agents + 1, "--target", "y", "--patience", 3600)
        address, process = coordinator.address, psutil.Process(coordinator.process.pid)
        empty = process.memory_info().rss
        sources = sites.generated("least-squares", agents, seed=0)
        hosted = Background(worker.host([(Settings(name, address), sources[name]) for name in sources]))
        coordinator.says(f"waiting for 1 of {agents + 1}")
        before = cpu_seconds([process.pid])
        time.sleep(seconds)
        share = (cpu_seconds([process.pid]) - before) / seconds
        row("idle coordinator", "of a core", "kB per agent")
        row(f"{agents} agents", f"{share:.1%}", f"{(process.memory_info().rss - empty) / agents / 1e3:.0f}")
        hosted.stop()


def churn(agents: int = 10_000) -> None:
    """Logistic loss on links of 20 to 30 ms. Each minute 1% of the agents drop out, for 45 to 75 s.

    Half of those are switched off, and the others fall silent with their connections open.
    """
    random, frames = Random(0), pooled.generate([20] * agents, 9, "logistic")
    world = World(Job(target="y", loss="logistic"), pooled.sources(frames), Quorum(agents, patience=300))
    world.network.delay = (0.02, 0.03)
    away, outages = set(), 0

    def drop_one() -> None:
        nonlocal outages
        world.at(random.expovariate(0.01 * agents / 60), drop_one)
        if (name := f"site{random.randrange(agents)}") in away:
            return
        away.add(name)
        outages += 1
        device, seconds = world.devices[name], random.uniform(45, 75)
        world.at(seconds, away.remove, name)
        if outages % 2:
            device.kill()
            world.at(seconds, world.start_agent, name)
        else:
            device.freeze()
            world.at(seconds, device.thaw)

    def script(world: World) -> None:
        """The run begins once as many agents are returning as are leaving."""
        world.kill_coordinator()
        drop_one()
        world.at(75, world.start_coordinator)

    started = time.process_time()
    result = result_of(world.play(script))
    seconds, minutes = time.process_time() - started, (world.devices["site0"].now() - 75) / 60
    assert result.converged, result.reason
    error = pooled.error(result, frames, loss="logistic")
    row("simulated agents", "minutes", "outages", "direct steps", "hops", "error", "CPU seconds")
    cells = outages, result.direct_steps, result.hops, f"{error:.0e}", f"{seconds:.0f}"
    row(len(result.agents), f"{minutes:.1f}", *cells)


if __name__ == "__main__":
    run_parts(real, idle, churn)
