"""Wide models: the traffic of the walks beside the central references, and the time of a lasso.

Traffic is counted in the simulator, and errors are against scikit-learn on the pooled rows. Name a part to
run it alone, and then its sizes: `python -m benchmarks.wide strong 400`.
"""

import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special
from sklearn.linear_model import Lasso, LogisticRegression

from benchmarks.common import row, run_parts
from tests import pooled, release, traffic
from tests.fleet import WALKFIT

WALKS, LBFGS, NEWTON = "ipw-admm", "central-lbfgs", "central-newton"


def mild(features: int = 1000, agents: int = 20) -> None:
    frames = pooled.chained(0.3, [1000] * agents, features, "logistic")
    compare("correlation 0.3", frames, WALKS, LBFGS, NEWTON)


def strong(features: int = 1000, agents: int = 20) -> None:
    compare("correlation 0.99", pooled.chained(0.99, [1000] * agents, features, "logistic"), WALKS, LBFGS)


def shapes(features: int = 400, agents: int = 10) -> None:
    for title, shared, spread in (("10 shared factors", 0.9, 0.0), ("sites' means differ", 0.0, 0.3)):
        random, frames = np.random.default_rng(0), []
        loadings = random.normal(size=(10, features)) * np.sqrt(shared / 10)
        truth = random.normal(size=features) / np.sqrt(features)
        for _ in range(agents):
            columns = random.normal(random.normal(0, spread, features), np.sqrt(1 - shared), (1000, features))
            columns += random.normal(size=(1000, 10)) @ loadings
            y = columns @ truth + random.logistic(size=1000) > 0
            frames.append(pd.DataFrame(columns).add_prefix("x").assign(y=y * 1.0))
        compare(title, frames, WALKS, LBFGS, NEWTON)


def lasso(agents: int = 4) -> None:
    """The whole command over gRPC, on 100 rows and 1,000 features of which 10 matter."""
    random = np.random.default_rng(1)
    rows = pooled.chained(0.3, [100], 1000, "squared")[0]
    signal = rows.iloc[:, random.choice(1000, 10, replace=False)] @ random.normal(size=10)
    frames = pooled.split(rows.assign(y=signal + random.normal(0, 0.5, 100)), agents)
    row(f"lasso, {agents} agents", "status", "seconds", "CPU seconds", "not zero", "error")
    with tempfile.TemporaryDirectory() as folder:
        files, first = pooled.write(frames, Path(folder)).values(), release.unpack(Path(folder))
        # The release's workers must import its own code too.
        runs = [
            *(("now", WALKFIT, {}, l1) for l1 in (0.5, 0.05, 0.005)),
            (release.FIRST, first, {"PYTHONPATH": folder}, 0.05),
        ]
        for name, program, settings, l1 in runs:
            command = [*program, "fit", *map(str, files), "--target", "y", "--l1", str(l1), "--json"]
            started, used = time.perf_counter(), sum(os.times()[2:4])
            ended = subprocess.run(command, env=os.environ | settings, stdout=subprocess.PIPE, check=True)
            seconds = f"{time.perf_counter() - started:.1f}", f"{sum(os.times()[2:4]) - used:.1f}"
            result = json.loads(ended.stdout)
            expected = pooled.fitted(Lasso(l1, tol=1e-13, max_iter=10**6), frames)
            error = pooled.distance(result, expected, frames)
            kept = np.count_nonzero(list(result["coefficients"].values()))
            row(f"{name}, --l1 {l1}", result["status"], *seconds, kept, f"{error:.1e}")


def compare(title: str, frames: list[pd.DataFrame], *algorithms: str) -> None:
    """Set-up has any whitening. Probes bound the least curvature, and so are the cost of the certificate."""
    expected = pooled.fitted(LogisticRegression(C=float("inf"), solver="newton-cholesky", tol=1e-13), frames)
    row(title, "status", "all MB", "set-up MB", "probes' MB", "probes", "surveys", "hops per agent", "error")
    for algorithm in algorithms:
        with traffic.watched() as sent:
            result = pooled.simulate(frames, loss="logistic", algorithm=algorithm)
        sizes = (
            result.communication.bytes + result.communication.control_bytes,
            sum(sent.bytes[kind] for kind in ("description", "measure", "moments", "prepare")),
            sent.bytes["probe"] + sent.bytes["product"],
        )
        counts = sent.messages["probe"], sent.messages["survey"], result.hops
        cells = [f"{size / 1e6:.1f}" for size in sizes] + [count // len(frames) for count in counts]
        row(algorithm, result.status, *cells, f"{pooled.distance(result, expected, frames):.1e}")
    evaluations, error = scipys_evaluations(frames, expected)
    size = evaluations * len(frames) * 2 * 8 * len(expected)
    row("SciPy's L-BFGS-B", "told to stop", f"{size / 1e6:.1f}", "", "", "", evaluations, "", f"{error:.1e}")


def scipys_evaluations(frames: list[pd.DataFrame], expected: dict[str, float]) -> tuple[int, float]:
    """Count L-BFGS-B's evaluations on the pooled, standardised rows, until its error is within 1e-6."""
    rows = pd.concat(frames)
    y, slopes = rows.pop("y").to_numpy(), np.array([expected[name] for name in rows])
    design = np.column_stack([np.ones(len(y)), (rows - rows.mean()) / rows.std(ddof=0)])
    optimum, errors = np.append(expected["const"] + rows.mean() @ slopes, slopes * rows.std(ddof=0)), []
    # A block stays in the cache between its two products.
    blocks = [(design[start : start + 100].copy(), y[start : start + 100]) for start in range(0, len(y), 100)]

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        errors.append(np.linalg.norm(point - optimum) / np.linalg.norm(optimum[1:]))
        loss, gradient = 0.0, np.zeros(len(point))
        for part, target in blocks:
            eta = part @ point
            loss += np.sum(np.logaddexp(0, eta) - target * eta)
            gradient += (special.expit(eta) - target) @ part
        return loss / len(y), gradient / len(y)

    def stop(point: np.ndarray) -> None:
        if errors[-1] <= 1e-6:
            raise StopIteration

    endless = {"ftol": 0, "gtol": 0}
    optimize.minimize(objective, 0 * optimum, jac=True, method="L-BFGS-B", callback=stop, options=endless)
    return len(errors), errors[-1]


if __name__ == "__main__":
    run_parts(mild, strong, shapes, lasso)
