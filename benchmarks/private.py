"""A private fit beside an open one with the same algorithm, both under TLS, on gRPC agents.

The times include certificates and start-up. CPU time is that of this process and its workers.
"""

import os
import sys
import time
import warnings
from unittest.mock import patch

import numpy as np

import walkfit
from benchmarks.common import row
from tests import pooled
from walkfit.credentials import throwaway
from walkfit.fleets import processes


def clocks() -> np.ndarray:
    """The elapsed time and the CPU time, in seconds."""
    return np.array([time.perf_counter(), sum(os.times()[:4])])


def measure(agents: int, algorithm: str, pairs: int) -> None:
    frames = pooled.generate([200] * agents, 9, "logistic")
    seconds: dict[bool, list[np.ndarray]] = {False: [], True: []}
    results = {}
    with patch.object(processes, "throwaway", lambda tls: throwaway(tls=True)):
        for private in [False, True] * pairs:
            began = clocks()
            result = results[private] = walkfit.fit(
                frames, loss="logistic", algorithm=algorithm, private=private
            )
            seconds[private].append(clocks() - began)
            if not (result.converged and pooled.error(result, frames, loss="logistic") <= 1e-6):
                sys.exit(f"The fit is wrong: {result.reason}")
    row(f"{agents} agents, {algorithm}")
    for private, result in results.items():
        times = (f"{each:.2f}" for each in np.median(seconds[private], axis=0))
        sent = result.communication
        row("private" if private else "open", *times, f"{sent.bytes:,}", f"{sent.control_bytes:,}")
    ratios = np.median(np.divide(seconds[True], seconds[False]), axis=0)
    row("private over open", *(f"{each:.2f}" for each in ratios))


if __name__ == "__main__":
    warnings.simplefilter("ignore", walkfit.FitWarning)  # a private job that walks has one
    row("", "elapsed, s", "CPU, s", "agents' bytes", "control bytes")
    for name in sys.argv[1:] or ("central-newton", "ipw-admm"):
        measure(5, name, pairs=5)
        measure(200, name, pairs=3)
