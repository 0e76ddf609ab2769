"""The table of questions: every order that a leader can give an agent is declared here, once.

A *question* is an order that an agent answers from its rows. Its record says which method answers it, what
may leave the device in a private run, which earlier order it rests on, what the audit records, and whether a
standby leader (a deputy) may ask it. Every other order is a *command*. An agent refuses an order that has no
record. docs/how-to/add-a-question.md shows how to add one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from typing import TypeAlias

from walkfit_core.errors import InputError
from walkfit_core.launches import launch_of
from walkfit_core.tables import Layout, Selection
from walkfit_core.tables.roles import ROLES
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert

#: Some keys of a line in the audit file. None may hold a value from the data, such as a label.
Entry: TypeAlias = dict[str, object]

#: The standing orders. An agent holds the latest of each kind, and a new one outdates the kinds after it.
STANDING = ("recall", "describe", "circle", "measure", "prepare")


class Standby(Enum):
    """The condition on which a standby leader may give an order."""

    NEVER = auto()
    #: The agent is in a run of the launch that the coordinator has delegated.
    IN_DELEGATED_RUN = auto()
    #: The agent holds a delegation (a charter), whichever run it is in.
    WITH_DELEGATION = auto()
    #: The order concerns only the connection, or stops something.
    ALWAYS = auto()


@dataclass(frozen=True)
class Sum:
    """An answer that adds up over sites, field by field, as `secure_aggregation.summands` describes."""

    #: The answer's field in a Report. A nested one is written with dots.
    path: str
    #: Its fields that hold many numbers of moderate size. They are sent in fewer digits if those suffice.
    standardised: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class OrderType:
    """The declaration of one kind of order. A command needs no more than this."""

    standby: Standby
    #: A further test of a standby leader's order, against the job that was delegated to it.
    matches_charter: Callable[[pb.Order, pb.Charter], bool] = lambda order, charter: True
    #: What the order's line in the audit says, besides who asked, the job's columns and the kind of answer.
    audit: Callable[[pb.Order], Entry] = lambda order: {}


@dataclass(frozen=True, kw_only=True)
class QuestionType(OrderType):
    """The declaration of one kind of question. Every answer to a question is audited."""

    #: The method of the agent's `Site` or `Masker` that turns the question into a Report.
    handler: str
    #: The latest of the orders on which the answer depends. A leader sends those to an agent that has
    #: restarted, and a mask is bound to them.
    rests_on: str
    #: Whether this particular order depends on none of them after all.
    stands_alone: Callable[[pb.Order], bool] = lambda order: False
    #: The answers that add up over sites. In a private run they leave only under a mask.
    sums: tuple[Sum, ...] = ()
    #: The fields of a Report that may leave unmasked in a private run. An answer that is neither made of
    #: these nor one of the `sums` is refused.
    unmasked: tuple[str, ...] = ()
    #: Whether its line in the audit lists the job's columns.
    audit_lists_columns: bool = True
    #: About how many numbers the handler reads, given `Site.numbers`. Long work runs on another thread.
    cost: Callable[[pb.Order, float], float] = lambda order, numbers: math.inf


def audit_subject(layout: Layout, loss: str) -> Entry:
    """Return the keys with which the audit says what model an answer is about."""
    entry: Entry = {"target": layout.target, "columns": layout.columns, "loss": loss}
    with suppress(InputError):  # the site refuses such a layout
        products = layout.factors if layout.blocks else ()
        names = [":".join(feature.name for _, feature in factors) for factors in products if factors[1:]]
        entry |= {"interactions": list(dict.fromkeys(names))} if names else {}
    return entry


def _audit_describe(order: pb.Order) -> Entry:
    selection = order.describe.selection
    named = (selection.target, *selection.features, *(getattr(selection, role) for role in ROLES))
    return {
        "run": order.describe.run,
        "target": selection.target,
        "columns": list(filter(None, named)),
        "private": selection.private,
        **({"unknowns": len(selection.start)} if selection.start else {}),
        **_audit_expressions(order.describe),
    }


def _audit_expressions(order: pb.Describe | pb.Watch) -> Entry:
    """Return the job's formula, filter and window as the agent has them, and the columns that they read."""
    try:
        selection = convert.from_message(Selection, order.selection)
    except InputError:  # the site refuses it too
        return {}
    trees = {"formula": selection.formula, "where": selection.where}
    entry: Entry = {name: str(tree) for name, tree in trees.items() if tree}
    if selection.last:
        entry |= {"time": selection.time, "last": selection.last, "clock": order.clock}
    return entry | {"reads": selection.columns} if entry else {}


def _watches_delegated_job(order: pb.Order, charter: pb.Charter) -> bool:
    watch, window = order.watch, charter.selection if charter.selection.last else pb.Selection()
    return (
        watch.launch == charter.launch and watch.seconds == charter.follow > 0 and watch.selection == window
    )


def _describes_delegated_job(order: pb.Order, charter: pb.Charter) -> bool:
    describe = order.describe
    same = (describe.selection, describe.collector) == (charter.selection, charter.collector)
    return same and launch_of(describe.run) == charter.launch


def _uses_delegated_method(order: pb.Order, charter: pb.Charter) -> bool:
    walks = order.epoch.walks
    method = order.epoch.rounds.algorithm or walks.rule.algorithm or walks.routing
    return method == charter.method and bool(walks.lasso) == bool(charter.l1)


#: By the name of its field in `Order`.
QUESTIONS: Mapping[str, QuestionType] = {
    "describe": QuestionType(
        handler="Site.describe",
        rests_on="",
        # In a private run the site redacts its description, and the masker removes the counts of rows.
        unmasked=("description", "version", "card", "changes", "suspicions", "min_sites"),
        audit=_audit_describe,
        standby=Standby.WITH_DELEGATION,
        matches_charter=_describes_delegated_job,
    ),
    "circle": QuestionType(
        handler="Masker.join",
        rests_on="describe",
        unmasked=("done",),
        audit=lambda order: {"members": sorted(order.circle.members)},
        standby=Standby.IN_DELEGATED_RUN,
    ),
    "summarise": QuestionType(
        handler="Site.summarise",
        rests_on="describe",
        sums=(Sum("summary"),),
        unmasked=("done", "suspicions"),
        audit=lambda order: {"columns": [column.name for column in order.summarise.columns]},
        standby=Standby.IN_DELEGATED_RUN,
    ),
    "measure": QuestionType(
        handler="Site.measure",
        rests_on="describe",
        # Moments do not add up, so in a private run the masker keeps them, and the leader asks for a pool.
        sums=(Sum("cells", standardised=("counts",)),),
        unmasked=("done",),
        audit=lambda order: audit_subject(
            convert.from_message(Layout, order.measure.layout), order.measure.loss
        ),
        standby=Standby.IN_DELEGATED_RUN,
        # Its layout is checked later, against the agent's own description, by `authorisation.allows_layout`.
        matches_charter=lambda order, charter: order.measure.loss == charter.loss,
    ),
    "pool": QuestionType(
        handler="Masker.pool",
        rests_on="measure",
        sums=(Sum("pooled", standardised=("gram",)), Sum("cells", standardised=("counts",))),
        standby=Standby.IN_DELEGATED_RUN,
    ),
    "histogram": QuestionType(
        handler="Site.histogram",
        rests_on="measure",
        sums=(Sum("cells", standardised=("counts",)),),
        standby=Standby.IN_DELEGATED_RUN,
    ),
    "prepare": QuestionType(
        handler="Site.prepare",
        rests_on="measure",
        unmasked=("done", "suspicions"),
        standby=Standby.IN_DELEGATED_RUN,
        matches_charter=lambda order, charter: (
            (order.prepare.l2, order.prepare.intercept) == (charter.l2, charter.selection.intercept)
        ),
    ),
    "survey": QuestionType(
        handler="Site.survey",
        rests_on="prepare",
        sums=(Sum("reading", standardised=("gradient", "curvature")),),
        standby=Standby.IN_DELEGATED_RUN,
        cost=lambda order, numbers: numbers * len(order.survey.point),
    ),
    "probe": QuestionType(
        handler="Site.probe",
        rests_on="survey",
        sums=(Sum("product", standardised=("value",)),),
        audit_lists_columns=False,  # a wide model has thousands of probes, and their survey lists the columns
        standby=Standby.IN_DELEGATED_RUN,
        cost=lambda order, numbers: numbers,
    ),
    "check": QuestionType(
        handler="Site.check",
        rests_on="prepare",
        stands_alone=lambda order: order.check.HasField("sound") and not order.check.plan,
        # The answer to a Sift does not add up, so a private run refuses it.
        sums=(
            Sum("findings.examined", standardised=("curvature", "meat")),
            Sum("findings.moved"),
            Sum("findings.sounded"),
            Sum("findings.traced"),
        ),
        standby=Standby.IN_DELEGATED_RUN,
    ),
    "gather": QuestionType(
        handler="Masker.gather",
        rests_on="circle",
        sums=(Sum("gathered", standardised=("sum",)),),
        standby=Standby.IN_DELEGATED_RUN,
        cost=lambda order, numbers: order.gather.size,
    ),
}

#: By the name of its field in `Order`. `ControlHandler.on_order` and `Agent.on_order` carry these out.
COMMANDS: Mapping[str, OrderType] = {
    # These three let out something that depends on the rows, so they are audited. An epoch sends vectors to
    # neighbours, which in a private run must be in the cohort. A recall returns an estimate, which in a
    # private run is empty. A watch reports that the rows have changed.
    "epoch": OrderType(
        audit=lambda order: {
            "epoch": order.epoch.number,
            "neighbours": [neighbour.name for neighbour in order.epoch.neighbours],
        },
        standby=Standby.IN_DELEGATED_RUN,
        matches_charter=_uses_delegated_method,
    ),
    "recall": OrderType(standby=Standby.WITH_DELEGATION),  # it gets no estimate from another launch
    "watch": OrderType(
        audit=lambda order: {"run": order.watch.launch, **_audit_expressions(order.watch)},
        standby=Standby.WITH_DELEGATION,
        matches_charter=_watches_delegated_job,
    ),
    "model": OrderType(standby=Standby.WITH_DELEGATION),  # `authorisation.allows_model` checks its contents
    **dict.fromkeys(("go", "gone", "dial", "part"), OrderType(standby=Standby.IN_DELEGATED_RUN)),
    **dict.fromkeys(("pace", "ping", "finish", "grant", "left_out"), OrderType(standby=Standby.ALWAYS)),
}

#: An order of a later release arrives with no content that this one can read. It is ignored, so that a later
#: leader can send an order that needs no answer to every agent.
_UNREADABLE = OrderType(standby=Standby.IN_DELEGATED_RUN)


def kind_of(order: pb.Order) -> str:
    """Return the name of the order's field, or "" for an order of a later release."""
    return order.WhichOneof("content") or ""


def declaration(order: pb.Order) -> OrderType | None:
    """Return the record for this kind of order, or None if it is undeclared and so must be refused."""
    kind = kind_of(order)
    return (QUESTIONS.get(kind) or COMMANDS.get(kind)) if kind else _UNREADABLE


def still_standing(kind: str) -> tuple[str, ...]:
    """Return the kinds of earlier order that stay in force when an order of this kind is given."""
    if kind in STANDING:
        return STANDING[: STANDING.index(kind)]
    earlier = QUESTIONS[kind].rests_on
    return STANDING if earlier in STANDING else (*still_standing(earlier), earlier)
