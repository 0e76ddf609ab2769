"""The same schedules under --private, with a watch on every total that any leader could open."""

import re
import tempfile
from collections import defaultdict
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from tests.schedules import File, Schedule, model_error
from walkfit_core.launches import launch_of
from walkfit_core.tables import as_table


def fields(message, path):
    """The path of every field that is set."""
    for field, value in message.ListFields():
        inner = f"{path}.{field.name}"
        if not field.message_type or field.message_type.GetOptions().map_entry:
            yield inner
        else:
            for each in value if field.is_repeated else [value]:
                yield from list(fields(each, inner)) or [inner]


@cache
def documented():
    page = (Path(__file__).parents[1] / "docs" / "reference" / "privacy.md").read_text()
    table = page.partition("### What a private job sends")[2].partition("\n#")[0]
    rows = re.findall(r"^\| `([\w.]+)` \|([^|]*)\|", table, re.MULTILINE)
    return {f"{start}.{name}" for start, names in rows for name in re.findall(r"`([\w.]+)`", names)}


def undocumented(messages):
    """The fields in them that the manual does not list for a private run."""
    return {path for each in messages for path in fields(each, each.DESCRIPTOR.name)} - documented()


class RespeltFile(File):
    """A file with a column of yes and no, whose writer can change how it spells names, labels and numbers."""

    SPELLINGS = (("g", "no", "yes", 17), ("G", "NO", "YES", 17), ("g", "N", "Y", 17), ("g", "no", "yes", 15))

    def __init__(self, frame, rows):
        super().__init__(frame.assign(g=frame.index % 3 == 0), rows)
        self.spelling = self.SPELLINGS[0]

    def __call__(self):
        if self._held[0] != (key := (self.start, self.stop, self.spelling)):
            (name, no, yes, digits), rows = self.spelling, self.now()
            rows = rows.assign(
                g=np.where(rows["g"], yes, no), x1=[float(f"{x:.{digits}g}") for x in rows["x1"]]
            )
            self._held = key, as_table(rows.rename(columns={"g": name}))
        return self._held[1]


def several(random, names):
    return random.sample(names, random.randint(1, min(len(names), 4)))


def new_rows(world, random, names):
    """Some files gain a few rows or many. Those that are rolling windows lose as many."""
    most, rolling, restart = random.choice([1, 3, 6]), random.random() < 0.4, random.random() < 0.5
    for name in several(random, names) if random.random() < 0.3 else random.sample(names, 3):
        file, rows = world.files[name], random.randint(most // 2 + 1, most)
        rows = min(rows, len(file.frame) - file.stop)
        file.start, file.stop = file.start + rows * rolling, file.stop + rows
        if restart and world.devices[name].alive:
            world.start_agent(name)
    return "rolling" if rolling else "growing"


def new_keys(world, random, names):
    for name in several(random, names):
        world.renewed[name] = world.enrol(name)
        if world.devices[name].alive:
            world.start_agent(name)
    return "new_keys"


def respelling(world, random, names):
    for name in several(random, names):
        world.files[name].spelling = random.choice(RespeltFile.SPELLINGS)
        if random.random() < 0.5 and world.devices[name].alive:
            world.start_agent(name)
    return "respelling"


def difference(one, other):
    """The rows by which two totals differ, at each site where any do. A replaced row counts once."""
    first, second = ({name: set(range(at, at + rows)) for name, at, rows in total} for total in (one, other))
    pairs = [(first.get(name, set()), second.get(name, set())) for name in first.keys() | second.keys()]
    counts = [max(len(ours - theirs), len(theirs - ours)) for ours, theirs in pairs]
    return sorted(filter(None, counts))


class PrivateSchedule(Schedule):
    SIZES, PRIVATE, FILE, FOLLOWED = (3, 4, 5, 6, 7, 8, 9), True, RespeltFile, 0.6

    def __init__(self, seed):
        super().__init__(seed)
        #: By launch, what each total that can be opened is of: names, each with its window on its file. A
        #: coordinator that is started after its job has ended begins another, which nothing compares.
        self.opened = defaultdict(set)
        self._asked, self._circles, self._answers, self._refusals = {}, {}, defaultdict(dict), []
        world, first = self.world, self.world.credentials
        world.on_order, world.on_report = self._on_order, self._on_report
        world.renewed, world.enrol = {}, first.__wrapped__
        world.credentials = lambda name: world.renewed.get(name) or first(name)

    def play(self):
        with tempfile.TemporaryDirectory() as folder:
            self.world.rows_folder = Path(folder)
            return super().play()

    def _script(self, world):
        super()._script(world)
        for change in self.random.choices(
            [new_rows, new_rows, new_keys, respelling], k=self.random.randint(0, 4)
        ):
            start = self.random.uniform(0, 60 if self.followed else 12)
            world.at(start, lambda change=change: self.struck.append(change(world, self.random, self.names)))
            self.calm_at = max(self.calm_at, start + (20 if self.followed else 1))

    def _on_order(self, name, order):
        if order.HasField("circle"):
            self._circles[name] = frozenset((each, v.digest) for each, v in order.circle.members.items())
        # The total that answers a Measure has only blinded counts of cells, and is not held to the rule.
        self._asked[name, order.id] = None if order.HasField("measure") else self._circles.get(name)

    def _on_report(self, name, report):
        """Answers count when they are sent, whether or not they arrive, and whichever run they are in."""
        self.complaints += [f"{name} sent {field}" for field in undocumented([report])]
        if not report.HasField("masked") or self._asked[name, report.id] is None:
            return
        circle, table = self._asked[name, report.id], self.world.devices[name].agent._site._table
        start = self.files[name].frame["x0"].tolist().index(table.column("x0").numbers[0])
        answers, opened = self._answers[circle], self.opened[launch_of(report.tally.run)]
        answers[name] = (name, start, table.rows)
        if len(answers) == len(circle) and (total := frozenset(answers.values())) not in opened:
            for other in opened:
                rows = difference(total, other)
                if len(rows) < 3 or sum(rows) < 10 or sum(rows[:-1]) < 5:
                    self.complaints.append(f"two totals differ by only these rows at each site: {rows}")
            opened.add(total)
            if len(total) < 3:
                self.complaints.append("a total has fewer than three sites")

    def _on_event(self, batch):
        super()._on_event(batch)
        self._refusals += [e.finished.reason for e in batch.events if "3 sites or more" in e.finished.reason]

    def _on_model(self, name, model):
        self._check(model)

    def _has_converged(self):
        """For those who were not left out to hide another, and on rows that need not be the latest."""
        if not self.standing:
            return self.outcome.status == "converged"
        models = {name: device.control.held.model for name, device in self.world.devices.items()}
        return any(all(models[name] for name in model.sites) for model in models.values() if model)

    def _is_excused(self):
        """Rows that one or two sites have rewritten, or can no longer vouch for, cannot be left out alone."""
        return bool(self._refusals) and not {"rewriting", "rolling", "new_keys", "respelling"}.isdisjoint(
            self.struck
        )

    def _check(self, model):
        if any(model.sites.values()):
            self.complaints.append("a model gives a site's rows")
        super()._check(model)

    def _error(self, model, *, current=False):
        slopes = {term.partition("=")[0].lower(): value for term, value in model.coefficients.items()}
        model = replace(model, coefficients=slopes)
        for total in set().union(*self.opened.values()):
            if {name for name, _, _ in total} == set(model.sites) and sum(t[2] for t in total) == model.rows:
                frames = [self.files[name].frame.iloc[start : start + rows] for name, start, rows in total]
                if (error := model_error(model, frames)) <= 1e-6:
                    return error
        return 1.0


def play(seed):
    return PrivateSchedule(seed).play()
