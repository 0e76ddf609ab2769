"""The Python interface."""

import asyncio
import json
import os
import threading

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import walkfit
from tests import pooled
from tests.fleet import visit_count, wait_for
from tests.fleet import walkfit as command

FRAMES = pooled.generate([50, 80, 30])
ROWS = pd.concat(FRAMES, ignore_index=True)


def test_the_public_names_are_these():
    assert dir(walkfit) == sorted(walkfit.__all__)
    assert all(getattr(walkfit, name).__doc__ for name in walkfit.__all__)


@pytest.mark.parametrize(
    ("sites", "options", "agents"),
    [
        (FRAMES, {}, ["agent-0", "agent-1", "agent-2"]),
        (dict(zip("abc", FRAMES, strict=True)), {}, ["a", "b", "c"]),
        (
            [(frame.iloc[:, :3].to_numpy(), frame["y"].to_numpy()) for frame in FRAMES],
            {},
            ["agent-0", "agent-1", "agent-2"],
        ),
        (ROWS, {"agents": 2}, ["agent-0", "agent-1"]),
        ((ROWS.iloc[:, :3].to_numpy(), ROWS["y"]), {"agents": 2}, ["agent-0", "agent-1"]),
        (ROWS.assign(town=np.tile(["Ely", "Rye"], 80)), {"site_column": "town"}, ["Ely", "Rye"]),
    ],
)
def test_sites_can_be_given_in_many_forms(sites, options, agents):
    result = walkfit.fit(sites, on="simulator", **options)
    assert result.agents == agents
    assert pooled.error(result, FRAMES) <= 1e-6


@pytest.mark.parametrize("on", ["processes", "simulator"])
def test_fit_works_inside_a_running_event_loop_as_in_a_notebook(on, tmp_path):
    async def cell():
        return walkfit.fit(list(pooled.write(FRAMES, tmp_path).values()), target="y", on=on)

    result = asyncio.run(cell())
    result.save(tmp_path / "model.json")
    expected = pooled.reference(FRAMES).fittedvalues
    np.testing.assert_allclose(result.predict(ROWS), expected, atol=1e-5)
    np.testing.assert_array_equal(
        walkfit.Model.load(tmp_path / "model.json").predict(ROWS), result.predict(ROWS)
    )
    assert result.summary().startswith("converged: y, squared loss, 160 rows on 3 agents")


def test_a_fit_that_does_not_converge_warns_and_one_with_no_model_cannot_predict():
    with pytest.warns(walkfit.NotConvergedWarning, match="diverged"):
        result = walkfit.fit(FRAMES, algorithm="extra", step=10, on="simulator")
    with pytest.raises(walkfit.InputError, match="no model"):
        result.predict(ROWS)


PSEUDO_HUBER = """
import numpy as np
import walkfit

class PseudoHuber(walkfit.Loss):
    name = "pseudo-huber"

    def value(self, eta, y):
        return np.hypot(1, eta - y) - 1

    def slope(self, eta, y):
        return (eta - y) / np.hypot(1, eta - y)

    def curvature(self, eta, y):
        return np.hypot(1, eta - y) ** -3
"""


def pseudo_huber():
    exec(PSEUDO_HUBER, namespace := {})
    return namespace["PseudoHuber"]()


def pseudo_huber_optimum():
    columns, loss, y = ROWS.iloc[:, :3], pseudo_huber(), ROWS["y"].to_numpy()
    design = np.column_stack([np.ones(len(ROWS)), columns])
    found = minimize(
        lambda w: loss.value(design @ w, y).sum(),
        np.zeros(4),
        jac=lambda w: loss.slope(design @ w, y) @ design,
        hess=lambda w: design.T * loss.curvature(design @ w, y) @ design,
        method="trust-exact",
        tol=1e-10,
    )
    return dict(zip(["const", *columns], found.x, strict=True))


def test_a_users_loss_can_be_passed_to_fit():
    result = walkfit.fit(FRAMES, loss=pseudo_huber())
    assert pooled.distance(result, pseudo_huber_optimum(), FRAMES) <= 1e-6
    assert result.standard_errors == {}


def test_a_users_loss_with_a_wrong_derivative_is_refused():
    loss = pseudo_huber()
    loss.curvature = lambda eta, y: 1000 * np.ones_like(eta)
    with pytest.raises(
        walkfit.InputError, match="curvature of the loss 'pseudo-huber' is not the derivative"
    ):
        walkfit.fit(FRAMES, loss=loss, on="simulator")


def test_a_users_loss_can_be_installed_as_an_entry_point(tmp_path):
    (tmp_path / "robust.py").write_text(PSEUDO_HUBER)
    (info := tmp_path / "robust-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: robust\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[walkfit.losses]\npseudo-huber = robust:PseudoHuber\n")
    arguments = [
        "fit",
        *pooled.write(FRAMES, tmp_path).values(),
        "--target",
        "y",
        "--loss",
        "pseudo-huber",
        "--json",
    ]
    assert "No loss called 'pseudo-huber' is installed" in command(*arguments).stderr
    finished = command(*arguments, env={**os.environ, "PYTHONPATH": str(tmp_path)})
    assert pooled.distance(json.loads(finished.stdout), pseudo_huber_optimum(), FRAMES) <= 1e-6


def test_an_embedded_agent_stays_in_touch_while_it_computes(fleet, tmp_path):
    computing, release = threading.Event(), threading.Event()

    def slow_readings():
        computing.set()
        release.wait()
        return FRAMES[0]

    coordinator = fleet.coordinator(2, "--target", "y")
    address = fleet.coordinator_address
    with (
        walkfit.start_agent("slow", slow_readings, coordinator=address) as slow,
        walkfit.start_agent("quick", FRAMES[1], coordinator=address, listen=None),
    ):
        wait_for(computing.is_set)
        assert visit_count(slow.address).visits == 0
        with pytest.raises(walkfit.InputError, match="already called 'slow'"):  # so it answered the ping
            walkfit.start_agent("slow", FRAMES[2], coordinator=address).wait()
        release.set()
        assert pooled.error(coordinator.result(), FRAMES[:2]) <= 1e-6
