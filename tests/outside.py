"""A user's package, built and installed outside the checkout, and a fit that shows what it computes.

It is examples/algorithms with the modules of examples/objectives. Whatever is added to either comes along.
"""

import json
import os
import runpy
import shutil
import subprocess
import sys
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import optimize

from tests import pooled
from tests.fleet import walkfit
from walkfit_collector.store import Store

EXAMPLES = Path(__file__).parents[1] / "examples" / "algorithms"
OBJECTIVES = EXAMPLES.with_name("objectives")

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
    shutil.copytree(OBJECTIVES, source, dirs_exist_ok=True)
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


_LOCATING = """
import json, sys, bearings, walkfit

stations, on = list(bearings.stations(count=3)), sys.argv[1]
if on != "simulator":
    bearings.Bearings.value = None  # so that only agents in other processes can answer
print(json.dumps(walkfit.minimize(stations, [0, 0], on=on).to_dict()))
"""


def assert_locates_the_source(on, folder, environment):
    """That the package's objective has SciPy's minimum."""
    run = [sys.executable, "-c", _LOCATING, on]
    done = subprocess.run(run, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    result, stations = (
        json.loads(done.stdout),
        list(runpy.run_path(OBJECTIVES / "bearings.py")["stations"](count=3)),
    )
    expected = optimize.root(lambda x: sum(each.gradient(x) for each in stations), [1200, -700], tol=1e-13).x
    assert result["status"] == "converged"
    np.testing.assert_allclose(result["x"], expected, rtol=1e-9)
