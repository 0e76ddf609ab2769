"""The model that a device holds. It is always a converged one, and never gives way to one of older rows."""

from __future__ import annotations

import json
import logging
import time
from collections.abc import Callable
from pathlib import Path

from walkfit_core.errors import InputError
from walkfit_core.files import write_atomically
from walkfit_core.model import Model

#: The key under which a device's model file has `Version.taken`.
_TAKEN = "taken"

_log = logging.getLogger(__name__)


class HeldModel:
    def __init__(self, path: Path | None = None, on_model: Callable[[Model], None] | None = None) -> None:
        """It starts with the model at `path`, if there is one. Raises InputError if another file is there.

        `on_model` hears of each later model, and must not block.
        """
        self.model: Model | None = None
        self._path = path
        self._on_model = on_model
        self._taken = self._latest_taken = 0
        if path and path.is_file() and path.stat().st_size:
            self.model = Model.load(path)
            taken = json.loads(path.read_bytes()).get(_TAKEN)
            self._taken = self._latest_taken = taken if type(taken) is int and 0 <= taken < 2**63 else 0

    @property
    def wanted(self) -> bool:
        return bool(self._path or self._on_model)

    def next_taken(self) -> int:
        """For rows that are being read now. The device's own clock keeps the order across a restart."""
        self._latest_taken = max(time.time_ns() // 1000, self._latest_taken + 1)
        return self._latest_taken

    def offer(self, model: Model, taken: int, about: dict[str, str]) -> None:
        """Keep `model` if it is of newer rows. Raises InputError if it is unfit, or cannot be written."""
        if model.status != "converged":
            raise InputError("The model has not converged.")
        if self.model and taken <= self._taken:
            return
        self.model, self._taken, self._latest_taken = model, taken, max(taken, self._latest_taken)
        try:
            if self._path:
                write_atomically(self._path, model.dump({_TAKEN: taken}))
        except OSError as error:
            message = f"{self._path} cannot be written ({error.strerror})."
            _log.error("%s", message, extra=about)
            raise InputError(message) from None
        finally:
            if self._on_model:
                self._on_model(model)
        where = f", in {self._path}" if self._path else ""
        _log.info("Holds the model of %s rows%s.", f"{model.rows:,}", where, extra=about)
