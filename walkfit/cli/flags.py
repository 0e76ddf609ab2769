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
    """Decorate a command so that it accepts whole groups of flags.

    A group is a class or function whose parameters are flags. The command's parameter of the same name is
    replaced by those flags, and receives the result of calling the group with their values.
    """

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
    """Give `function`, which accepts any keywords, a signature from which typer can make flags."""
    function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    function.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return function


def names(text: str | None) -> tuple[str, ...]:
    """Split a list such as A,B,C into names. A name that contains a comma goes in double quotes."""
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
    table: Annotated[
        str | None, option(Group.FILE_FORMAT, "The table to read, if a SQLite database has several.", "NAME")
    ] = None,
    query: Annotated[
        str | None,
        option(Group.FILE_FORMAT, "A SELECT statement that gives a SQLite database's rows.", "SQL"),
    ] = None,
) -> Any:
    from walkfit_core.tables import ReadOptions

    return ReadOptions(names(columns) or None, encoding, separator, decimal, table, query)


@dataclass(frozen=True)
class Protection:
    """The group of flags that chooses between mutual TLS and plain text."""

    tls: Annotated[
        Path | None, option(Group.PRIVACY, "A folder from `walkfit certs`, for mutual TLS.", "DIR")
    ] = None
    insecure: Annotated[
        bool, option(Group.PRIVACY, "Allow unencrypted connections from other machines.", name="--insecure")
    ] = False


@dataclass(frozen=True)
class Emulating:
    """The group of flags that emulates slow links and sleeping devices."""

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
    """The group of flags that makes a job refit whenever its data changes."""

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
        """The least time between refits, or None if the job is fitted only once."""
        return None if not self.follow else 5.0 if self.interval is None else self.interval
