"""Finding a row with leverage 1, against the definition: without that row, the design has a lower rank."""

import numpy as np
import pytest

from walkfit_core.maths.diagnostics.leverage import isolates_a_row


def by_rank(features):
    design = np.column_stack([np.ones(len(features)), features])
    rank = np.linalg.matrix_rank
    return any(rank(np.delete(design, row, axis=0)) < rank(design) for row in range(len(design)))


def test_small_designs_of_every_shape_and_rank():
    random, found = np.random.default_rng(0), []
    for _ in range(400):
        distinct = random.integers(0, 3, (random.integers(1, 9), random.integers(0, 12)))
        features = distinct[random.integers(0, len(distinct), random.integers(2, 25))].astype(float)
        found.append(by_rank(features))
        units = 10.0 ** random.integers(-100, 100, features.shape[1])
        assert isolates_a_row(features * units) == found[-1]
    assert 100 < sum(found) < 300


@pytest.mark.parametrize("offset", [0, 1e6])
@pytest.mark.parametrize("row", [0, 29_999])
@pytest.mark.parametrize("gap", [1, 1e-6])
def test_a_sum_of_columns_that_fails_in_one_row(offset, row, gap):
    # With an offset these numbers are on a grid, as their rounding would otherwise blur so small a gap.
    features = np.random.default_rng(1).normal(size=(30_000, 5))
    features = np.round(features * 2**20) / 2**20 + offset if offset else features
    features[:, 3], features[:, 4] = features[:, 0] + features[:, 1], 3 * features[:, 2]
    assert not isolates_a_row(features)
    features[row, 3] += gap
    assert isolates_a_row(features)
    features[100, 3] += gap
    assert not isolates_a_row(features)


@pytest.mark.parametrize(("value", "isolated"), [(999, False), (3.4e38, True), (-1.7e308, True)])
def test_an_outlier_counts_once_the_other_rows_vanish_beside_it(value, isolated):
    features = np.random.default_rng(2).normal(size=(400, 3))
    features[7, 1] = value
    assert isolates_a_row(features) == isolated


def test_one_row_is_its_own_mean_and_no_rows_show_nothing():
    assert [isolates_a_row(np.ones((rows, 2))) for rows in range(3)] == [False, True, False]
