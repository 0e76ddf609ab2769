"""Schedules of faults in the devices themselves, on top of the usual ones, under a coordinator that serves.

Data goes bad and is mended, state folders are stale or foreign, clocks are wrong, and agents are dropped.
Throughout, the status that the coordinator would show is compared with the file that each device really has.
"""

import json
import tempfile
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from random import Random

from tests.schedules import File, Schedule
from walkfit_agent.control.held_model import Copy
from walkfit_agent.failover.delegation_store import DelegationStore
from walkfit_core.errors import DataError, InputError
from walkfit_core.model import Model, digest_of
from walkfit_core.tables import Feature, Layout, as_table
from walkfit_core.wire.tls.security import COORDINATOR

#: News of a model takes a heartbeat and a slow link to arrive. A status that is untrue for longer is a fault.
LAG_SECONDS = 5

YEAR = 3e7

BENCH_MODEL = Model(Layout("other", (Feature("x0"),)), "squared", 1.0, {"x0": 2.0}, {}, "converged", 9)


@lru_cache(64)
def identify(content):
    """The digest of the model in a file, and the run that made it."""
    with suppress(InputError):
        return digest_of(Model.parse(content)), json.loads(content).get("run", "")
    return "", ""


class SpoilableFile(File):
    damage = None

    def __call__(self):
        match self.damage:
            case "gone":
                raise DataError("The file does not exist.")
            case "cell":
                return as_table(self.now().assign(x1=["ERR", *self.now()["x1"][1:]]))
            case "column":
                return as_table(self.now().assign(extra=self.now()["x0"] ** 2))
        return super().__call__()


def bad_data(schedule, random, name):
    """The agent may restart, and so read its file in the middle of a run. It is mended with no restart."""
    file, damage = schedule.files[name], random.choice(["gone", "cell", "column"])

    def spoil():
        file.damage = damage
        schedule.spoiled.add(name)
        if random.random() < 0.6:
            schedule.restart(name)

    return spoil, lambda: setattr(file, "damage", None)


def stale_state(schedule, random, name):
    """The device's state is backed up, and later restored."""
    world, backup = schedule.world, []

    def back_up():
        path = world.model_folder / name
        backup.extend([path.read_text() if path.exists() else "", world.charters[name].grant])

    return back_up, lambda: schedule.replace_state(name, *backup)


def foreign_state(schedule, random, name):
    """It gets a model from a test bench, made at any time and by any release, or from another device."""
    other = schedule.world.model_folder / random.choice(schedule.names)
    model = replace(BENCH_MODEL, sites=dict.fromkeys(schedule.names, 3))
    taken = int((1.8e9 + random.choice([-YEAR, YEAR])) * 1e6)
    made = random.choice([Copy(model, taken), Copy(model, taken, name, "bench", COORDINATOR, 1.9e9), None])
    running = random.random() < 0.3

    def replace_state():
        text = made.dump() if made else other.read_text() if other.exists() else ""
        schedule.replace_state(name, text, None, restart=not running)

    return lambda: None, replace_state


def wrong_clock(schedule, random, name):
    """A clock jumps at a restart, and may be put right later."""
    name, error = random.choice([name, name, COORDINATOR]), random.choice([-50, -1, 1, 10]) * YEAR
    errors, lasts = schedule.world.clock_errors, random.random() < 0.5

    def jump():
        errors[name] = error
        schedule.restart(name)

    return jump, lambda: lasts or errors.pop(name, None)


def drop(schedule, random, name):
    """The operator drops the agent from the job, and later takes it back."""
    world = schedule.world

    def leave_out(*names):
        schedule.spoiled.update(names)
        world._submission = world._submission.leaving_out(names, len(schedule.names))
        if world.launch:
            world.launch.amend(world._submission)

    return lambda: leave_out(name), leave_out


FAULTS = [bad_data, bad_data, drop, stale_state, foreign_state, wrong_clock]


class DeviceSchedule(Schedule):
    FILE, STANDING, FOLLOWED, SERVES = SpoilableFile, 1.0, 0.6, True

    def __init__(self, seed):
        super().__init__(seed)
        self.spoiled, self.refused, self._digests = set(), False, {}
        self._device_random, self._untrue_since, self._over_at = Random(f"devices {seed}"), {}, None

    def play(self):
        with tempfile.TemporaryDirectory() as folder:
            self.world.model_folder = Path(folder)
            try:
                return super().play()
            except InputError as error:
                if not self._may_be_refused():
                    self.complaints.append(f"bad data at {sorted(self.spoiled)} ended the job: {error}")
                return self._played("bad-input")

    def restart(self, name):
        """Whatever another fault has stopped stays so."""
        if name == COORDINATOR:
            if self.world.fleet:
                self.world.start_coordinator()
        elif self.world.devices[name].alive:
            self.world.start_agent(name)

    def replace_state(self, name, model_text, grant, *, restart=True):
        (self.world.model_folder / name).write_text(model_text)
        self.own_rows.pop(name, None)
        if restart:
            self.world.charters[name] = DelegationStore()
            if grant:
                self.world.charters[name].keep(grant)
            self.restart(name)

    def _script(self, world):
        super()._script(world)
        random = self._device_random
        for fault in random.choices(FAULTS, k=random.randint(1, 3)):
            begin, end = fault(self, random, random.choice(self.names))
            start = random.uniform(0, random.choice([12, 60]))
            stop = start + random.choice([0.1, 5, 40]) * random.uniform(0.5, 1)
            world.at(start, begin)
            world.at(start, self.struck.append, fault.__name__)
            world.at(stop, end)
            self.calm_at = max(self.calm_at, stop + LAG_SECONDS)
        # There is a status only while there is a coordinator, so one that left the job to deputies returns.
        world.at(self.calm_at, lambda: world.fleet or world.start_coordinator())

    def _is_over(self):
        now = self.world.devices["site0"].now()
        self._check_status(now)
        if self._over_at is None and now > self.calm_at and super()._is_over():
            self._over_at = now
        # A status that is untrue at the end must be given the time to count as a fault.
        return self._over_at is not None and not self._untrue_since and super()._is_over()

    def _check_status(self, now):
        world, untrue = self.world, {}
        context = world.context
        if (latest := context.publisher.latest) and latest.run not in self._digests:
            self._digests[latest.run] = digest_of(latest.model)
        for agent in context.registry.agents().agents if world.fleet else ():
            if agent.connected and world.fleet.sessions[agent.name].awake:
                held = self._on_disk(agent.name)
                truth = held, bool(latest) and held[0] == self._digests[latest.run]
                if ((agent.holding.digest, agent.holding.provenance.run), agent.has_model) != truth:
                    untrue[agent.name, held] = self._untrue_since.get((agent.name, held), now)
        for (name, _), since in list(untrue.items()):
            if now - since > LAG_SECONDS:
                self.complaints.append(f"{name} holds another model than its status reports")
                untrue = {}
        self._untrue_since = untrue

    def _on_disk(self, name):
        path = self.world.model_folder / name
        return identify(path.read_bytes() if path.exists() else b"")

    def _has_converged(self):
        """Only a followed job takes back a device whose data was bad."""
        wanted = set(self.names) - (set() if self.followed else self.spoiled)
        models = [self.world.devices[name].control.held.model for name in wanted]
        if not all(model and model.layout.target == "y" and wanted <= set(model.sites) for model in models):
            return False
        return not self.followed or all(self._error(model, current=True) <= 1e-6 for model in models)

    def _is_excused(self):
        goes_on = self.followed and (self.outcome is None or self.world.context.publisher.latest)
        return self.refused and not goes_on and self._may_be_refused()

    def _may_be_refused(self):
        """Whether the bad data may end the job: it allows no smaller fleet, or no majority is sound."""
        # An agent that a lasting fault keeps away cannot be part of a majority.
        fleet = self.world.fleet
        present = fleet.sessions.keys() & self.names if fleet and not self.faults_end else set(self.names)
        sound = len(present - self.spoiled)
        return bool(self.spoiled) and (self.min_agents is None or sound <= len(self.spoiled))

    def _on_event(self, batch):
        super()._on_event(batch)
        self.refused |= any(event.finished.status == "failed" for event in batch.events)

    def _check(self, model):
        if "extra" not in model.coefficients:  # which it has only if most of the sites gained that column
            super()._check(model)
        elif 2 * len(self.spoiled) <= len(model.sites):
            self.complaints.append("a column of a few sites is in the model")


def play(seed):
    return DeviceSchedule(seed).play()
