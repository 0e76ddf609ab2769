"""The command-line flags of a job, generated from the options that `Job` declares."""

import inspect
import logging
from collections.abc import Callable, Iterable
from typing import Annotated, Any

from walkfit.cli import flags, help
from walkfit_coordinator.job.job import EMPTY_FEATURES, OPTIONS
from walkfit_coordinator.job.options import PARAMETER, PER_ALGORITHM, Option, flag
from walkfit_core.errors import InputError
from walkfit_core.maths.algorithms import registry
from walkfit_core.maths.algorithms.algorithm import parameters_of

_NAMES = tuple[str, ...]

_log = logging.getLogger(__name__)

#: The options that `compare` takes after an algorithm's name, instead of as flags.
_OWN = {name: option for name, option in OPTIONS.items() if option.marks & {PER_ALGORITHM, PARAMETER}}


def of_algorithm(text: str) -> dict[str, Any]:
    """Parse an entry of --algorithms, such as pw-admm:walks=5:rho=0.5, into fields of a `Job`."""
    name, *settings = text.split(":")
    algorithm = registry.find(name)
    others = [each for each in parameters_of(algorithm) if each not in _OWN] if algorithm else []
    fields: dict[str, Any] = {"algorithm": name}
    for setting in settings:
        key, _, value = setting.partition("=")
        key = key.replace("-", "_")
        try:
            if key in others:
                fields["parameters"] = (*fields.get("parameters", ()), f"{key}={float(value)}")
            else:
                fields[key] = _OWN[key].kind(value)
        except (KeyError, ValueError):
            raise InputError(
                f"Cannot read {setting!r} in {text!r}; write it like pw-admm:walks=5:rho=0.5, "
                f"with any of {', '.join([*others, *_OWN]).replace('_', '-')}."
            ) from None
    return fields


def _group(options: Iterable[Option]) -> Callable[..., dict[str, Any]]:
    """Make a group of flags for `flags.grouped` from job options.

    The group returns only the fields that the user gave, so that a command can supply its own defaults.
    """
    by_flag = {option.flag_name: option for option in options}

    def given(**values: Any) -> dict[str, Any]:
        fields = {
            option.name: _field(option, value)
            for name, option in by_flag.items()
            if (value := values[name]) is not None and value is not False and value != []
        }
        if fields.get("features") == () and not fields.get("intercept_only"):
            _log.warning(EMPTY_FEATURES)
        return fields

    return flags.taking(list(map(_parameter, by_flag.values())), given)


def _parameter(option: Option) -> inspect.Parameter:
    name = option.flag_name
    kind: Any
    if option.kind is bool:
        kind, default = bool, False
    else:
        kind, default = (list[str] if option.kind == _NAMES else option.kind) | None, None
    described = help.option(
        option.group, option.help.text, option.help.metavar, name=flag(name), show_default=False
    )
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, described]
    )


def _field(option: Option, value: Any) -> Any:
    if option.kind != _NAMES:
        return not value if option.negated else value
    if len(value) > 1:
        repeated = flag(option.flag_name)
        _log.warning("Only the last %s counts; to give several values, separate them with commas.", repeated)
    return flags.names(value[-1])


every = _group(OPTIONS.values())

#: The flags that apply to all the algorithms of a comparison.
shared = _group(option for name, option in OPTIONS.items() if name not in {"algorithm", "parameters", *_OWN})

#: The flags that `walkfit describe` takes too.
of_description = _group(
    OPTIONS[name] for name in ("features", "exclude", "categorical", "missing", "without", "private")
)
