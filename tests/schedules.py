"""Seeded schedules of faults for the simulator. benchmarks/faults.py plays a thousand of them."""

from dataclasses import dataclass
from random import Random

from tests import pooled
from walkfit.result import Result, result_of
from walkfit.simulator.world import World
from walkfit_coordinator.job import Attendance, Job
from walkfit_core.maths.topology import TOPOLOGIES
from walkfit_core.wire.security import COORDINATOR

#: Slow links, so that a run lasts some tens of seconds and the faults land inside it.
DELAY = (0.05, 0.3)
HANG_SECONDS = 7200


def crash(world, random, names):
    name = random.choice(names)
    return lambda: world.devices[name].kill(), lambda: world.start_agent(name)


def freeze(world, random, names):
    name = random.choice(names)
    return lambda: world.devices[name].freeze(), lambda: [
        d.thaw() for d in world.devices.values() if d.name == name
    ]


def bad_links(world, random, names):
    def set_chances(*chances):
        world.network.loss, world.network.duplication, world.network.late = chances

    return lambda: set_chances(*(random.uniform(0, 0.6) for _ in range(3))), lambda: set_chances(0, 0, 0)


def partition(world, random, names):
    side = random.sample(names, random.randint(1, len(names) - 1))
    rest = [name for name in names if name not in side] + [COORDINATOR] * random.randint(0, 1)
    cuts = {frozenset((one, other)) for one in side for other in rest}
    return lambda: world.network.cuts.update(cuts), lambda: world.network.cuts.difference_update(cuts)


def coordinator_crash(world, random, names):
    return world.kill_coordinator, world.start_coordinator


def corruption(world, random, names):
    """Tokens restart from zero with nobody the wiser, which is what makes agents agree on a wrong point."""

    def corrupt(sender, recipient, frame):
        if frame.HasField("token") and random.random() < 0.05:
            frame.token.value[:] = [0.0] * len(frame.token.value)

    return lambda: setattr(world, "on_frame", corrupt), lambda: setattr(
        world, "on_frame", lambda *frame: None
    )


FAULTS = [crash, freeze, bad_links, partition, coordinator_crash, corruption]

#: With no coordinator there is nobody to end the run, and endless corruption only runs into the hop limit.
MAY_LAST = [crash, freeze, bad_links, partition]


@dataclass
class Played:
    result: Result
    #: The faults that began before the run ended.
    struck: list[str]
    faults_end: bool
    #: From the pooled fit of the agents that the result names. None unless it converged.
    error: float | None
    everyone: list[str]


def play(seed):
    random = Random(seed)
    count, loss = random.randint(3, 8), random.choice(["squared", "logistic", "poisson"])
    frames = pooled.generate([random.randint(40, 120) for _ in range(count + 1)], 2, loss, seed)
    sources = pooled.sources(frames)
    *names, latecomer = sources
    algorithm = random.choice(["ipw-admm"] * 6 + ["pw-admm", "w-admm", "d-admm", "coca"])
    job = Job(
        target="y",
        loss=loss,
        algorithm=algorithm,
        walks=random.randint(1, count) if "pw" in algorithm else None,
        topology=random.choice(list(TOPOLOGIES)),
        seed=seed,
    )
    faults_end = random.random() < 0.75
    attendance = Attendance(count, patience=120, min_agents=random.choice([None, 2]))
    world = World(job, {name: sources[name] for name in names}, attendance, durable=True)
    world.network.delay = DELAY
    if random.random() < 0.2:
        world.network.hidden = set(random.sample(names, count // 3))
    struck = []

    def hang():
        raise AssertionError(f"schedule {seed} hangs after {struck}")

    def script(world):
        for index in range(random.randint(1, 4)):
            lasts = index == 0 and not faults_end
            fault = random.choice(MAY_LAST if lasts else FAULTS)
            begin, end = fault(world, random, names)
            start = random.uniform(0, 12)
            world.at(start, begin)
            world.at(start, struck.append, fault.__name__)
            if not lasts:
                world.at(start + random.choice([0.1, 2, 10, 40]) * random.uniform(0.5, 1), end)
        if random.random() < 0.2:
            world.at(random.uniform(0, 12), world.start_agent, latecomer, sources[latecomer])
        world.at(HANG_SECONDS, hang)

    result = result_of(world.play(script))
    included = [frame for name, frame in zip(sources, frames, strict=True) if name in result.agents]
    error = pooled.error(result, included, loss=loss) if result.converged else None
    return Played(result, struck, faults_end, error, names)


def complaint(played):
    """What is wrong with how a schedule ended, or None."""
    result = played.result
    if result.converged and not played.error <= 1e-6:
        return f"converged {played.error:.1e} from the pooled fit"
    if not result.converged and not result.reason:
        return "gave no reason"
    if played.faults_end and not (result.converged and set(played.everyone) <= set(result.agents)):
        return f"its faults ended, yet it is {result.status} on {result.agents}: {result.reason}"
    return None
