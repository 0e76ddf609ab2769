"""A private fit beside an open one under TLS, on gRPC agents. The time includes certificates and start-up."""

import statistics
import sys
import time
from unittest.mock import patch

import walkfit
from benchmarks.common import row
from tests import pooled
from walkfit.credentials import throwaway
from walkfit.fleets import processes


def measure(agents: int, pairs: int) -> None:
    frames = pooled.generate([200] * agents, 9, "logistic")
    seconds: dict[bool, list[float]] = {False: [], True: []}
    results = {}
    with patch.object(processes, "throwaway", lambda tls: throwaway(tls=True)):
        for private in [False, True] * pairs:
            began = time.perf_counter()
            result = results[private] = walkfit.fit(frames, loss="logistic", private=private)
            seconds[private].append(time.perf_counter() - began)
            if not (result.converged and pooled.error(result, frames, loss="logistic") <= 1e-6):
                sys.exit(f"The fit is wrong: {result.reason}")
    for private, result in results.items():
        sent = result.communication
        whole = f"{statistics.median(seconds[private]):.2f}"
        name = f"{agents} agents, {'private' if private else 'open'}"
        row(name, whole, f"{result.seconds:.2f}", result.hops, f"{sent.bytes:,}", f"{sent.control_bytes:,}")
    ratios = [private / open for open, private in zip(*seconds.values(), strict=True)]
    row("private over open", f"{statistics.median(ratios):.2f}")


if __name__ == "__main__":
    row("", "whole fit, s", "solve, s", "hops", "agents' bytes", "control bytes")
    measure(5, pairs=5)
    measure(200, pairs=3)
