"""The model that a device holds. It is always a converged one, and never gives way to one of older rows."""

from __future__ import annotations

import contextlib
import json
import logging
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from walkfit_core.errors import InputError
from walkfit_core.files import write_atomically
from walkfit_core.maths import losses
from walkfit_core.model import Model

#: The key under which a device's model file has `Version.taken`.
_TAKEN = "taken"

#: No clock gives more. The room above it lets later rows outrank a model, whatever a leader claims for it.
_MAX_TAKEN = 2**62

_log = logging.getLogger(__name__)


class HeldModel:
    def __init__(self, path: Path | None = None, on_model: Callable[[Model], None] | None = None) -> None:
        """It starts with the model at `path`, if there is one. Raises InputError if none can be kept there.

        `on_model` hears of each later model, and must not block.
        """
        self.model: Model | None = None
        self._path = path
        self._on_model = on_model
        self._taken = self._latest_taken = 0
        #: Whether the file lacks the model, as after a full disk.
        self._behind = False
        if path is None:
            return
        _check_writable(path)
        if (model := _model_at(path)) and model.status == "converged":
            taken = json.loads(path.read_bytes()).get(_TAKEN)
            self.model = model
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
        if taken > max(self._latest_taken, _MAX_TAKEN):
            raise InputError("The model is not of rows that this agent has read.")
        if self.model and taken <= self._taken:
            return
        self.model, self._taken, self._latest_taken = model, taken, max(taken, self._latest_taken)
        try:
            self._keep(model, about)
        except InputError as error:
            _log.error("%s", error, extra=about)
            raise
        finally:
            if self._on_model:
                self._on_model(model)

    def catch_up(self, about: dict[str, str]) -> None:
        """Try again to write a model that could not be. Nobody will send it a second time."""
        if self._behind and self.model:
            with contextlib.suppress(InputError):
                self._keep(self.model, about)

    def _keep(self, model: Model, about: dict[str, str]) -> None:
        if self._path:
            self._behind = True
            _write(self._path, model.dump({_TAKEN: self._taken}))
            self._behind = False
        where = f", in {self._path}" if self._path else ""
        what = "the minimum" if model.loss == losses.OBJECTIVE else f"the model of {model.rows:,} rows"
        _log.info("Holds %s%s.", what, where, extra=about)


def _check_writable(path: Path) -> None:
    try:
        tempfile.TemporaryFile(dir=Path(os.path.realpath(path)).parent).close()
    except OSError as error:
        raise InputError(
            f"The model cannot be kept in {path} ({error.strerror}); "
            "choose a folder that exists and that the agent can write to."
        ) from None


def _model_at(path: Path) -> Model | None:
    """None if there is no file, or an empty one. Raises InputError for all else that must not be replaced."""
    if not path.exists() or (path.is_file() and not path.stat().st_size):
        return None
    if not path.is_file():
        raise InputError(f"{path} is not a file; name a file for the model.")
    try:
        return Model.load(path)
    except InputError as error:
        cause = str(error).rpartition(";")[0]
        raise InputError(f"{cause}, so it is left as it is; move it away, or name another file.") from None


def _write(path: Path, text: str) -> None:
    try:
        _model_at(path)
        write_atomically(path, text)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}).") from None
