"""Writing a number with no more digits than are known."""

import math


def vouched(value: float, doubt: float, digits: int) -> str:
    """At most `digits` significant digits, on which everything within `doubt` of `value` agrees.

    Where not even one does, the doubt is written out. An exact zero is a figure that rounding cannot tell
    from zero.
    """
    if value == 0 and doubt < 0.5:
        return "0"
    for shown in range(digits, 0, -1):
        if (text := f"{value - doubt:.{shown}g}") == f"{value + doubt:.{shown}g}":
            return text
    if not math.isfinite(doubt):
        return "?"
    centre = 0.0 if abs(value) <= doubt else float(f"{value:.2g}")
    return f"{centre:g}±{1.05 * (doubt + abs(value - centre)):.2g}"


def decimals(value: float, doubt: float, places: int) -> str:
    """As `vouched`, but with at most `places` digits after the point."""
    for shown in range(places, -1, -1):
        if (text := f"{value - doubt:z.{shown}f}") == f"{value + doubt:z.{shown}f}":
            return text
    return vouched(value, doubt, 15)


def to_resolve(value: float, spread: float, least: int) -> int:
    """How many digits of `value` show two of `spread`, from `least` to the 15 that a double has."""
    if not (value and spread):
        return least
    return min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(spread)) + 2, least), 15)
