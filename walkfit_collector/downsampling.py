"""Downsampling of telemetry, so that a run of any length fits in a bounded space.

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
#: How many times the slots may be merged. The last merge leaves one slot per decade.
MAX_COARSENESS = 6
SAMPLE_BUDGET_BYTES = 32 * 2**20

#: Longer estimates are stored as a sketch of this length.
SKETCH_WIDTH = 256

MAX_SPANS = 32


def slot(seconds: float, coarseness: int = 0) -> int:
    """Return the number of the slot that holds a time. A merged slot has the number of its last part."""
    if seconds <= FIRST_SLOT_SECONDS:
        return 0
    finest = math.ceil(SLOTS_PER_DECADE * math.log10(seconds / FIRST_SLOT_SECONDS))
    return -(-finest >> coarseness) << coarseness


def sketch(vector: NDArray[np.float64]) -> NDArray[np.float64]:
    """Compress a vector with a CountSketch.

    The map is linear, and keeps a vector's length to within about 5%, which does not show on a log axis.
    """
    # The signs are part of the database format, and a random generator's stream may change with its version.
    signs = np.frombuffer(hashlib.shake_128(b"walkfit").digest(len(vector)), np.uint8) % 2 * 2.0 - 1.0
    buckets = np.arange(len(vector)) % SKETCH_WIDTH
    return np.bincount(buckets, signs * vector, SKETCH_WIDTH).astype(np.float64)


def silence_seconds(fleet_size: int) -> float:
    """Return how long a silence means that telemetry has stopped. A larger fleet reports less often."""
    return 3 + 2 * timing.TICK_SECONDS * timing.telemetry_ticks(max(fleet_size, 1))


class Span(NamedTuple):
    """An interval of a run's time in which none of an agent's telemetry was lost."""

    start: float
    end: float
    after_gap: bool


def merge_spans(spans: Iterable[Span], silence: float) -> list[Span]:
    """Join the spans that have no gap between them.

    Beyond MAX_SPANS, also close the gaps that are narrowest on a log axis.
    """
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
