"""Checks a standby leader's orders against its delegation, so that it can lead that job and no other.

The protocol calls a standby leader a deputy, and its delegation a charter. These checks cannot make a deputy
honest: like any member, one can still spoil the result of the delegated job.
"""

from __future__ import annotations

import math
from collections import Counter

from walkfit_core.launches import launch_of
from walkfit_core.model import Model
from walkfit_core.tables.description import LABEL_KINDS, NUMBER_KINDS
from walkfit_core.tables.roles import ROLES
from walkfit_core.tables.spelling import label_key, name_key
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert, questions
from walkfit_core.wire.protocol.questions import Standby

REFUSAL = "The deputy's order is not for the job in the coordinator's charter."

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


def allows_layout(selection: pb.Selection, description: pb.Description, layout: pb.Layout) -> bool:
    """Whether `layout` has just the columns that the agent described for `selection`, each as its kind."""
    if not _fits(selection, layout):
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
        and _fits(charter.selection, convert.to_message(pb.Layout, model.layout))
        and model.missing == tuple(charter.selection.missing)
        and len(charter.selection.start) in (0, len(model.coefficients))
        and (charter.selection.intercept or model.intercept == 0)
        and all(map(math.isfinite, (model.intercept, *model.coefficients.values())))
        and member in model.sites
    )


def _fits(selection: pb.Selection, layout: pb.Layout) -> bool:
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
    if any(feature.name in selection.exclude for feature in layout.features):
        return False
    used, wanted = (
        {name_key(feature.name) for feature in layout.features},
        set(map(name_key, selection.features)),
    )
    if not wanted and not selection.intercept_only:
        return True
    return wanted - set(map(name_key, selection.exclude)) <= used <= wanted
