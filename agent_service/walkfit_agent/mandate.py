"""Holding a deputy's orders to the charter, so that it can conduct the coordinator's job and no other.

It cannot make a deputy honest: like any member, one can still spoil the answer to that job.
"""

from __future__ import annotations

from walkfit_core.launches import launch_of
from walkfit_core.model import Model
from walkfit_core.tables.description import CATEGORY, NUMBER, TEXT
from walkfit_core.tables.spelling import label_key, name_key
from walkfit_core.wire import coordinator_pb2 as pb

REFUSAL = "The deputy's order is not for the job in the coordinator's charter."

#: Orders that concern only the connection, or that stop something. They need no charter.
_HARMLESS = ("pace", "ping", "finish", "grant")


def allows(charter: pb.Charter, order: pb.Order, run: str) -> bool:
    """Whether a deputy may give `order` to an agent that is in `run`. A Measure's layout is checked apart."""
    kind = order.WhichOneof("content")
    if kind in _HARMLESS or not charter.launch:
        return kind in _HARMLESS
    match kind:
        case "describe":
            describe = order.describe
            same = (describe.selection, describe.collector) == (charter.selection, charter.collector)
            return same and launch_of(describe.run) == charter.launch
        case "watch":
            return order.watch.launch == charter.launch and order.watch.seconds == charter.follow > 0
        case "model" | "recall":
            return True  # the model is checked once it is read, and an estimate is given only for this launch
        case "measure":
            same = order.measure.loss == charter.loss
        case "prepare":
            same = (order.prepare.l2, order.prepare.intercept) == (charter.l2, charter.selection.intercept)
        case "epoch":
            walks = order.epoch.walks
            method = order.epoch.rounds.algorithm or walks.routing
            same = method == charter.method and bool(walks.lasso) == bool(charter.l1)
        case _:
            same = True
    return same and launch_of(run) == charter.launch


def allows_layout(selection: pb.Selection, description: pb.Description, layout: pb.Layout) -> bool:
    """Whether `layout` has just the columns that the agent described for `selection`, each as its kind."""
    for role in ("weights", "offset", "exposure"):
        if name_key(getattr(layout, role)) != name_key(getattr(selection, role)):
            return False
    for named, label in ((selection.positive, layout.positive), (selection.negative, layout.negative)):
        if named and label_key(named) != label_key(label):
            return False
    if not description.columns:  # it has no rows
        return True
    target, *columns = description.columns
    roles = {name_key(name) for name in (layout.weights, layout.offset, layout.exposure) if name}
    kinds = {name_key(column.name): column.kind for column in columns}
    used = {name_key(feature.name): bool(feature.levels) for feature in layout.features}
    if (
        name_key(layout.target) != name_key(target.name)
        or not used.keys() <= kinds.keys() <= used.keys() | roles
    ):
        return False
    return not any(
        kinds[name] in ((NUMBER,) if levels else (TEXT, CATEGORY)) for name, levels in used.items()
    )


def allows_model(charter: pb.Charter, model: Model) -> bool:
    found = (name_key(model.layout.target), model.loss, model.l1, model.l2)
    return found == (name_key(charter.selection.target), charter.loss, charter.l1, charter.l2)
