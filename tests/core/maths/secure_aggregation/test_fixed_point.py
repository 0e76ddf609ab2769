"""Totals in fixed point against exact fractions, and moments from sums against a pooled QR."""

import math
import os
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from walkfit_core.maths.numerics import moments
from walkfit_core.maths.secure_aggregation import fixed_point, pooling
from walkfit_core.maths.secure_aggregation.fixed_point import USUAL, WHOLE, Total, Window


def add(parts, window):
    encoded = [fixed_point.encode(np.atleast_2d(part), window, os.urandom) for part in parts]
    return fixed_point.decode(sum(encoded), window.size(np.shape(parts)[-1]), window)


def total(parts, window=USUAL):
    while isinstance(found := add(parts, window), Window):
        window = found
    return found


@settings(max_examples=150, derandomize=True, deadline=None)
@given(arrays(float, st.tuples(st.integers(1, 5), st.integers(1, 4)), elements=st.floats(-1e307, 1e307)))
def test_a_total_is_exact_to_sixty_bits_whatever_the_sizes(parts):
    found = total(parts)
    for column, high, low in zip(parts.T, found.nearest(), found.rest(), strict=True):
        exact = sum(map(Fraction, column))
        assert abs(Fraction(high) + Fraction(low) - exact) <= abs(exact) / 2**60


def test_what_cancels_leaves_every_digit_of_the_rest():
    assert total([[1e300, 1.0], [5e-324, 1e-200], [-1e300, -1.0]]).nearest().tolist() == [5e-324, 1e-200]
    assert total([[[1.0], [1e-25]], [[2.0], [1e-25]]], WHOLE).rest().tolist() == [2e-25]


def test_the_largest_fleet_does_not_wrap_round():
    part = fixed_point.encode(np.array([[-(2.0**57 - 16), 2.0**57 - 16]]), USUAL, os.urandom)
    found = fixed_point.decode(part * 2**14, USUAL.size(2), USUAL)
    assert found.nearest().tolist() == [-(2.0**71 - 2**18), 2.0**71 - 2**18]
    assert total([[1e308], [1e308]]).nearest().tolist() == [math.inf]


@pytest.mark.parametrize("misfit", [1e30, math.inf, math.nan])
def test_a_part_that_does_not_fit_leaves_no_total_of_the_others(misfit):
    def raw():
        return sum(fixed_point.encode(np.array([[x, 7.0]]), USUAL, os.urandom) for x in (1.0, misfit))

    assert (raw() - raw()).bit_length() > 8 * USUAL.size(2) - 64
    found = add([[1.0, 7.0], [misfit, 7.0]], USUAL)
    assert np.isnan(found.nearest()).all() if isinstance(found, Total) else found.words > USUAL.words


def factor_by_sums(sites):
    weight = sum(site.weight for site in sites)
    centres = sum(pooling.sums(site, 0) for site in sites) / weight
    about = [sum(part(site, centres) for site in sites) for part in (pooling.sums, pooling.squares)]
    means, squares = pooling.recentred(weight, centres, *about)
    whitener, factor = pooling.Whitener(squares), None
    while factor is None:
        factor = whitener.absorb(
            sum(pooling.gram(s, means, whitener.scales, whitener.transform) for s in sites)
        )
    return means, squares, factor


@pytest.mark.parametrize("condition", [1, 1e5, 1e9, 1e12])
def test_sums_of_gram_matrices_find_the_singular_values_that_qr_does(condition):
    random = np.random.default_rng(3)
    turn = np.linalg.qr(random.normal(size=(6, 6)))[0]
    columns = random.normal(size=(90, 6)) * np.geomspace(1, 1 / condition, 6) @ turn
    sites = [moments.measure(part, part[:, 0], with_factor=True) for part in np.split(columns, [2, 40])]
    _, _, factor = factor_by_sums(sites)
    expected = np.linalg.svd(columns - columns.mean(axis=0), compute_uv=False)
    found = np.linalg.svd(factor[:, :-1], compute_uv=False)
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-15 * expected[0])


def test_a_constant_column_has_its_exact_mean_and_no_spread():
    sites = [
        moments.measure(np.full((rows, 1), 0.1), np.full(rows, 1 / 3), np.full(rows, 0.7), with_factor=True)
        for rows in (3, 7, 11)
    ]
    means, squares, _ = factor_by_sums(sites)
    assert (means.tolist(), squares.tolist()) == ([0.1, 1 / 3], [0, 0])
