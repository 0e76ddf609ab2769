"""Wide models: no matrix crosses the wire, and "converged" is still true."""

import numpy as np
import pytest

from tests import pooled
from walkfit import InputError

FEATURES, AGENTS, ROWS = 140, 4, 350


def chained(correlation, loss="squared"):
    return pooled.chained(correlation, [ROWS] * AGENTS, FEATURES, loss)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_mildly_correlated_columns_converge_with_no_matrix_in_any_message(loss, monkeypatch):
    from walkfit_coordinator.traffic import Traffic

    sizes, charge = [], Traffic.charge
    monkeypatch.setattr(
        Traffic, "charge", lambda own, message: (sizes.append(message.ByteSize()), charge(own, message))
    )
    frames = chained(0.3, loss)
    result = pooled.simulate(frames, loss=loss)
    assert result.converged
    assert pooled.error(result, frames, loss=loss) <= result.error_estimate <= 1e-6
    assert (result.warnings, result.direct_steps) == ([], 0)
    assert result.aic == pytest.approx(pooled.reference(frames, loss=loss).aic)
    assert max(sizes) < 8 * 5 * FEATURES


def test_strongly_correlated_columns_switch_to_full_curvature():
    frames = chained(0.995)
    result = pooled.simulate(frames)
    assert result.converged
    assert pooled.error(result, frames) <= 1e-6
    assert len(result.standard_errors) == FEATURES


def test_held_to_a_diagonal_strong_correlation_is_slow_but_not_wrong():
    frames = chained(0.9)
    result = pooled.simulate(frames, curvature="diagonal", tolerance=1e-3)
    assert result.converged
    assert pooled.error(result, frames) <= 1e-3


def twinned(gap):
    """A last column so like the first that the gradient hardly shows how their weight should be split."""
    random = np.random.default_rng(1)
    return [
        frame.assign(**{f"x{FEATURES - 1}": frame["x0"] + gap * random.normal(size=ROWS)})
        for frame in chained(0.2)
    ]


def test_a_small_gradient_along_a_hidden_direction_is_not_taken_for_convergence():
    frames = twinned(1e-6)
    held = pooled.simulate(frames, curvature="diagonal", max_hops=150 * AGENTS)
    assert pooled.error(held, frames) > 0.5
    assert held.status == "not-converged"
    free = pooled.simulate(frames)
    assert free.converged
    assert pooled.error(free, frames) <= 1e-6


def test_duplicate_columns_are_named_in_a_wide_model_too():
    with pytest.raises(InputError, match=f"'x0', 'x{FEATURES - 1}' are duplicates"):
        pooled.simulate(twinned(0))
