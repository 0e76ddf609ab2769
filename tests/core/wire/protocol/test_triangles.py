"""Factors and transforms cross the wire as triangles, and arrive bit for bit."""

from dataclasses import replace

import numpy as np
import pytest

from walkfit_core.maths.numerics import basis, moments
from walkfit_core.wire.protocol import convert


def measured(rows, gap=1.0):
    columns = np.random.default_rng(rows).normal(size=(rows, 7))
    columns[:, 1] = columns[:, 0] + gap * columns[:, 1]
    return columns[:, :6], moments.measure(columns[:, :6], columns[:, 6], with_factor=True)


@pytest.mark.parametrize(("rows", "numbers"), [(1, 7), (3, 18), (7, 28), (40, 28)])
def test_a_factor_of_any_height(rows, numbers):
    site = measured(rows)[1]
    message = convert.moments_message(site, triangle=True)
    assert len(message.factor) == 8 * numbers
    np.testing.assert_array_equal(convert.moments(message).factor, site.factor)


@pytest.mark.parametrize(("gap", "width"), [(1, 4), (1e-3, 4), (1e-8, 8)])
def test_a_transform_is_floats_only_where_that_leaves_the_design_white(gap, width):
    columns, site = measured(40, gap)
    units = basis.standard_basis(site, intercept=True, level=0)
    whitened = replace(units, transform=basis.whitening(units, site, 0, "abcdef", rough=True))
    message, square = (convert.basis_message(whitened, triangle=each) for each in (True, False))
    assert (len(message.transform), len(square.transform)) == (width * 28, 8 * 49)
    assert convert.count_numbers(square) - convert.count_numbers(message) == 49 - 28
    np.testing.assert_array_equal(convert.basis(message).transform, whitened.transform)
    design = np.column_stack([np.ones(40), columns]) @ whitened.raw_steps(np.eye(7))
    np.testing.assert_allclose(design.T @ design / 40, np.eye(7), atol=1e-3)


def test_a_transform_that_is_no_triangle_stays_square():
    turned = replace(basis.raw_basis(2, intercept=False), transform=np.array([[1.0, 2], [3, 4]]))
    message = convert.basis_message(turned, triangle=True)
    np.testing.assert_array_equal(convert.basis(message).transform, turned.transform)
