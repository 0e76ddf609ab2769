"""An algorithm's own parameters, as a job spells them: NAME=VALUE."""

from __future__ import annotations

import math
from collections.abc import Iterable

from walkfit_core.errors import InputError


def read(settings: Iterable[str]) -> dict[str, float]:
    """Parse settings of the form NAME=VALUE. Raises InputError for a bad number or a repeated name."""
    values: dict[str, float] = {}
    for setting in settings:
        name, _, written = setting.partition("=")
        name = name.strip().replace("-", "_")
        try:
            value = float(written)
        except ValueError:
            value = math.nan
        if not (name and math.isfinite(value)):
            raise InputError(f"Cannot read {setting!r} in --parameters; give finite numbers, like a=0.5,b=3.")
        if name in values:
            raise InputError(f"--parameters has {name} twice; leave one out.")
        values[name] = value
    return values
