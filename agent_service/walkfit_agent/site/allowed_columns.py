"""The columns that a site lets jobs use. The others are dropped before anything that answers sees a table."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from weakref import WeakKeyDictionary

from walkfit_agent.runtime.processor import RefusedError
from walkfit_agent.site.sources import Source, table_of
from walkfit_core.errors import InputError
from walkfit_core.tables import Table
from walkfit_core.tables.spelling import listing, name_key
from walkfit_core.wire.coordinator_pb2 import Refusal

_RULE = "allow-columns"

_log = logging.getLogger(__name__)


class AllowedColumns:
    """The site's --allow-columns rule, which refuses other names and hides the other columns of a table."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = (names,) if isinstance(names, str) else tuple(names)
        if not self.names or not all(isinstance(name, str) and name.strip() for name in self.names):
            raise InputError("--allow-columns takes the names of one or more columns, the target included.")
        self._keys = frozenset(map(name_key, self.names))
        #: The same table must give the same view object, or a followed job would hash it again at every look.
        self._views: WeakKeyDictionary[Table, Table] = WeakKeyDictionary()
        self._logged = ""

    def check(self, names: Iterable[str]) -> None:
        """Refuse any name that is not listed. This ignores the table, so a refusal reveals nothing of it."""
        if others := [name for name in names if name_key(name) not in self._keys]:
            raise RefusedError(
                Refusal.BAD_INPUT,
                f"Its --allow-columns does not list {listing(others)}; "
                "use other columns, or ask the site's owner.",
                _RULE,
            )

    def read(self, source: Source) -> Table:
        """Return the source's allowed columns. An error may concern any column, so it is only logged."""
        try:
            return self.view(table_of(source))
        except Exception as error:
            self._warn(f"The data cannot be read. {type(error).__name__}: {error}")
        raise RefusedError(
            Refusal.BAD_INPUT,
            "Its data cannot be read, and --allow-columns keeps the cause on the device; "
            "see the agent's log.",
            _RULE,
        )

    def view(self, table: Table) -> Table:
        """Return `table` as it would be if it had never had the other columns."""
        if (view := self._views.get(table)) is None:
            view = self._views[table] = self._narrowed(table)
        return view

    def _narrowed(self, table: Table) -> Table:
        matches = {name: table.matches(name) for name in self.names}
        for name, found in matches.items():
            if len(spellings := sorted({column.name for column in found})) > 1:
                raise InputError(
                    f"--allow-columns names {name!r}, which could be any of {listing(spellings)}; "
                    "spell it as the data does."
                )
        if table.columns and (absent := [name for name, found in matches.items() if not found]):
            self._warn(f"--allow-columns names {listing(absent)}, which {table.label} does not have.")
        return table.only({column for found in matches.values() for column in found})

    def _warn(self, message: str) -> None:
        """Log a warning unless it repeats the last one, as a followed job reads every few seconds."""
        if message != self._logged:
            self._logged = message
            _log.warning("%s", message)
