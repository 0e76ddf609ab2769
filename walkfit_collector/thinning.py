"""How a run of any length fits in a bounded log.

Time is cut into slots of equal width on a log axis, and each agent keeps its last sample in each slot. That
does not depend on the order in which batches arrive, and it leaves the fleet's state exact at the end of
every slot. A run that outgrows its budget merges its slots in pairs, which keeps both properties.
"""

import hashlib
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from walkfit_core.wire.protocol import timing

SLOTS_PER_DECADE = 64
FIRST_SLOT_SECONDS = 1e-6
#: How many times the slots may be merged. The last merge leaves one a decade.
MAX_COARSENESS = 6
SAMPLE_BUDGET_BYTES = 32 * 2**20

#: Longer estimates are stored as a sketch of this length.
SKETCH_WIDTH = 256

MAX_SPANS = 32


def slot(seconds: float, coarseness: int = 0) -> int:
    """The slot that holds a time. Merged slots take the number of their last part."""
    if seconds <= FIRST_SLOT_SECONDS:
        return 0
    finest = math.ceil(SLOTS_PER_DECADE * math.log10(seconds / FIRST_SLOT_SECONDS))
    return -(-finest >> coarseness) << coarseness


def sketch(vector: NDArray[np.float64]) -> NDArray[np.float64]:
    """A CountSketch: linear, and keeping a vector's length to within about 5%, which a log axis hides."""
    # The signs are part of the database format, and a random generator's stream may change with its version.
    signs = np.frombuffer(hashlib.shake_128(b"walkfit").digest(len(vector)), np.uint8) % 2 * 2.0 - 1.0
    buckets = np.arange(len(vector)) % SKETCH_WIDTH
    return np.bincount(buckets, signs * vector, SKETCH_WIDTH).astype(np.float64)


def silence_seconds(fleet_size: int) -> float:
    """How long without a sample means that telemetry has stopped. A larger fleet reports less often."""
    return 3 + 2 * timing.TICK_SECONDS * timing.telemetry_ticks(max(fleet_size, 1))


class Span(NamedTuple):
    """A stretch of a run for which an agent's telemetry is whole."""

    start: float
    end: float
    after_gap: bool


def merge_spans(spans: Iterable[Span], silence: float) -> list[Span]:
    """Join the spans that have no gap between them. Past MAX_SPANS, the gap least visible is forgotten."""
    merged: list[Span] = []
    for span in sorted(spans):
        if merged and span.start - merged[-1].end <= (0 if span.after_gap else silence):
            merged[-1] = merged[-1]._replace(end=max(merged[-1].end, span.end))
        else:
            merged.append(span)
    while len(merged) > MAX_SPANS:
        i = max(range(len(merged) - 1), key=lambda i: merged[i].end / merged[i + 1].start)
        merged[i : i + 2] = [merged[i]._replace(end=merged[i + 1].end)]
    return merged
