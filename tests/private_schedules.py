"""The same schedules under --private, with a watch on every total that any leader could open."""

import re
from collections import defaultdict
from functools import cache
from itertools import combinations
from pathlib import Path

from tests.schedules import Schedule, growth, model_error
from walkfit_core.launches import launch_of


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
    page = (Path(__file__).parents[1] / "docs" / "security.md").read_text()
    table = page.partition("### What reaches the centre")[2].partition("\n#")[0]
    rows = re.findall(r"^\| `([\w.]+)` \|([^|]*)\|", table, re.MULTILINE)
    return {f"{start}.{name}" for start, names in rows for name in re.findall(r"`([\w.]+)`", names)}


def undocumented(messages):
    """The fields in them that the manual does not list for a private run."""
    return {path for each in messages for path in fields(each, each.DESCRIPTOR.name)} - documented()


def growth_at_several(world, random, names):
    """Enough files grow for a private job to take the new rows in."""
    faults = [growth(world, random, [name]) for name in random.sample(names, 3)]
    return lambda: [begin() for begin, _ in faults], lambda: [end() for _, end in faults]


class PrivateSchedule(Schedule):
    SIZES, PRIVATE = (3, 4, 5, 6, 7, 8, 9), True

    def __init__(self, seed):
        super().__init__(seed)
        #: By launch, what each total that can be opened is of: names, each with its window on its file. A
        #: coordinator that is started after its job has ended begins another, which nothing compares.
        self.opened = defaultdict(set)
        self._asked, self._circles, self._answers, self._refusals = {}, {}, defaultdict(dict), []
        self.world.on_order, self.world.on_report = self._on_order, self._on_report

    def _script(self, world):
        super()._script(world)
        if self.random.random() < 0.4:
            begin, end = growth_at_several(world, self.random, self.names)
            world.at(start := self.random.uniform(0, 25), begin)
            world.at(start + 1, end)
            self.calm_at = max(self.calm_at, start + 1)

    def _on_order(self, name, order):
        if order.HasField("circle"):
            self._circles[name] = frozenset((each, v.digest) for each, v in order.circle.members.items())
        self._asked[name, order.id] = self._circles.get(name)

    def _on_report(self, name, report):
        """Answers count when they are sent, whether or not they arrive, and whichever run they are in."""
        self.complaints += [f"{name} sent {field}" for field in undocumented([report])]
        if not report.HasField("masked"):
            return
        circle, table = self._asked[name, report.id], self.world.devices[name].agent._site._table
        start = self.files[name].frame["x0"].tolist().index(table.column("x0").numbers[0])
        answers, opened = self._answers[circle], self.opened[launch_of(report.tally.run)]
        answers[name] = (name, start, table.rows)
        if len(answers) == len(circle) and (total := frozenset(answers.values())) not in opened:
            opened.add(total)
            for one, other in combinations(opened, 2):
                if len(differing := {name for name, _, _ in one ^ other}) < 3:
                    self.complaints.append(f"two totals differ by only {sorted(differing)}")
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
        models = {name: device.liaison.held.model for name, device in self.world.devices.items()}
        return any(all(models[name] for name in model.sites) for model in models.values() if model)

    def _is_excused(self):
        """Rows that were rewritten at one or two sites cannot be had again, and cannot be left out."""
        return bool(self._refusals) and "rewriting" in self.struck

    def _check(self, model):
        if any(model.sites.values()):
            self.complaints.append("a model gives a site's rows")
        super()._check(model)

    def _error(self, model, *, current=False):
        for total in set().union(*self.opened.values()):
            if {name for name, _, _ in total} == set(model.sites) and sum(t[2] for t in total) == model.rows:
                frames = [self.files[name].frame.iloc[start : start + rows] for name, start, rows in total]
                if (error := model_error(model, frames)) <= 1e-6:
                    return error
        return 1.0


def play(seed):
    return PrivateSchedule(seed).play()
