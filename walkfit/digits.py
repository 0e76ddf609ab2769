"""Writing a number with no more digits than are known."""

import math


def vouched(value: float, bound: float, digits: int) -> str:
    """At most `digits` significant digits, on which everything within `bound` of `value` agrees.

    Where not even one does, the bound is written out. An exact zero is a figure that rounding cannot tell
    from zero.
    """
    if value == 0 and bound < 0.5:
        return "0"
    for shown in range(digits, 0, -1):
        if (text := f"{value - bound:.{shown}g}") == f"{value + bound:.{shown}g}":
            return text
    if not math.isfinite(bound):
        return "?"
    centre = 0.0 if abs(value) <= bound else float(f"{value:.2g}")
    return f"{centre:g}±{1.05 * (bound + abs(value - centre)):.2g}"


def decimals(value: float, bound: float, places: int) -> str:
    """As `vouched`, but with at most `places` digits after the point."""
    for shown in range(places, -1, -1):
        if (text := f"{value - bound:z.{shown}f}") == f"{value + bound:z.{shown}f}":
            return text
    return vouched(value, bound, 15)


def to_resolve(value: float, spread: float, least: int) -> int:
    """How many digits of `value` show two of `spread`, from `least` to the 15 that a double has."""
    if not (value and spread):
        return least
    return min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(spread)) + 2, least), 15)
