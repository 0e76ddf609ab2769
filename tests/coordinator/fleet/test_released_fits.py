"""Fleets that mix this release with the first still give the pooled fit."""

import pytest

from tests import pooled
from tests.fleet import WALKFIT


@pytest.mark.parametrize(
    ("loss", "old_coordinator"), [("squared", False), ("poisson", False), ("poisson", True)]
)
def test_a_mixed_fleet_gives_the_pooled_fit(fleet, released, loss, old_coordinator):
    frames = pooled.generate([80, 60], 3, loss)
    coordinator = fleet.coordinator(
        2, "--target", "y", "--loss", loss, program=released if old_coordinator else WALKFIT
    )
    for (name, path), program in zip(
        pooled.write(frames, fleet.folder).items(), [released, WALKFIT], strict=True
    ):
        fleet.agent(name, path, program=program)
    result, expected = coordinator.result(), pooled.reference(frames, loss=loss)
    assert result["status"] == "converged"
    assert pooled.distance(result, expected.params, frames) <= (1e-6 if old_coordinator else 1e-10)
    assert result["standard_errors"] == pytest.approx(dict(expected.bse.drop("const")), rel=1e-5)
    if not old_coordinator:
        assert (result["direct_steps"], result["warnings"]) == (1, [])
        assert result["aic"] == (pytest.approx(expected.aic) if loss == "squared" else None)
