"""examples/follow, as its comments say to use it."""

import io
import json

import pandas as pd

from tests import pooled
from tests.docker.engine import CHECKOUT, MARKS, docker
from tests.fleet import wait_for

pytestmark = MARKS

BUILDINGS = ["library", "school", "town-hall", "workshop"]


def test_the_model_follows_the_readings_with_and_without_the_coordinator(project):
    demo = project(CHECKOUT / "examples/follow/compose.yml", WALKFIT_DASHBOARD_PORT="0")

    def read(building, path):
        return docker("exec", demo.container(building), "cat", path)

    def leaders_of_last_models():
        runs = demo.dashboard("/api/runs")
        return runs and demo.dashboard(f"/api/launches/{runs[0]['launch']}")["models"]["leader"][-2:]

    demo.compose("up", "--detach", "--no-build")
    wait_for(lambda: leaders_of_last_models() == ["coordinator"] * 2, 180)
    demo.compose("stop", "coordinator")
    wait_for(lambda: leaders_of_last_models() in [[name] * 2 for name in BUILDINGS])

    demo.compose("stop", "meters")
    frames = [pd.read_csv(io.StringIO(read(name, f"/readings/{name}.csv"))) for name in BUILDINGS]
    for name in BUILDINGS:
        wait_for(
            lambda name=name: pooled.error(json.loads(read(name, "model.json")), frames, "energy_kwh") < 1e-6
        )

    demo.compose("start", "coordinator", "meters")
    wait_for(lambda: leaders_of_last_models() == ["coordinator"] * 2)
    assert len({run["launch"] for run in demo.dashboard("/api/runs")}) == 1
