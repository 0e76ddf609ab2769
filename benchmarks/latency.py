"""How the number of walks sets the time: 50 gRPC agents, with every message held back by 10 ms.

The delay is added where a message enters a stream, between agents and to and from the coordinator alike.
"""

import asyncio
import multiprocessing
import statistics

from tests.fleet import free_address
from walkfit import background, sites
from walkfit.fleets import worker
from walkfit.fleets.remote import RemoteFleet
from walkfit_agent.service import Settings
from walkfit_coordinator.job import Attendance, Job
from walkfit_core.wire.security import Security
from walkfit_core.wire.streams import Stream

AGENTS, DELAY, SEEDS = 50, 0.01, 3


def delay_streams() -> None:
    send = Stream.send
    Stream.send = lambda stream, message: asyncio.get_running_loop().call_later(DELAY, send, stream, message)


def host(address: str, half: int) -> None:
    delay_streams()
    sources = list(sites.generated("least-squares", AGENTS, seed=0).items())
    background.run(worker.host([(Settings(name, address), source) for name, source in sources[half::2]]))


def main() -> None:
    delay_streams()
    fleet = RemoteFleet(Attendance(AGENTS), free_address(), Security())
    spawn = multiprocessing.get_context("spawn")
    hosts = [spawn.Process(target=host, args=(fleet.listen, half), daemon=True) for half in range(2)]
    for process in hosts:
        process.start()
    seconds = {}
    for walks in (1, 5, 10, None, 25, 35, 50):
        jobs = [
            Job(target="y", intercept=False, density=0.3, walks=walks, seed=seed) for seed in range(SEEDS)
        ]
        outcomes = [fleet.conduct(job, None, None) for job in jobs]
        assert all(outcome.status == "converged" for outcome in outcomes)
        seconds[walks] = statistics.median(outcome.seconds for outcome in outcomes)
        passes = statistics.median(outcome.hops for outcome in outcomes) / AGENTS
        label = walks or f"{outcomes[0].walks} (default)"
        print(f"M={label}: {seconds[walks]:.2f} s, {passes:.0f} hops an agent")
    print(f"ten walks are {seconds[1] / seconds[10]:.1f} times as fast as one")
    print(f"the default takes {seconds[None] / min(seconds.values()):.2f} times the best")
    for process in hosts:
        process.kill()


if __name__ == "__main__":
    main()
