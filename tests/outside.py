"""A user's package, built and installed outside the checkout, and a fit that shows what it computes.

It is examples/algorithms. Any module and entry point that is added there comes along.
"""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tests import pooled
from tests.fleet import walkfit
from walkfit_collector.store import Store

EXAMPLES = Path(__file__).parents[1] / "examples" / "algorithms"

FRAMES = [(frame - frame.mean()) / frame.std() for frame in pooled.generate([40, 70, 50])]
STEP, EXCHANGES = 0.05, 15


@dataclass(frozen=True)
class Package:
    #: A copy of the source, with its wheel: the context for its Dockerfile.
    folder: Path
    #: The variables for a process that has it installed.
    environment: dict


def install(folder):
    source = shutil.copytree(EXAMPLES, folder / "source")
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", "."]
    subprocess.run(build, cwd=source, check=True, capture_output=True)
    (wheel,) = source.glob("*.whl")
    with zipfile.ZipFile(wheel) as files:
        files.extractall(folder / "installed")
    return Package(source, os.environ | {"PYTHONPATH": str(folder / "installed")})


def tracked_gradients():
    """Gradient tracking in matrix form, by exchange and agent, on a path with the paper's f_i."""
    mixing = np.array([[2, 1, 0], [1, 1, 1], [0, 1, 2]]) / 3
    sites = [(frame.drop(columns="y").to_numpy(), frame["y"].to_numpy()) for frame in FRAMES]
    rows = sum(map(len, FRAMES)) / len(FRAMES)

    def gradients(x):
        return np.array([2 * a.T @ (a @ own - y) / rows for (a, y), own in zip(sites, x, strict=True)])

    x = [np.zeros((3, 3))]
    tracker = gradients(x[0])
    for _ in range(EXCHANGES):
        x.append(mixing @ x[-1] - STEP * tracker)
        tracker = mixing @ tracker + gradients(x[-1]) - gradients(x[-2])
    return np.array(x)


def assert_tracks_gradients(on, folder, environment):
    """That `walkfit fit` has the matrix form's iterates: all that its log keeps, and always the last."""
    (folder / "path.txt").write_text("site0 site1\nsite1 site2\n")
    flags = ["--target=y", "--no-intercept", "--topology=path.txt", "--db=log.db", "--json", f"--on={on}"]
    flags += ["--algorithm=gradient-tracking", f"--parameters=step={STEP}", f"--max-hops={3 * EXCHANGES}"]
    done = walkfit("fit", *pooled.write(FRAMES, folder).values(), *flags, cwd=folder, env=environment)
    assert done.stdout, done.stderr
    result, expected = json.loads(done.stdout), tracked_gradients()
    assert (result["status"], result["hops"]) == ("not-converged", 3 * EXCHANGES)
    np.testing.assert_allclose(list(result["coefficients"].values()), expected[-1].mean(axis=0), atol=1e-14)

    with Store(folder / "log.db") as store:
        recording = store.recording(store.runs()[0].id)
    sites = {track.number: int(track.agent.removeprefix("site")) for track in recording.tracks}
    seen = {(s.hops, sites[s.track]): np.frombuffer(s.estimate) for s in recording.samples if s.estimate}
    assert {(EXCHANGES, site) for site in range(3)} <= seen.keys()
    for place, estimate in seen.items():
        np.testing.assert_allclose(estimate, expected[place], rtol=0, atol=1e-14)
