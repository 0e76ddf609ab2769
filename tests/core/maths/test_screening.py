"""The rules that tell codes and other units from columns that are merely awkward."""

import numpy as np
import pytest

from tests.clean_columns import SHAPES
from walkfit_core.maths.screening import Columns, Mismatch, compare, find_codes, looks_like_code, odd_codings


def temperatures(rows=500, seed=0):
    return np.random.default_rng(seed).normal(15, 7, rows).round(1)


def columns(*sites):
    """One column, with a row of figures for each site."""
    figures = [[len(x), len(x), x.mean(), len(x) * x.var()] for x in sites]
    return Columns.of(*np.array(figures).T[:, :, None])


def mismatches(*sites, name="x"):
    return [Mismatch(each) for each in compare(columns(*sites), columns(np.concatenate(sites)), [name])[:, 0]]


@pytest.mark.parametrize("rows", [1, 25, 300])
@pytest.mark.parametrize(
    "code", [-200, -999, -999.25, -9999, 999.9, 9999, 255, -32768, 65535, 6553.5, 2**32 - 1, 3.4e38, -1.7e308]
)
def test_a_code_is_found_however_often_it_occurs(code, rows):
    values = temperatures()
    values[:rows] = code
    assert find_codes(values) == [code]


def test_codes_do_not_hide_one_another():
    values = np.append(temperatures(), [-9999, -999, 9999, 1.7e38, 3.4e38])
    assert find_codes(values) == [-9999, -999, 9999, 1.7e38, 3.4e38]


def test_a_frequent_code_is_found_even_within_one_range_of_the_column():
    values = np.random.default_rng(0).uniform(500, 2500, 2000).round()
    values[:80] = -200
    assert find_codes(values) == [-200]


def test_a_value_with_any_digits_is_an_overflow_if_it_is_far_enough():
    assert find_codes(np.append(temperatures(), 123456789)) == [123456789]
    assert find_codes(np.append(temperatures(), 1234)) == []


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([0, 1] * 50 + [99], [99]),
        ([63] * 50 + [-9999], [-9999]),
        ([-9999] * 50, [-9999]),
        ([0, 255] * 50, []),
        ([-1, 1] * 50, []),
        ([-1, 0, 1] * 50, []),
        ([0] * 99 + [9], []),
        ([99] * 50, []),
        ([1e30, 2e30, 3e30], []),
        ([], []),
    ],
)
def test_columns_with_few_values(values, codes):
    assert find_codes(np.array(values, float)) == codes


def test_zero_is_a_code_only_if_it_is_rare_and_far():
    pressures = np.random.default_rng(0).normal(1013, 6, 500)
    assert find_codes(np.append(pressures, [0] * 3)) == [0]
    assert find_codes(np.append(pressures, [0] * 200)) == []


@pytest.mark.parametrize("shape", SHAPES)
def test_awkward_columns_have_no_codes(shape):
    random = np.random.default_rng(1)
    assert not any(find_codes(SHAPES[shape](random, rows)) for rows in (5, 30, 300, 3000) for _ in range(5))


@pytest.mark.parametrize(
    ("change", "mismatch"),
    [
        (lambda x: x * 1000, Mismatch.LARGER),
        (lambda x: x * 100, Mismatch.LARGER),
        (lambda x: x / 1000, Mismatch.SMALLER),
        (lambda x: x * 1.8 + 32, Mismatch.CONVERTED),
        (lambda x: x + 273.15, Mismatch.CONVERTED),
        (lambda x: x * 0 - 200, Mismatch.STUCK),
        (lambda x: x + 45, Mismatch.NONE),
        (lambda x: x * 3, Mismatch.NONE),
        (lambda x: x * 0 + 61, Mismatch.NONE),
    ],
)
def test_a_site_is_suspected_only_if_other_units_explain_its_difference(change, mismatch):
    others = [temperatures(seed=seed) for seed in (1, 2, 3)]
    assert mismatches(change(temperatures()), *others)[0] == mismatch


def test_a_name_decides_between_fahrenheit_and_a_mere_shift():
    others = [temperatures(seed=seed) + shift for seed, shift in enumerate((-8, 0, 8))]
    site = temperatures(seed=3) * 1.8 + 32
    assert mismatches(site, *others, name="room_temp")[0] == Mismatch.CONVERTED
    assert mismatches(site, *others, name="attempts")[0] == Mismatch.NONE


def test_a_column_about_zero_in_other_units():
    sites = list(np.random.default_rng(0).normal(size=(4, 200)))
    assert mismatches(sites[0] * 1000, *sites[1:])[0] == Mismatch.LARGER
    assert mismatches(sites[0] / 1000, *sites[1:]) == [Mismatch.SMALLER, *[Mismatch.NONE] * 3]


def test_a_column_that_is_zero_at_all_other_sites_is_in_no_other_units():
    assert set(mismatches(temperatures(), np.zeros(300), np.zeros(200))) == {Mismatch.NONE}


def test_codings():
    flags = list(1.0 * (np.random.default_rng(0).random((5, 100)) < 0.4))
    assert mismatches(flags[0] + 1, *flags[1:]) == [Mismatch.RECODED, *[Mismatch.NONE] * 4]
    assert set(mismatches(flags[0] + flags[1], *flags[1:])) == {Mismatch.NONE}  # a count, and no coding
    two = columns(flags[0] + 1, flags[1] + 1, *flags[2:])
    assert odd_codings(two)[:, 0].tolist() == [True, True, False, False, False]


def test_a_number_alone_can_look_like_a_code():
    assert all(map(looks_like_code, (-9999, 999.9, 65535, 99, 9, -1, -200, 255, 3.4e38)))
    assert not any(map(looks_like_code, (0, 1, 5, 20.5, 100, -273.15, 1234)))
