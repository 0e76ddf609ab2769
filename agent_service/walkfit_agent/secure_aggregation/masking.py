"""Masks an agent's answers in a private run, so that the leader can read only their total over a cohort.

A mask is bound to the run, the cohort (the circle), the standing orders and the question. Those fix the
answer, so no mask ever covers two different answers.
"""

from __future__ import annotations

import hashlib
import math
from functools import partial
from typing import NoReturn

import numpy as np
from google.protobuf.message import Message

from walkfit_agent.runtime.processor import RefusedError
from walkfit_agent.secure_aggregation.cohort_store import CohortStore
from walkfit_agent.secure_aggregation.job_secrets import JobSecrets
from walkfit_agent.secure_aggregation.keys import ForgedCardError, Keys
from walkfit_agent.site.site import Site
from walkfit_core import limits
from walkfit_core.launches import launch_of
from walkfit_core.maths.models.local import LocalObjective
from walkfit_core.maths.numerics import arrays
from walkfit_core.maths.numerics.arrays import Matrix
from walkfit_core.maths.secure_aggregation import fixed_point, pooling
from walkfit_core.tables import Layout
from walkfit_core.tables.census import LEAST_CELL
from walkfit_core.tables.fingerprint import Fingerprint
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert, questions, suspicions
from walkfit_core.wire.protocol.questions import QUESTIONS, STANDING
from walkfit_core.wire.secure_aggregation import cohorts, summands
from walkfit_core.wire.secure_aggregation.cohorts import LEAST, Circle
from walkfit_core.wire.tls.security import COLLECTOR, COORDINATOR, Security

#: The name of the rule under which the audit records the masker's refusals.
RULE = "private"

#: Every mask is bound to the standing orders that were given since the agent joined the circle.
_SINCE_CIRCLE = STANDING[STANDING.index("circle") + 1 :]

_OLD_LEADER = (
    "The leader runs an earlier release. It passes tokens by default, does not check the fleet's small "
    "cells, and does not count the rows by which two totals differ; upgrade it."
)


class Masker:
    """The filter through which all of one agent's answers pass in one private run.

    It also answers the questions that exist only in a private run. Only computations may call it, except for
    `hold` and `drop`.
    """

    def __init__(
        self,
        name: str,
        run: str,
        site: Site[LocalObjective],
        security: Security,
        store: CohortStore,
        secrets: JobSecrets,
        *,
        old_leader: bool,
    ) -> None:
        """An `old_leader` is of the second release, and would not notice that a mask key has changed."""
        self._name, self._run, self._launch, self._site = name, run, launch_of(run), site
        self._security, self._store, self._secrets, self._old_leader = security, store, secrets, old_leader
        #: By `Version.used`, the fingerprints that were taken for the last description.
        self._fingerprints: dict[str, Fingerprint] = {}
        self._changes: cohorts.Changes = {}
        self._keys: Keys | None = None
        self._rows: cohorts.Rows | None = None
        self._rows_dropped = 0
        self._circle: Circle | None = None
        self._standing: dict[str, bytes] = {}
        self._measures = False
        self._moments: pb.Moments | None = None
        #: The names of the numeric columns, by their places among the moments.
        self._numeric: dict[int, str] = {}
        #: The checkpoints of the open epoch, by walk.
        self._checkpoints: dict[int, pb.Checkpoint] = {}

    def cover(self, order: pb.Order, report: pb.Report) -> pb.Report:
        """Return what may leave the device of the `report` that answers the question `order`.

        That is a masked sum, or fields that the question declares to be `unmasked`. Raises RefusedError for
        any other answer.
        """
        kind = questions.kind_of(order)
        self._check_footing(order, kind)
        self._note_standing(order, kind)
        match kind:
            case "describe":
                self._introduce(order.describe, report)
            case "measure":
                report = self._keep_moments(order.measure, report.moments)
            case "prepare":
                report.suspicions.extend(self._mismatches(order.prepare))
        if all(field.name in QUESTIONS[kind].unmasked for field, _ in report.ListFields()):
            return report
        if (addends := summands.of(kind, report)) is None:
            _refuse("It was asked for what cannot be masked.")
        return pb.Report(masked=self._mask(order, addends))

    def join(self, order: pb.Circle) -> pb.Report:
        """Join a cohort and agree masks with partners in it. Refuse one that would not hide this site."""
        self._circle, self._standing, self._moments = None, {}, None
        circle = cohorts.from_message(order)
        if self._keys is None:
            raise RefusedError(pb.Refusal.OUT_OF_STEP, "The agent has not described its rows.")
        if not (self._rows and self._name in circle and circle[self._name].identity == self._rows.identity):
            # Another leader may have had it describe other rows meanwhile, so this one must ask again.
            raise RefusedError(pb.Refusal.OUT_OF_STEP, "Its rows are not those that the circle names.")
        if len(circle) < LEAST or not {COORDINATOR, COLLECTOR}.isdisjoint(circle):
            _refuse(f"A private total needs {LEAST} sites or more, none of which is a service.")
        self._site.check_members(len(circle))
        self._changes = dict(order.changes)
        self._check_apart(circle)
        partners = cohorts.partners(cohorts.ring(circle), self._name)
        cards = {name: order.cards.get(name, pb.Card()) for name in sorted(partners)}
        try:
            self._keys.agree(cards, cohorts.digest(circle) + self._run.encode())
        except ForgedCardError as partner:
            _refuse(f"No valid certificate of {partner} vouches for the key that came in its name.")
        needed = [each[self._name].used for each in self._store.of(self._launch) if self._name in each]
        self._secrets.remember(self._launch, self._fingerprints, [*needed, *self._fingerprints])
        self._circle = circle
        return pb.Report(done=pb.Nothing())

    def check_neighbours(self, order: pb.Epoch) -> None:
        """Refuse an epoch that would send tokens to an agent outside the cohort."""
        if not {neighbour.name for neighbour in order.neighbours} <= self._joined().keys():
            _refuse("Its tokens may go only to members of the circle.")

    def pool(self, order: pb.Pool) -> pb.Report:
        """Return the site's moments as sums about the leader's centres, in which form they add up."""
        if (measured := self._moments) is None:
            raise RefusedError(pb.Refusal.OUT_OF_STEP, "The agent has not measured its rows.")
        if order.HasField("cells"):
            return self._count_cells(order)
        site, centres = convert.moments(measured), convert.vector(order.centres)
        if order.scales:
            transform = convert.from_bytes(order.transform).reshape(-1, len(centres))
            gram = pooling.gram(
                site, centres, convert.vector(order.scales), transform if len(transform) else None
            )
            return pb.Report(pooled=pb.Pooled(gram=convert.to_bytes(arrays.pack(gram))))
        if len(centres):
            pooled = pb.Pooled(squares=pooling.squares(site, centres).tolist())
        else:
            centres = np.zeros(len(site.means))
            pooled = pb.Pooled(weight=site.weight)
            summands.copy_plain_sums(measured, pooled)
            pooled.rows_dropped = self._rows_dropped
        pooled.sums.extend(pooling.sums(site, centres).tolist())
        return pb.Report(pooled=pooled)

    def hold(self, checkpoint: pb.Checkpoint) -> None:
        """Remove the value from an outgoing checkpoint, and keep it for a Gather."""
        kept = self._checkpoints[checkpoint.walk] = pb.Checkpoint()
        kept.CopyFrom(checkpoint)
        checkpoint.overflowed = not all(map(math.isfinite, kept.value))
        checkpoint.ClearField("value")

    def drop(self) -> None:
        """Forget the checkpoints, because a new epoch is opening."""
        self._checkpoints = {}

    def gather(self, order: pb.Gather) -> pb.Report:
        """Return the sum of the checkpoints that the leader says this agent holds.

        If the agent has lost one of them, the sum is NaN. It may have given the true sum under the same mask
        before, and a sum without that checkpoint would then reveal the checkpoint.
        """
        place, total = list(self._joined()).index(self._name), np.zeros(order.size)
        for holder, walk, hop in zip(order.holders, order.walks, order.hops, strict=True):
            if holder == place:
                held = self._checkpoints.get(walk, pb.Checkpoint())
                same = (held.epoch, held.hop, len(held.value)) == (order.epoch, hop, order.size)
                total += convert.vector(held.value) if same else math.nan
        return pb.Report(gathered=pb.Gathered(sum=total.tolist()))

    def _keep_moments(self, order: pb.Measure, moments: pb.Moments) -> pb.Report:
        """Keep the site's moments for a Pool, and return the answer that takes their place."""
        self._moments = moments
        self._numeric = suspicions.numeric_columns(convert.from_message(Layout, order.layout))
        if order.count_cells:
            return self._blinded(self._site.census().counts(), order)
        return pb.Report(done=pb.Nothing())

    def _count_cells(self, order: pb.Pool) -> pb.Report:
        census, query = self._site.census(), order.cells
        if query.values:
            return self._blinded(census.differing(query.columns, query.values), order)
        return pb.Report(
            cells=pb.CellCounts(counts=census.votes(query.columns, query.least).ravel().tolist())
        )

    def _blinded(self, counts: list[int], order: pb.Measure | pb.Pool) -> pb.Report:
        """Add secret noise to each count that is large enough, so that the total shows little else of it."""
        question = self._standing["measure"] + _digest(order)
        noise = np.frombuffer(self._noise(question, 4 * len(counts)), "<u4")
        blinded = np.array(counts, np.float64) + noise * (np.array(counts) >= LEAST_CELL)
        return pb.Report(cells=pb.CellCounts(counts=blinded.tolist()))

    def _mismatches(self, order: pb.Prepare) -> list[pb.Suspicion]:
        """Compare the site's moments with the fleet's. The leader cannot, as it never sees the site's."""
        if self._moments is None or not order.HasField("fleet"):
            return []
        site, fleet = convert.moments(self._moments), convert.moments(order.fleet)
        return suspicions.of_mismatches([site], fleet, self._numeric)[0]

    def _check_footing(self, order: pb.Order, kind: str) -> None:
        """Refuse a question that rests on an order from before the circle, as no mask is bound to that."""
        self._measures |= kind == "measure"
        needed = QUESTIONS[kind].rests_on
        if QUESTIONS[kind].stands_alone(order) or (needed == "measure" and not self._measures):
            return
        if _is_rested_on(needed) and needed not in self._standing:
            raise RefusedError(pb.Refusal.OUT_OF_STEP, f"The agent has had no {needed} in this circle.")

    def _note_standing(self, order: pb.Order, kind: str) -> None:
        """Keep the digest of an order on which later answers rest, and forget those that it outdates."""
        if _is_rested_on(kind):
            kept = questions.still_standing(kind)
            self._standing = {each: digest for each, digest in self._standing.items() if each in kept}
            self._standing[kind] = _digest(getattr(order, kind))

    def _introduce(self, order: pb.Describe, report: pb.Report) -> None:
        """Take the counts of rows out of a description, and add the agent's signed public key (its card)."""
        self._circle = self._moments = None
        cohorts.require_tls(self._security)
        if self._keys is None:
            seed = self._secrets.seed(self._launch, must_last=order.wants_lasting_key or self._old_leader)
            self._keys = Keys(self._name, self._security, seed)
        self._count_changes(order, report)
        self._rows, self._rows_dropped = cohorts.rows_of(report.version), report.description.rows_dropped
        report.description.rows = report.description.rows_dropped = 0
        report.description.warnings.extend([_OLD_LEADER] * self._old_leader)
        report.card.CopyFrom(self._keys.card)

    def _count_changes(self, order: pb.Describe, report: pb.Report) -> None:
        """Report how many rows are known to differ from each earlier version of the site's rows.

        If the rows are exactly those of an earlier version, they keep that version's name.
        """
        report.changes.SetInParent()
        if (now := self._site.fingerprint(self._run, report.version)) is None:
            return
        known, self._fingerprints = dict(self._secrets.fingerprints(self._launch)), {}
        for version in (*order.earlier, order.version):
            if (
                version.used
                and version.used not in known
                and (found := self._site.fingerprint(self._run, version))
            ):
                known[version.used] = self._fingerprints[version.used] = found
        for used, earlier in known.items():
            report.changes.rows[cohorts.change_key(used)] = cohorts.banded(now.rows_changed_since(earlier))
        same = [used for used, earlier in known.items() if earlier.exact == now.exact]
        if same:
            report.version.used = order.version.used if order.version.used in same else same[-1]
        self._fingerprints[report.version.used] = now

    def _mask(self, order: pb.Order, addends: dict[str, Matrix]) -> pb.Masked:
        circle, keys = self._joined(), self._keys
        assert keys is not None
        # The counts that answer a Measure bind no one to the circle, as another member may yet decline.
        if not order.HasField("measure") and self._store.of(self._launch)[-1:] != [circle]:
            self._check_apart(circle)  # another leader's may have come between
            self._store.keep(self._launch, circle)
        windows = {name: summands.window(order, name) for name in sorted(addends)}
        if not all(fixed_point.WHOLE.lowest <= each.lowest <= 0 < each.words for each in windows.values()):
            _refuse("It was asked for digits that no double has.")
        sizes = [window.size(addends[name].shape[1]) for name, window in windows.items()]
        if sum(sizes) > limits.MAX_CONTROL_MESSAGE_BYTES - 2**10:
            _refuse("A masked answer would be too large for one message; use fewer --features.")
        # A mask is bound to no order that a leader would not send again to a member that has restarted.
        basis = (*_SINCE_CIRCLE, *questions.still_standing(questions.kind_of(order))[len(STANDING) :])
        asked = pb.Order()
        asked.CopyFrom(order)
        asked.id = 0
        question = b"".join([*(self._standing.get(kind, b"").ljust(32) for kind in basis), _digest(asked)])
        masked = pb.Masked()
        for (name, window), size, mask in zip(
            windows.items(), sizes, keys.masks(question, sizes), strict=True
        ):
            part = fixed_point.encode(addends[name], window, partial(self._noise, question + name.encode()))
            masked.fields[name] = fixed_point.wrapped(part + mask, size)
        return masked

    def _noise(self, question: bytes, size: int) -> bytes:
        assert self._keys is not None
        return self._keys.noise(cohorts.digest(self._joined()) + self._run.encode() + question, size)

    def _joined(self) -> Circle:
        if self._circle is None:
            raise RefusedError(pb.Refusal.OUT_OF_STEP, "The agent is in no circle.")
        return self._circle

    def _check_apart(self, circle: Circle) -> None:
        if (earlier := cohorts.too_close(circle, self._changes, self._store.of(self._launch))) is not None:
            message = f"It has answered in a circle that is too like this one, and {cohorts.RULE}."
            raise RefusedError(pb.Refusal.FAULT, message, RULE, cohorts.to_message(earlier))


def _is_rested_on(kind: str) -> bool:
    """Whether orders of this kind are given within a circle, and later answers can depend on them."""
    if kind in STANDING:
        return kind in _SINCE_CIRCLE
    return kind in QUESTIONS and any(each.rests_on == kind for each in QUESTIONS.values())


def _digest(message: Message) -> bytes:
    return hashlib.sha256(message.SerializeToString(deterministic=True)).digest()


def _refuse(message: str) -> NoReturn:
    raise RefusedError(pb.Refusal.FAULT, message, RULE)
