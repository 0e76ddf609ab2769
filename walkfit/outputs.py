"""Writing a fit's outputs independently, so that one failing output never loses a finished fit."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from walkfit_core.errors import InputError

if TYPE_CHECKING:
    from walkfit_collector.store import Store


class Attempts:
    """A collector of the errors that occur while a fit's outputs are written, to be reported together."""

    def __init__(self) -> None:
        #: One sentence for each output that failed.
        self.failures: list[str] = []

    @contextmanager
    def at(self, what: str) -> Iterator[None]:
        """Catch any exception in the block, and record it as a failure to write `what`."""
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
    """Yield a telemetry store for one run, or None if there is neither a `db` nor a `report` to fill."""
    if not db and not report:
        yield None
        return
    from walkfit_collector.run_store import RunStore

    with RunStore(db, readable=report is not None, on_failure=attempts.failures.append) as store:
        yield store
