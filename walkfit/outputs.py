"""A finished fit is never lost to a failing output: each is tried by itself, and the failures are kept."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from walkfit_core.errors import InputError

if TYPE_CHECKING:
    from walkfit_collector.store import Store


class Attempts:
    """The attempts to write a fit's outputs."""

    def __init__(self) -> None:
        #: A sentence for each that failed.
        self.failures: list[str] = []

    @contextmanager
    def at(self, what: str) -> Iterator[None]:
        """Whatever goes wrong in the block becomes a failure to write `what`."""
        try:
            yield
        except InputError as error:
            self.failures.append(str(error))
        except Exception as error:
            self.failures.append(f"Cannot write {what} ({getattr(error, 'strerror', None) or repr(error)}).")

    def check(self) -> None:
        """Raise one InputError that names every output that failed."""
        if self.failures:
            raise InputError(" ".join(self.failures))


@contextmanager
def recording(attempts: Attempts, *, db: Path | None, report: Path | None) -> Iterator[Store | None]:
    """A store for one run, if there is a `db` or a `report` to fill. Otherwise telemetry stays off."""
    if not db and not report:
        yield None
        return
    from walkfit_collector.run_store import RunStore

    with RunStore(db, readable=report is not None, on_failure=attempts.failures.append) as store:
        yield store
