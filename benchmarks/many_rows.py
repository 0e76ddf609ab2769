"""Beside the first release: the time and control traffic of a large logistic fit, and the paper's vectors."""

import json
import os
import pickle
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.common import row, run_parts
from tests import pooled, release

ROWS, TERMS, AGENTS = 400_000, 24, 12

_FITS = """
import json, pickle, sys, walkfit
with open(sys.argv[1], "rb") as file:
    frames = pickle.load(file)
figures = {}
for algorithm in ("ipw-admm", "central-newton"):
    result = walkfit.fit(frames, loss="logistic", algorithm=algorithm)
    assert result.converged
    sent = result.communication
    figures[algorithm] = [result.seconds, result.hops, sent.bytes, sent.control_bytes]
print(json.dumps(figures))
"""

_PAPER = """
import json, sys
from walkfit.experiments import certified, problem
setting = problem.Setting("least-squares", 200, 0.5)
traces = [certified.run(problem.Instance.draw(setting, s), "ipw-admm")[0] for s in range(int(sys.argv[1]))]
assert all(trace.arrived and trace.end.accuracy <= 1e-6 for trace in traces)
print(json.dumps([[trace.end.vectors, trace.control_vectors] for trace in traces]))
"""


def both(script: str, argument: object, repeats: int = 1) -> tuple[list[Any], list[Any]]:
    """What `script` prints each time, under the release and under this checkout. They take turns."""

    def printed(folder: Path) -> Any:
        environment = {**os.environ, "PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, "-c", script, str(argument)]
        return json.loads(subprocess.check_output(command, cwd=folder, env=environment))

    with tempfile.TemporaryDirectory() as scratch:
        release.unpack(Path(scratch))
        runs = [(printed(Path(scratch)), printed(Path(__file__).parents[1])) for _ in range(repeats)]
    return [run[0] for run in runs], [run[1] for run in runs]


def logistic(repeats: int = 5) -> None:
    """Print medians over gRPC. The time runs from the plan to the answer, so it includes the polish."""
    with tempfile.NamedTemporaryFile() as file:
        pickle.dump(pooled.generate([ROWS // AGENTS] * AGENTS, TERMS - 1, "logistic"), file)
        file.flush()
        sides = both(_FITS, file.name, repeats)

    def medians(algorithm: str, place: int) -> list[float]:
        return [statistics.median(run[algorithm][place] for run in side) for side in sides]

    seconds, hops, tokens, control = (medians("ipw-admm", place) for place in range(4))
    newton = medians("central-newton", 0)
    row(f"{ROWS:,} rows", release.FIRST, "now")
    row("walks, s", *(f"{each:.2f}" for each in seconds))
    row("central Newton, s", *(f"{each:.2f}" for each in newton))
    row("over central Newton", *(f"{one / other:.2f}" for one, other in zip(seconds, newton, strict=True)))
    row("over the release's", *(f"{each / newton[0]:.2f}" for each in seconds))
    row("hops per agent", *(f"{each / AGENTS:.1f}" for each in hops))
    row("tokens, kB", *(f"{each / 1e3:.0f}" for each in tokens))
    row("control, kB", *(f"{each / 1e3:.0f}" for each in control), f"{control[1] / control[0]:.0%}")


def paper(seeds: int = 5) -> None:
    """Count vectors in the simulator, with set-up, surveys and polish. The manual has the tuned methods'."""
    sides = [side[0] for side in both(_PAPER, seeds)]
    row("least squares, N = 200", release.FIRST, "now")
    for place, label in enumerate(("vectors", "of which control")):
        row(label, *(f"{statistics.median(run[place] for run in side):,.0f}" for side in sides))
    row("vectors, worst seed", *(f"{max(run[0] for run in side):,}" for side in sides))


if __name__ == "__main__":
    run_parts(logistic, paper)
