"""Seeded schedules of faults for the simulator. benchmarks/faults.py plays ten thousand of them."""

import itertools
from dataclasses import dataclass
from functools import partial
from random import Random

from tests import pooled
from walkfit.result import result_of
from walkfit.simulator.world import World
from walkfit_coordinator.job.job import Job, Quorum
from walkfit_coordinator.job.outcome import model_of
from walkfit_core.maths.topology import TOPOLOGIES
from walkfit_core.tables import as_table
from walkfit_core.wire.tls.security import COORDINATOR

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
    world = World(job, pooled.sources(frames), Quorum(agents, patience=2 * cycle))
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
        self._held = None, None

    def grow(self):
        self.stop += 5

    def roll(self):
        self.start, self.stop = self.start + 5, self.stop + 5

    def now(self):
        return self.frame.iloc[self.start : self.stop]

    def __call__(self):
        self.read.append(self.start)
        window = (id(self.frame), self.start, self.stop)
        if self._held[0] != window:
            self._held = window, as_table(self.now())
        return self._held[1]


def abdication(world, random, names):
    """The coordinator dies, and stays dead if every agent has a charter with a deputy that can be dialled."""
    covered = []

    def die():
        charters = [world.charters[name].charter for name in names]
        deputies = [[each.name for each in charter.deputies] for charter in charters]
        covered.append(all(any(map(world.network.can_be_dialled, each)) for each in deputies))
        world.kill_coordinator()

    return die, lambda: covered[0] or world.start_coordinator()


def regicide(world, random, names):
    """Whichever deputies lead some seconds from now are killed."""
    victims, ended = [], []

    def strike():
        if not ended:
            victims.extend(name for name, device in world.devices.items() if device.deputy)
            for name in victims:
                world.devices[name].kill()

    def end():
        ended.append(True)
        for name in victims:
            world.start_agent(name)

    return lambda: world.at(random.uniform(0, 8), strike), end


FAULTS = [crash, freeze, bad_links, partition, coordinator_crash, corruption, sleep, sleep, growth, rewriting]

#: With no coordinator there is nobody to end the run, and endless corruption only runs into the hop limit.
MAY_LAST = [crash, freeze, bad_links, partition, sleep]


@dataclass
class Played:
    #: How the coordinator's last run ended, if it lived to see one end.
    status: str | None
    #: The faults that began before the end, and who led a run.
    struck: list[str]
    leaders: set[str]
    #: Whether two deputies, or a deputy and the coordinator, ever led at once.
    rivals: bool
    faults_end: bool
    #: The greatest, over every converged result and every model that a device took.
    error: float
    complaint: str | None
    #: Whether it ended with no model, for a reason that its faults allow.
    excused: bool = False


def model_error(model, frames):
    """Of a device's model, from the pooled fit of `frames`."""
    fitted = {"intercept": model.intercept, "coefficients": model.coefficients}
    return pooled.error(fitted, frames, loss=model.loss)


class Schedule:
    """A fleet, a job and some faults, all drawn from one seed."""

    SIZES, PRIVATE = (3, 3, 4, 4, 5, 6, 8), False

    #: The share of jobs that have deputies and hand out their model, and of those that are followed.
    STANDING, FOLLOWED = 0.6, 0.2

    FILE, SERVES = File, False

    def __init__(self, seed):
        random = self.random = Random(seed)
        count, loss = random.choice(self.SIZES), random.choice(["squared", "logistic", "poisson"])
        frames = pooled.generate([random.randint(60, 140) for _ in range(count + 1)], 2, loss, seed)
        self.files = {f"site{index}": self.FILE(frame, len(frame) - 20) for index, frame in enumerate(frames)}
        *self.names, self.latecomer = self.files
        algorithm = random.choice(["ipw-admm"] * 14 + ["pw-admm", "w-admm"] * 2 + ["d-admm", "coca"])
        job = Job(
            target="y",
            loss=loss,
            algorithm=algorithm,
            walks=random.randint(1, count) if "pw" in algorithm else None,
            topology=random.choice(list(TOPOLOGIES)),
            private=self.PRIVATE,
            seed=seed,
        )
        if self.PRIVATE and seed % 3:  # most private jobs have the default, which passes no tokens
            job = Job(target="y", loss=loss, private=True, seed=seed)
        self.faults_end = random.random() < 0.75
        self.standing = random.random() < self.STANDING
        self.followed = self.standing and self.faults_end and random.random() < self.FOLLOWED
        self.min_agents = random.choice([None, 2])
        world = self.world = World(
            job,
            {name: self.files[name] for name in self.names},
            Quorum(count, patience=120, min_agents=self.min_agents),
            durable=True,
            follow=3 if self.followed else None,
            takeover=random.choice([2, 5]) if self.standing else None,
            serves=self.SERVES,
        )
        world.network.delay, world.files = DELAY, self.files
        world.stateful = set(self.files) if self.standing else set()
        if random.random() < 0.35:
            unreachable = set(random.sample(self.names, random.choice([count // 3, count - 1, count])))
            setattr(world.network, random.choice(["hidden", "dial_only"]), unreachable)
        self.struck, self.leaders, self.rivals, self.calm_at = [], set(), False, 0
        self.outcome, self.errors, self.complaints, self.own_rows = None, {}, [], {}
        self._compared = {}
        world.on_fit, world.on_model = self._on_fit, self._on_model
        world.sinks.append(self._on_event)

    def play(self):
        self.world.play_until(self._is_over, self._script)
        status = self.outcome and self.outcome.status
        if self.faults_end and not self._has_converged() and not self._is_excused():
            self.complaints.append(
                f"its faults ended, yet it is {status}: {self.outcome and self.outcome.reason}"
            )
        return self._played(status)

    def _played(self, status):
        error, complaint = max(self.errors.values(), default=0), next(iter(self.complaints), None)
        excused = status != "converged" and self._is_excused() and not self._has_converged()
        return Played(
            status, self.struck, self.leaders, self.rivals, self.faults_end, error, complaint, excused
        )

    def _script(self, world):
        random = self.random
        faults = [random.choice(FAULTS) for _ in range(random.randint(1, 4))]
        if self.standing:
            faults[1:] += random.choice([[], [abdication], [abdication, regicide], [abdication, partition]])
        for index, fault in enumerate(faults):
            lasts = index == 0 and not self.faults_end
            fault = random.choice(MAY_LAST) if lasts else fault
            begin, end = fault(world, random, self.names)
            start = random.uniform(0, 12)
            world.at(start, begin)
            world.at(start, self.struck.append, fault.__name__)
            if not lasts:
                stop = start + random.choice([0.1, 2, 10, 40]) * random.uniform(0.5, 1)
                world.at(stop, end)
                self.calm_at = max(self.calm_at, stop)
        self.joins_after = random.uniform(0, 10) if random.random() < 0.2 else None

    def _is_over(self):
        world = self.world
        now, leading = world.devices["site0"].now(), sum(bool(each.deputy) for each in world.devices.values())
        self.rivals |= leading + bool(world.fleet) > 1
        if not self.standing and self.outcome:
            return True
        if self.standing and now > self.calm_at and (self._has_converged() or self._is_excused()):
            return True
        # Deputies wait for a missing member for ever, so only a coordinator has to end by itself.
        if self.standing and not self.faults_end and now > self.calm_at and not world.fleet:
            return self.outcome or now > 400
        if now > HANG_SECONDS:
            self.complaints.append(f"hangs after {self.struck}")
        return now > HANG_SECONDS or (self.outcome and not self.faults_end)

    def _has_converged(self):
        """For everyone. In a followed job, on the rows that they have now."""
        if not self.standing:
            return self.outcome.status == "converged" and set(self.names) <= set(self.outcome.agents)
        models = [self.world.devices[name].control.held.model for name in self.names]
        if not all(model and set(self.names) <= set(model.sites) for model in models):
            return False
        return not self.followed or all(self._error(model, current=True) <= 1e-6 for model in models)

    def _is_excused(self):
        """Whether the job may fail though its faults have ended."""
        return False

    def _on_event(self, batch):
        self.leaders |= {event.started.leader for event in batch.events if event.HasField("started")}
        # Any sooner, and it could rightly be taken for one of the expected agents.
        if self.joins_after is not None and batch.events[0].HasField("epoch"):
            self.world.at(
                self.joins_after, self.world.start_agent, self.latecomer, self.files[self.latecomer]
            )
            self.joins_after = None

    def _on_fit(self, outcome):
        self.outcome = outcome
        if outcome.status == "converged":
            self._check(model_of(outcome, with_sites=True))
        elif not outcome.reason:
            self.complaints.append("gave no reason")

    def _on_model(self, name, model):
        self._check(model)
        if model.sites[name] < self.own_rows.get(name, 0):
            self.complaints.append(f"an older model replaced a newer at {name}")
        self.own_rows[name] = model.sites[name]

    def _check(self, model):
        key = (model.intercept, *model.sites.items())
        if key not in self.errors:
            self.errors[key] = self._error(model)
        if not self.errors[key] <= 1e-6:
            self.complaints.append(f"a model is {self.errors[key]:.1e} from the pooled fit")

    def _error(self, model, *, current=False):
        files = [(self.files[name], rows) for name, rows in model.sites.items()]
        if current and any(file.stop - file.start != rows for file, rows in files):
            return 1.0
        choices = [[file.start] if current else sorted(set(file.read), reverse=True) for file, _ in files]
        errors = (self._error_on(model, starts) for starts in itertools.product(*choices))
        return next((error for error in errors if error <= 1e-6), 1.0)

    def _error_on(self, model, starts):
        """If each site's rows in the model begin at these rows of its frame."""
        key = (model.intercept, *model.coefficients.values(), *model.sites.items(), starts)
        if key not in self._compared:
            sites = zip(model.sites.items(), starts, strict=True)
            frames = [self.files[name].frame.iloc[start : start + rows] for (name, rows), start in sites]
            self._compared[key] = model_error(model, frames)
        return self._compared[key]


def play(seed):
    return Schedule(seed).play()
