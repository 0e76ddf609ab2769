import numpy as np
import pytest
from scipy import stats

from walkfit_core.maths.inference.student import critical_value, two_sided_tail

FREEDOMS = [1, 2, 2.5, 7, 30, 1000, 36_723, 10**9, None]


def reference(freedom):
    return stats.norm() if freedom is None else stats.t(freedom)


@pytest.mark.parametrize("freedom", FREEDOMS)
def test_tails_keep_their_relative_precision(freedom):
    sizes = np.concatenate([np.geomspace(1e-6, 1e12, 200), np.linspace(0, 37, 200)])
    expected = 2 * reference(freedom).sf(sizes)
    np.testing.assert_allclose(two_sided_tail(sizes, freedom), expected, rtol=1e-10, atol=1e-300)


@pytest.mark.parametrize("freedom", [3, None])
def test_the_ends_are_exact(freedom):
    tails = two_sided_tail(np.array([0, 1e200, np.inf, np.nan]), freedom)
    np.testing.assert_array_equal(tails, [1, 0, 0, np.nan])


@pytest.mark.parametrize("freedom", FREEDOMS)
def test_critical_values(freedom):
    assert critical_value(0.05, freedom) == pytest.approx(reference(freedom).isf(0.025), rel=1e-13)
