"""The rules that tell codes and other units from columns that are merely awkward."""

import numpy as np
import pytest

from tests.clean_columns import SHAPES
from walkfit_core.maths.diagnostics.screening import (
    Columns,
    Mismatch,
    compare,
    compare_all,
    find_codes,
    looks_like_code,
)


def temperatures(rows=500, seed=0):
    return np.random.default_rng(seed).normal(15, 7, rows).round(1)


def columns(*sites):
    """One column, with a row of figures for each site."""
    figures = [[len(x), len(x), x.mean(), len(x) * x.var()] for x in sites]
    return Columns.of(*np.array(figures).T[:, :, None])


def mismatches(*sites, name="x", rules=compare_all):
    return [Mismatch(each) for each in rules(columns(*sites), columns(np.concatenate(sites)), [name])[:, 0]]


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


@pytest.mark.parametrize("code", [9, 99, -1, -9, -99])
@pytest.mark.parametrize("answers", [[60, 60, 60, 60, 60], [12, 30, 70, 120, 68]])
def test_a_code_on_a_survey_scale(code, answers):
    assert find_codes(np.repeat([1.0, 2, 3, 4, 5, code], [*answers, 9])) == [code]


@pytest.mark.parametrize(
    ("counts", "codes"),
    [
        ({0: 70, 1: 25, 9: 3}, [9]),
        ({-1: 2, 0: 190, 1: 8}, []),  # -1 is the scale's next step
        ({0: 20, 1: 40, 2: 30, 3: 12, 4: 5, 5: 1, 9: 1}, []),  # counts, which thin out
        ({-2: 1, 0: 3, 1: 6, 2: 12, 3: 18, 4: 20, 5: 18, 6: 12, 7: 6, 8: 3, 9: 1}, []),  # one frosty day
        ({29: 40, 59: 30, 99: 20, 189: 9, 999: 5}, []),  # prices
        ({29: 40, 59: 30, 99: 20, 189: 9, 99999: 5}, [99999]),
        ({-999: 5, 29: 40, 59: 30, 99: 20, 189: 9}, [-999]),
        ({30: 40, 60: 30, 100: 20, 190: 9, 999: 5}, [999]),
    ],
)
def test_a_value_is_judged_by_the_pattern_of_the_others(counts, codes):
    assert find_codes(np.repeat(np.array(list(counts), float), list(counts.values()))) == codes


@pytest.mark.parametrize(
    ("mean", "spread", "gross"),
    [
        (18, 3, [-273.15]),
        (18, 3, [100000]),
        (18, 3, [-273.15, 850]),
        (300, 15, [1023]),
        (300, 15, [4095] * 3),
    ],
)
def test_a_gross_reading_among_light_tails_is_found_whatever_its_digits(mean, spread, gross):
    values = np.random.default_rng(0).normal(mean, spread, 250).round()
    assert find_codes(np.append(values, gross)) == sorted(set(gross))


def test_a_heavy_tail_explains_a_far_value_but_not_an_overflow():
    values = np.tan(np.pi * (np.arange(1, 300) / 300 - 0.5))  # the quantiles of a Cauchy distribution
    assert find_codes(np.append(values, 12345)) == []
    assert find_codes(np.append(values, 123456789)) == [123456789]


def test_a_common_second_state_is_no_gross_reading():
    assert find_codes(np.append(np.random.default_rng(0).normal(230, 3, 300), [12] * 60)) == []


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
    assert mismatches(flags[0] + 1, flags[1] + 1, *flags[2:]) == [Mismatch.RECODED] * 2 + [Mismatch.NONE] * 3


@pytest.mark.parametrize("rules", [compare, compare_all])
def test_a_site_of_zeros_is_found_though_another_has_some_too(rules):
    sites = np.random.default_rng(0).normal(140, 30, (3, 200))
    sites[0, :50] = 0
    assert mismatches(np.zeros(90), *sites, rules=rules) == [Mismatch.STUCK, *[Mismatch.NONE] * 3]


def test_a_zero_is_no_code_in_an_indicator_or_in_a_property_of_the_sites():
    assert set(mismatches(np.zeros(50), *[np.repeat([0.0, 1], [2, 98])] * 3)) == {Mismatch.NONE}
    altitudes = [np.full(70, height) for height in (810.3, 905.1, 990.7)]
    assert set(mismatches(np.zeros(70), *altitudes)) == {Mismatch.NONE}
    assert mismatches(np.full(70, -999.0), *altitudes)[0] == Mismatch.STUCK


def test_blocks_of_identifiers_are_in_no_other_units():
    blocks = [np.arange(rows) + 1.0 + 500_000 * site for site, rows in enumerate((40, 700, 150))]
    assert set(mismatches(*blocks) + mismatches(*blocks, rules=compare)) == {Mismatch.NONE}
    random = np.random.default_rng(0)
    with_gaps = [500_000.0 * site + random.choice(300, 200, replace=False) for site in range(3)]
    assert set(mismatches(*with_gaps)) == {Mismatch.NONE}


def test_two_sites_need_more_evidence_of_a_conversion_than_that_it_fits():
    first, second, third = np.random.default_rng(0).normal(10, 4, (3, 300))
    site = first * 1.8 + 22
    assert mismatches(site, second, third)[0] == Mismatch.CONVERTED
    assert set(mismatches(site, second)) == {Mismatch.NONE}
    assert mismatches(site, second, name="temp")[0] == Mismatch.CONVERTED
    assert mismatches(first + 273.15, second)[0] == Mismatch.CONVERTED


def test_a_number_alone_can_look_like_a_code():
    assert all(map(looks_like_code, (-9999, 999.9, 65535, 99, 9, -1, -200, 255, 3.4e38)))
    assert not any(map(looks_like_code, (0, 1, 5, 20.5, 100, -273.15, 1234)))
