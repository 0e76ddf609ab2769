"""Every built-in family keeps what it declares. A new one is tested here as soon as it is registered."""

import numpy as np
import pytest

from tests.pooled import suited
from walkfit_core.maths.models import losses

ETA, BITS, H = np.linspace(-4, 4, 18), np.tile([0.0, 1.0], 9), 1e-5


def families(condition=lambda family: True):
    chosen = [family for family in losses.BUILT_IN.values() if condition(family)]
    return pytest.mark.parametrize("family", chosen, ids=[family.name for family in chosen])


def derivative(function, *targets):
    return (function(ETA + H, *targets) - function(ETA - H, *targets)) / (2 * H)


@families()
def test_a_loss_agrees_with_its_derivatives_and_its_link(family):
    y = suited(family, BITS)
    np.testing.assert_allclose(derivative(family.value, y), family.slope(ETA, y), 1e-6)
    np.testing.assert_allclose(derivative(family.slope, y), family.curvature(ETA, y), 1e-6)
    assert family.mean(np.array([family.link(0.3)])) == pytest.approx(0.3)


@families(lambda family: family.dispersion)
def test_a_family_with_a_deviance_keeps_the_promises_that_error_bounds_rest_on(family):
    y = suited(family, BITS)
    assert (np.abs(derivative(family.curvature, y)) <= 1.0001 * family.curvature(ETA, y)).all()
    assert (np.abs(derivative(family.information)) <= 1.0001 * family.information(ETA)).all()
    gains = family.gains(y)
    best = np.array([300 * way if way else family.link(each) for way, each in zip(gains, y, strict=True)])
    np.testing.assert_allclose(family.value(best, y), 0, atol=1e-14)


@families()
def test_the_information_is_the_curvature_at_the_mean(family):
    mean = family.mean(ETA)
    if family.binary:  # whose curvature need only be defined at 0 and 1
        expected = mean * family.curvature(ETA, np.ones(18)) + (1 - mean) * family.curvature(
            ETA, np.zeros(18)
        )
    else:
        expected = family.curvature(ETA, mean)
    np.testing.assert_allclose(family.information(ETA), expected, 1e-12)
    everywhere = np.allclose(family.information(ETA), family.curvature(ETA, suited(family, BITS)))
    assert everywhere == family.canonical
