"""The options with which a file's owner says how to read it, such as --separator and --encoding."""

from dataclasses import dataclass

from walkfit_core.errors import InputError

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    """The settings for reading a file that could be read in several ways. One left as None is detected."""

    #: Names for a file that has no header.
    columns: tuple[str, ...] | None = None
    #: The encoding of a file that is not Unicode.
    encoding: str | None = None
    #: The one character between fields. A space stands for any run of spaces and tabs.
    separator: str | None = None
    #: The decimal mark, "." or ",". The other of the two may then group thousands.
    decimal: str | None = None
    #: The table or view to read from a SQLite database. A database with one table needs none.
    table: str | None = None
    #: A SELECT statement that gives the rows of a SQLite database, in place of `table`.
    query: str | None = None

    def __post_init__(self) -> None:
        if self.table is not None and self.query is not None:
            raise InputError("Give --table or --query, not both.")
        if self.query is not None and not self.query.strip():
            raise InputError("--query is empty; give it a SELECT statement.")
        if self.separator is not None:
            separator = _SEPARATOR_NAMES.get(self.separator.lower(), self.separator)
            if len(separator) != 1 or separator in '"\r\n':
                raise InputError(f"--separator takes one character, tab or space, not {self.separator!r}.")
            object.__setattr__(self, "separator", separator)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal takes '.' or ',', not {self.decimal!r}.")
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"{self.encoding!r} is not an encoding; give --encoding a name such as cp1251 or gbk."
                ) from None
