"""Surveys and epochs that leave out what the members already hold."""

import numpy as np
import pytest

from tests import pooled
from walkfit.result import result_of
from walkfit.simulator.world import World
from walkfit_coordinator.job.job import Job

FRAMES = pooled.generate([300] * 6, 5, "logistic")


def watched(frames=FRAMES, **job):
    """A world, and the orders that site0 gets in it, as they were sent."""
    world, orders = World(Job(**{"target": "y", "loss": "logistic", **job}), pooled.sources(frames)), []

    def note(name, order):
        if name == "site0":
            orders.append(type(order).FromString(order.SerializeToString()))

    world.on_order = note
    return world, orders


def asked_for_curvature(orders):
    return [order.survey.with_curvature for order in orders if order.HasField("survey")]


@pytest.mark.parametrize("job", [{}, {"private": True, "algorithm": "ipw-admm"}])
def test_a_mild_fit_asks_for_curvature_only_to_converge(job):
    world, orders = watched(**job)
    result = result_of(world.play())
    assert (result.status, result.direct_steps) == ("converged", 1)
    assert pooled.error(result, FRAMES, loss="logistic") <= 1e-6
    *earlier, last = asked_for_curvature(orders)
    assert (len(earlier) > 3, any(earlier), last) == (True, False, True)
    first, *later = [order.epoch for order in orders if order.HasField("epoch")]
    assert first.walks.total_penalty
    assert not any(epoch.walks.total_penalty for epoch in later)


def test_curvature_that_has_changed_much_is_asked_for_again():
    frames = [
        frame.assign(y=1 * (frame["y"] > 0.3) ^ (np.arange(300) % 50 == 0))
        for frame in pooled.generate([300] * 6, 2, "squared", seed=3)
    ]
    world, orders = watched(frames)
    assert pooled.error(result_of(world.play()), frames, loss="logistic") <= 1e-6
    assert any(asked_for_curvature(orders)[:-1])


@pytest.mark.parametrize(
    ("loss", "job"),
    [
        ("logistic", {}),
        ("logistic", {"l1": 0.01}),
        ("logistic", {"l2": 0.1, "weights": "w"}),
        ("poisson", {"intercept": False}),
        ("squared", {}),
    ],
)
def test_the_penalties_add_up_in_every_epoch_though_a_member_restarts(loss, job):
    frames = [frame.assign(w=1 + frame["x0"].abs()) for frame in pooled.generate([300] * 6, 3, loss)]
    world, _ = watched(frames, loss=loss, tolerance=1e-9, features=("x0", "x1", "x2"), **job)
    world.network.delay, checked, restarts = (0.01, 0.02), set(), []

    def check(sender, recipient, frame):
        epochs = [device.agent.epoch for device in world.devices.values()]
        number = frame.token.epoch
        if number in checked or not all(epoch and epoch.number == number for epoch in epochs):
            return
        checked.add(number)
        total = epochs[0].rule._terms.total_penalty
        np.testing.assert_allclose(sum(epoch.rule.penalty for epoch in epochs), total, rtol=0, atol=1e-12)
        if len(checked) == 2:
            restarts.append(world.at(0, world.start_agent, "site0"))

    world.on_frame = check
    assert world.play().status == "converged"
    assert (len(restarts), len(checked) > 2) == (1, True)


def test_an_epoch_has_its_point_only_for_a_member_that_missed_the_survey():
    world, orders = watched()
    world.network.delay, restarts = (0.01, 0.02), []

    def restart_after_answering(name, report):
        if name == "site0" and report.HasField("reading") and not restarts:
            world.devices["site1"].freeze()  # which holds up the total until site0 is back
            restarts.append(world.at(0.1, world.start_agent, "site0"))
            world.at(2, world.devices["site1"].thaw)

    world.on_report = restart_after_answering
    assert pooled.error(result_of(world.play()), FRAMES, loss="logistic") <= 1e-6
    first, *later = [bool(order.epoch.point) for order in orders if order.HasField("epoch")]
    assert (first, len(later) > 0, any(later)) == (True, True, False)
