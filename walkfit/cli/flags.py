"""Groups of flags that several commands share."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TypeVar

from walkfit.cli.help import option
from walkfit_core.emulation import LINK_EXAMPLE, SLEEP_EXAMPLE, Emulation
from walkfit_core.errors import InputError
from walkfit_core.help_groups import Group

T = TypeVar("T")

ADDRESS = "HOST:PORT"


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
        return taking(parameters, flat)

    return decorate


def taking(parameters: list[inspect.Parameter], function: Callable[..., T]) -> Callable[..., T]:
    """`function`, which takes any keywords, with the signature that its flags are made from."""
    function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    function.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return function


def names(text: str | None) -> tuple[str, ...]:
    """A,B,C. A name that has a comma goes in double quotes."""
    import csv

    return tuple(name.strip() for name in next(csv.reader([text])) if name.strip()) if text else ()


def reading(
    columns: Annotated[
        str | None, option(Group.FILE_FORMAT, "Column names for a file with no header.", "A,B,...")
    ] = None,
    encoding: Annotated[
        str | None, option(Group.FILE_FORMAT, "The files' text encoding, if it cannot be detected.", "NAME")
    ] = None,
    separator: Annotated[
        str | None, option(Group.FILE_FORMAT, "The column separator, if it cannot be detected.", "CHAR")
    ] = None,
    decimal: Annotated[
        str | None, option(Group.FILE_FORMAT, "The decimal mark, if it cannot be detected.", "CHAR")
    ] = None,
) -> Any:
    from walkfit_core.tables import ReadOptions

    return ReadOptions(names(columns) or None, encoding, separator, decimal)


@dataclass(frozen=True)
class Protection:
    tls: Annotated[
        Path | None, option(Group.PRIVACY, "A folder from `walkfit certs`, for mutual TLS.", "DIR")
    ] = None
    insecure: Annotated[
        bool, option(Group.PRIVACY, "Allow unencrypted connections from other machines.", name="--insecure")
    ] = False


@dataclass(frozen=True)
class Emulating:
    link: Annotated[
        str | None,
        option(
            Group.EMULATION,
            f"Emulate slow links. Each direction gets settings like {LINK_EXAMPLE}.",
            "SETTINGS",
        ),
    ] = None
    sleep: Annotated[
        str | None, option(Group.EMULATION, f"Emulate devices that sleep, like {SLEEP_EXAMPLE}.", "SETTINGS")
    ] = None

    def __post_init__(self) -> None:
        self.emulation(0)  # a bad value is reported before any data is read

    def emulation(self, seed: int) -> Emulation:
        return Emulation.parse(self.link, self.sleep, seed)


@dataclass(frozen=True)
class Following:
    follow: Annotated[
        bool, option(Group.STOPPING, "Refit whenever the data changes, until stopped.", name="--follow")
    ] = False
    interval: Annotated[
        float | None,
        option(Group.STOPPING, "With --follow, the least time between refits. Default: 5.", "SECONDS"),
    ] = None

    def __post_init__(self) -> None:
        if self.interval is not None and not self.follow:
            raise InputError("--interval is the time between refits, so it needs --follow.")

    @property
    def seconds(self) -> float | None:
        """As `Submission.follow`."""
        return None if not self.follow else 5.0 if self.interval is None else self.interval
