"""No digit is printed that the error bound could change."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.hard_cases import is_right
from walkfit.digits import decimals, vouched


@pytest.mark.parametrize(
    ("value", "bound", "text"),
    [
        (1.2345678, 0, "1.23457"),
        (1.2345678, 2e-3, "1.2"),
        (0.15, 0.04, "0.15±0.042"),
        (1e-9, 1e-3, "0±0.0011"),
    ],
)
def test_digits_stop_where_the_bound_begins(value, bound, text):
    assert vouched(value, bound, 6) == text


@settings(derandomize=True, deadline=None)
@given(st.floats(-1e9, 1e9), st.floats(-12, 3), st.floats(-0.99, 0.99))
def test_what_is_printed_is_right_for_anything_within_the_bound(value, exponent, share):
    bound = 10**exponent
    assert is_right(vouched(value, bound, 6), value + share * bound)
    assert is_right(decimals(value, bound, 2), value + share * bound)
