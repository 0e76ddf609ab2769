"""Groups of flags that several commands share."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option


def grouped(**groups: Callable[..., Any]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command each group's parameters as flags, and pass it the group's result by name."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        members = {name: inspect.signature(group).parameters for name, group in groups.items()}

        @functools.wraps(command)
        def flat(**values: Any) -> None:
            built = {
                name: groups[name](**{flag: values.pop(flag) for flag in members[name]}) for name in groups
            }
            command(**values, **built)

        parameters = [
            flag.replace(kind=inspect.Parameter.KEYWORD_ONLY)
            for name, own in inspect.signature(command).parameters.items()
            for flag in (members[name].values() if name in groups else [own])
        ]
        flat.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        flat.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return flat

    return decorate


def names(text: str | None) -> tuple[str, ...]:
    """A,B,C. A name that has a comma goes in double quotes."""
    import csv

    return tuple(name.strip() for name in next(csv.reader([text])) if name.strip()) if text else ()


def _flag(help: str, metavar: str | None = None) -> Any:
    return Option(help=help, metavar=metavar, show_default=False)


def job(
    target: Annotated[str | None, _flag("The column to predict.", "COL")] = None,
    features: Annotated[str | None, _flag("The columns to use. Default: all others.", "A,B")] = None,
    exclude: Annotated[str | None, _flag("Columns to leave out.", "A,B")] = None,
    categorical: Annotated[str | None, _flag("Columns to treat as categories.", "A,B")] = None,
    loss: Annotated[
        str | None, _flag("squared (default), logistic, poisson, or an installed one.", "NAME")
    ] = None,
    l2: Annotated[float | None, _flag("Add l2/2 times the squared norm of the slopes.", "X")] = None,
    l1: Annotated[float | None, _flag("Add l1 times the sum of the slopes' sizes.", "X")] = None,
    no_intercept: Annotated[bool, Option("--no-intercept", help="Fit through the origin.")] = False,
    positive: Annotated[str | None, _flag("The positive class; all else is negative.", "LABEL")] = None,
    negative: Annotated[str | None, _flag("The negative class; all else is positive.", "LABEL")] = None,
    weights: Annotated[str | None, _flag("The column of each row's weight.", "COL")] = None,
    offset: Annotated[str | None, _flag("A column added to the linear predictor.", "COL")] = None,
    exposure: Annotated[str | None, _flag("For counts: a column whose log is an offset.", "COL")] = None,
    errors: Annotated[str | None, _flag("classical (default), robust (HC0) or site.", "KIND")] = None,
    algorithm: Annotated[
        str | None,
        _flag(
            "ipw-admm (default), pw-admm, w-admm, d-admm, coca, extra, dgd, nn-k or central-newton.", "NAME"
        ),
    ] = None,
    walks: Annotated[int | None, _flag("How many tokens walk at once.", "M")] = None,
    topology: Annotated[
        str | None, _flag("random (default), ring, star, complete, grid, tree, geometric, or a file.", "KIND")
    ] = None,
    density: Annotated[float | None, _flag("The share of possible links in a random graph.", "ETA")] = None,
    curvature: Annotated[str | None, _flag("auto (default), full or diagonal.", "KIND")] = None,
    rho: Annotated[float | None, _flag("ADMM's penalty: follow the paper, with no tuning.", "X")] = None,
    tau: Annotated[float | None, _flag("The paper's proximal weight, with --rho.", "X")] = None,
    step: Annotated[float | None, _flag("The step size of extra, dgd and nn-k.", "X")] = None,
    censor_scale: Annotated[float | None, _flag("coca sends changes above scale * decay^k.", "X")] = None,
    censor_decay: Annotated[float | None, _flag("See --censor-scale.", "X")] = None,
    series_terms: Annotated[int | None, _flag("The K of nn-k. Default: 2.", "K")] = None,
    tolerance: Annotated[
        float | None, _flag("Relative error, in standardised units. Default: 1e-6.", "X")
    ] = None,
    max_hops: Annotated[int | None, _flag("Stop after this many. Default: 20,000 an agent.", "K")] = None,
    timeout: Annotated[float | None, _flag("Stop after this long.", "SECONDS")] = None,
    seed: Annotated[
        int | None, _flag("For the graph, the walks and generated data. Default: 0.", "S")
    ] = None,
) -> dict[str, Any]:
    """The fields of a Job that were given, so that a command can supply its own defaults for the rest."""
    given = {name: value for name, value in locals().items() if value is not None}
    given["intercept"] = not given.pop("no_intercept")
    return given | {
        name: names(given[name]) for name in ("features", "exclude", "categorical") if name in given
    }


def reading(
    columns: Annotated[str | None, _flag("Names for a file with no header.", "A,B,...")] = None,
    encoding: Annotated[str | None, _flag("The files' encoding, where it is ambiguous.", "NAME")] = None,
    separator: Annotated[str | None, _flag("The separator, where it is ambiguous.", "CHAR")] = None,
    decimal: Annotated[str | None, _flag("The decimal mark, where it is ambiguous.", "CHAR")] = None,
) -> Any:
    from walkfit_core.tables import ReadOptions

    return ReadOptions(names(columns) or None, encoding, separator, decimal)


@dataclass(frozen=True)
class Protection:
    tls: Annotated[Path | None, _flag("A folder from `walkfit certs`, for mutual TLS.", "DIR")] = None
    insecure: Annotated[bool, Option("--insecure", help="Allow plain text beyond loopback.")] = False
