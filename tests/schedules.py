"""Seeded schedules of faults for the simulator. benchmarks/faults.py plays ten thousand of them."""

import itertools
from dataclasses import dataclass
from functools import partial
from random import Random

from tests import pooled
from walkfit.result import Result, result_of
from walkfit.simulator.world import World
from walkfit_coordinator.job import Attendance, Job
from walkfit_core.maths.topology import TOPOLOGIES
from walkfit_core.tables import as_table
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


def keep_hours(world, name, cycle, share, *, switched_off, ended=()):
    """Until something is in `ended`, the agent sleeps and is then awake for `share` of each cycle."""
    if not ended:
        device = world.devices[name]
        device.kill() if switched_off else device.freeze()
        world.at(cycle * (1 - share), (lambda: world.start_agent(name)) if switched_off else device.thaw)
        world.at(cycle, lambda: keep_hours(world, name, cycle, share, switched_off=switched_off, ended=ended))


def sleep(world, random, names):
    """Several agents keep their own hours. Some are switched off to sleep, and the others suspended."""
    cycle, share, ended = random.uniform(4, 40), random.uniform(0.3, 0.9), []
    sleepers = [
        (
            random.uniform(0, cycle),
            partial(keep_hours, world, name, cycle, share, switched_off=off, ended=ended),
        )
        for name in random.sample(names, random.randint(1, len(names)))
        for off in [random.random() < 0.5]
    ]
    return lambda: [world.at(*sleeper) for sleeper in sleepers], lambda: ended.append(True)


def play_asleep(loss, agents=200, share=0.2, cycle=600.0, *, switched_off=False, seed=0):
    """A fleet that is awake for `share` of each cycle, each agent at its own time, before the run too.

    Returns the result, its error, and the cycles from the coordinator's start to its end.
    """
    random = Random(seed)
    frames = pooled.generate([random.randint(20, 80) for _ in range(agents)], 9, loss, seed)
    job = Job(target="y", loss=loss, seed=seed)
    world = World(job, pooled.sources(frames), Attendance(agents, patience=2 * cycle))
    world.network.delay = (0.01, 0.05)

    def script(world):
        world.kill_coordinator()
        for name in world.devices:
            hours = partial(keep_hours, world, name, cycle, share, switched_off=switched_off)
            world.at(random.uniform(0, cycle), hours)
        world.at(cycle, world.start_coordinator)

    result = result_of(world.play(script))
    return result, pooled.error(result, frames, loss=loss), world.devices["site0"].now() / cycle - 1


def growth(world, random, names):
    """An agent's file grows, and the agent restarts."""
    name = random.choice(names)
    return lambda: (world.files[name].grow(), world.devices[name].kill()), lambda: world.start_agent(name)


def rewriting(world, random, names):
    """The same, but its earlier rows change too, and their number does not."""
    name = random.choice(names)
    return lambda: (world.files[name].roll(), world.devices[name].kill()), lambda: world.start_agent(name)


class File:
    """A window on a frame's rows. It remembers every window that was read."""

    def __init__(self, frame, rows):
        self.frame, self.start, self.stop, self.read = frame, 0, rows, []

    def grow(self):
        self.stop += 5

    def roll(self):
        self.start, self.stop = self.start + 5, self.stop + 5

    def __call__(self):
        self.read.append(self.start)
        return as_table(self.frame.iloc[self.start : self.stop])

    def named(self, rows):
        """The rows that a result may mean by the first `rows` of this file."""
        return [self.frame.iloc[start : start + rows] for start in sorted(set(self.read), reverse=True)]


FAULTS = [crash, freeze, bad_links, partition, coordinator_crash, corruption, sleep, sleep, growth, rewriting]

#: With no coordinator there is nobody to end the run, and endless corruption only runs into the hop limit.
MAY_LAST = [crash, freeze, bad_links, partition, sleep]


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
    frames = pooled.generate([random.randint(60, 140) for _ in range(count + 1)], 2, loss, seed)
    sources = {f"site{index}": File(frame, len(frame) - 20) for index, frame in enumerate(frames)}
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
    world.files = sources
    if random.random() < 0.35:
        unreachable = set(random.sample(names, random.choice([count // 3, count - 1, count])))
        setattr(world.network, random.choice(["hidden", "dial_only"]), unreachable)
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
    error = None
    if result.converged:
        choices = itertools.product(*(sources[name].named(result.sites[name].rows) for name in result.agents))
        error = min(pooled.error(result, included, loss=loss) for included in choices)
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


def model_error(model, frames):
    """Of a device's model, from the pooled fit of `frames`."""
    fitted = {"intercept": model.intercept, "coefficients": model.coefficients}
    return pooled.error(fitted, frames, loss=model.loss)
