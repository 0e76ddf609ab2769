"""Checks a standby leader's orders against its delegation, so that it can lead that job and no other.

The protocol calls a standby leader a deputy, and its delegation a charter. These checks cannot make a deputy
honest: like any member, one can still spoil the result of the delegated job.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable

from walkfit_core.launches import launch_of
from walkfit_core.model import Model
from walkfit_core.tables import Layout, Selection
from walkfit_core.tables.description import LABEL_KINDS, NUMBER_KINDS
from walkfit_core.tables.formula import follows_formula, spline_options
from walkfit_core.tables.roles import ROLES
from walkfit_core.tables.spelling import label_key, name_key
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert, questions
from walkfit_core.wire.protocol.questions import Standby

REFUSAL = "The deputy's order is not for the job in the coordinator's charter."

WRONG_CLOCK = (
    "The deputy's clock, from which --last counts back, agrees neither with this device's nor with the "
    "coordinator's; set the clocks."
)

#: A deputy's clock may be wrong by this many seconds.
_CLOCK_TOLERANCE = 300.0

#: The name of this rule in the audit file.
RULE = "charter"


def allows(charter: pb.Charter, order: pb.Order, run: str) -> bool:
    """Whether a standby leader may give `order` to an agent that is in `run`, as its declaration says."""
    if (declared := questions.declaration(order)) is None:
        return False
    met = {
        Standby.NEVER: False,
        Standby.IN_DELEGATED_RUN: bool(charter.launch) and launch_of(run) == charter.launch,
        Standby.WITH_DELEGATION: bool(charter.launch),
        Standby.ALWAYS: True,
    }
    return met[declared.standby] and declared.matches_charter(order, charter)


class ClockCheck:
    """The test of the time that a standby leader gives for a job with a window, since that chooses the rows.

    It must lie between the last time that the coordinator gave and the present.
    """

    def __init__(self, own_clock: Callable[[], float]) -> None:
        self._own_clock = own_clock
        #: The coordinator's last time, and how far ahead of the device's own clock that was.
        self._heard = self._lead = 0.0

    def note(self, order: pb.Order) -> None:
        """Take the time from an order of the coordinator, if it has one."""
        if clock := order.describe.clock or order.watch.clock:
            self._heard, self._lead = clock, clock - self._own_clock()

    def allows(self, charter: pb.Charter, order: pb.Order) -> bool:
        if not charter.selection.last or questions.kind_of(order) not in ("describe", "watch"):
            return True
        # An order may have waited for the device to wake, so a coordinator that seems behind may not be.
        present = self._own_clock() + max(self._lead, 0)
        earliest = max(self._heard, charter.edition / 1e9)
        clock = order.describe.clock or order.watch.clock
        return earliest - _CLOCK_TOLERANCE <= clock <= present + _CLOCK_TOLERANCE


def allows_layout(selection: pb.Selection, description: pb.Description, layout: pb.Layout) -> bool:
    """Whether `layout` has just the columns that the agent described for `selection`, each as its kind."""
    if not _fits(selection, layout, finished=False):
        return False
    if not description.columns:  # it has no rows
        return True
    roles = sum(bool(getattr(selection, role)) for role in ROLES)
    columns = description.columns[1 : len(description.columns) - roles]
    described = Counter((name_key(column.name), column.kind) for column in columns)
    for feature in layout.features:
        # Levels for a column of numbers would count the rows that have each guessed value.
        kinds = LABEL_KINDS if feature.levels else NUMBER_KINDS
        found = next((key for kind in kinds if described[key := (name_key(feature.name), kind)]), None)
        if found is None:
            return False
        described[found] -= 1
    return not described.total()


def allows_model(charter: pb.Charter, model: Model, member: str) -> bool:
    """Whether `model` is of the charter's job, and covers `member`, who may have restarted since the run."""
    return (
        (model.loss, model.l1, model.l2) == (charter.loss, charter.l1, charter.l2)
        and _fits(charter.selection, convert.to_message(pb.Layout, model.layout), finished=True)
        and _has_expressions(model, convert.from_message(Selection, charter.selection))
        and model.missing == tuple(charter.selection.missing)
        and len(charter.selection.start) in (0, len(model.coefficients))
        and (charter.selection.intercept or model.intercept == 0)
        and all(map(math.isfinite, (model.intercept, *model.coefficients.values())))
        and member in model.sites
    )


def _has_expressions(model: Model, selection: Selection) -> bool:
    own = Selection("").with_expressions(model.formula, model.where, model.time, model.last)
    return all(
        getattr(own, part) == getattr(selection, part) for part in ("formula", "where", "time", "last")
    )


def _has_terms(selection: Selection, layout: Layout, *, finished: bool) -> bool:
    """Until it is `finished`, a layout with splines may be the bare features, from which the knots follow."""
    if not (finished or layout.blocks) and spline_options(layout, selection):
        return not any(feature.spline for feature in layout.features)
    return follows_formula(layout, selection)


def _fits(selection: pb.Selection, layout: pb.Layout, *, finished: bool) -> bool:
    """Whether `layout` agrees with `selection`, as far as can be told without the rows."""
    if any(
        name_key(getattr(layout, part)) != name_key(getattr(selection, part)) for part in ("target", *ROLES)
    ):
        return False
    if (
        bool(layout.positive or layout.negative or layout.proportions) != selection.binary
        or bool(layout.classes) != selection.multiclass
    ):
        return False
    named, labels = (selection.positive, selection.negative), (layout.positive, layout.negative)
    if selection.binary and any(named) and list(map(label_key, named)) != list(map(label_key, labels)):
        return False
    if selection.HasField("formula"):
        job = convert.from_message(Selection, selection)
        return _has_terms(job, convert.from_message(Layout, layout), finished=finished)
    if layout.blocks or any(f.name in selection.exclude or f.HasField("spline") for f in layout.features):
        return False
    used, wanted = (
        {name_key(feature.name) for feature in layout.features},
        set(map(name_key, selection.features)),
    )
    if not wanted and not selection.intercept_only:
        return True
    return wanted - set(map(name_key, selection.exclude)) <= used <= wanted
