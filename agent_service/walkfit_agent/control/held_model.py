"""The model that a device holds, in memory and in its model file. It is always a converged one."""

from __future__ import annotations

import contextlib
import json
import logging
import os
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from walkfit_core import stored
from walkfit_core.errors import InputError
from walkfit_core.files import write_atomically
from walkfit_core.launches import launch_of
from walkfit_core.maths.models import losses
from walkfit_core.model import FORMAT, Model, digest_of
from walkfit_core.tables.stamps import stamp_of
from walkfit_core.wire import coordinator_pb2 as pb

#: No clock gives a greater `Version.taken`. Offers above it are refused, so that a leader cannot date a model
#: so late that no later rows could replace it.
_MAX_TAKEN = 2**62

#: Every model file begins with these bytes.
_OPENING = f'{{\n  "format": "{FORMAT}"'.encode()

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Copy:
    """One device's copy of a model. The fields after `model` are keys that the device adds to the file."""

    model: Model
    #: `Version.taken` of the device's rows in the model, or 0 if that is not known.
    taken: int = 0
    #: The agent that it was given to. Earlier releases wrote neither this nor the fields below.
    agent: str = ""
    #: The run that made the model, its leader, and when it ended, in seconds since 1970.
    run: str = ""
    leader: str = ""
    fitted: float = 0.0

    @classmethod
    def read(cls, model: Model, document: dict[str, Any]) -> Copy:
        """Make a copy from a model file. Anyone may have edited that, so invalid keys are ignored."""
        taken, fitted = document.get("taken"), document.get("fitted")
        names = {key: document.get(key) for key in ("agent", "run", "leader")}
        return cls(
            model,
            taken if type(taken) is int and 0 <= taken < 2**63 else 0,
            fitted=fitted if type(fitted) is float and 0 < fitted < 1e11 else 0.0,
            **{key: name for key, name in names.items() if isinstance(name, str) and name.isprintable()},
        )

    def dump(self) -> str:
        notes = {key: getattr(self, key) for key in ("agent", "run", "leader", "fitted")}
        return self.model.dump({"taken": self.taken, **{key: note for key, note in notes.items() if note}})

    @cached_property
    def summary(self) -> pb.Holding:
        return pb.Holding(
            digest=digest_of(self.model),
            provenance=pb.Provenance(run=self.run, leader=self.leader, fitted=self.fitted),
            target=self.model.layout.target,
            loss=self.model.loss,
            rows=min(max(self.model.rows, 0), 2**63),
        )

    def is_newer_than(self, offered: Copy) -> bool:
        """Whether this copy is known to be of later rows than one that a leader offers.

        `taken` orders only the models that one agent got in one launch. Between launches the leader decides.
        A released leader names no run, so its models are all taken to be of one launch.
        """
        same_launch = not offered.run or (launch_of(self.run), self.agent) == (
            launch_of(offered.run),
            offered.agent,
        )
        return same_launch and self.taken > offered.taken > 0


class HeldModel:
    """A device's latest model, which it keeps in a file and passes to a callback, if it has either."""

    def __init__(
        self,
        path: Path | None = None,
        on_model: Callable[[Model], None] | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        """Start with the model at `path`, if any. Raises InputError if no model can be kept there.

        `on_model` is called with each later model, and must not block.
        """
        self._path, self._on_model, self.clock = path, on_model, clock
        #: The copy in memory, and the one in the file. They differ while the file cannot be written.
        self._copy: Copy | None = None
        self._stored: Copy | None = None
        self._stamp: object = None
        self._problem = ""
        self._latest_taken = 0
        if path:
            _check_writable(path)
            self._read(path)

    @property
    def model(self) -> Model | None:
        return self._copy.model if self._copy else None

    @property
    def wanted(self) -> bool:
        return bool(self._path or self._on_model)

    def holding(self) -> pb.Holding:
        """Describe the model that other programs on the device would find: the file's, if there is a file."""
        copy, holding = self._stored if self._path else self._copy, pb.Holding(problem=self._problem)
        if copy:
            holding.MergeFrom(copy.summary)
        return holding

    def next_taken(self) -> int:
        """Return a growing timestamp for rows that are read now. The clock keeps it so over a restart."""
        self._latest_taken = max(int(self.clock() * 1e6), self._latest_taken + 1)
        return self._latest_taken

    def offer(self, offered: Copy, about: dict[str, str]) -> None:
        """Keep a model that a leader has sent. Raises InputError if the device does not then hold it."""
        if offered.model.status != "converged":
            raise InputError("The model has not converged.")
        if offered.taken > max(self._latest_taken, _MAX_TAKEN):
            raise InputError("The model is not of rows that this agent has read.")
        self.look(about)
        held = self._copy
        if held and held.is_newer_than(offered):
            if held.summary.digest != offered.summary.digest:
                raise InputError("It already holds a model of rows that it read later.")
            offered = held
        self._adopt(offered)
        try:
            self._write(about)
        finally:
            if self._on_model and not (held and _is_repeat(held, offered)):
                self._on_model(offered.model)

    def look(self, about: dict[str, str]) -> None:
        """Notice a file that another program has changed. If it has another model, that is now held."""
        if self._path and stamp_of(self._path) != self._stamp:
            self._stored = None
            with contextlib.suppress(InputError):  # writing the model again will report it
                self._read(self._path)
            self.catch_up(about)

    def catch_up(self, about: dict[str, str]) -> None:
        """Write the model again if the file lacks it. No leader may be there to send it a second time."""
        with contextlib.suppress(InputError):
            self._write(about)

    def _adopt(self, copy: Copy) -> None:
        self._copy, self._latest_taken = copy, max(copy.taken, self._latest_taken)

    def _read(self, path: Path) -> None:
        self._stamp = stamp_of(path)
        with stored.setting_aside_if_damaged(path):
            if (copy := _copy_at(path)) and copy.model.status == "converged":
                self._adopt(copy)
                self._stored, self._problem = copy, ""

    def _write(self, about: dict[str, str]) -> None:
        if (copy := self._copy) is None or copy == self._stored:
            return
        if self._path:
            try:
                _replace(self._path, copy.dump())
            except InputError as error:
                if self._problem != str(error):
                    _log.error("%s", error, extra=about)
                self._problem = str(error)
                raise
            self._stamp = stamp_of(self._path)
        self._stored, self._problem = copy, ""
        model, where = copy.model, f", in {self._path}" if self._path else ""
        what = "the minimum" if model.loss == losses.OBJECTIVE else f"the model of {model.rows:,} rows"
        _log.info("Holds %s%s.", what, where, extra=about)


def _is_repeat(held: Copy, offered: Copy) -> bool:
    return (held.summary.digest, held.taken) == (offered.summary.digest, offered.taken)


def _check_writable(path: Path) -> None:
    try:
        tempfile.TemporaryFile(dir=Path(os.path.realpath(path)).parent).close()
    except OSError as error:
        raise InputError(
            f"The model cannot be kept in {path} ({error.strerror}); "
            "choose a folder that exists and that the agent can write to."
        ) from None


def _copy_at(path: Path) -> Copy | None:
    """Return None if there is no file, or an empty one.

    Raises DamagedError for what is left of a model, and InputError for a file that must not be replaced.
    """
    try:
        if not path.exists():
            return None
        if not path.is_file():
            raise InputError(f"{path} is not a file; name a file for the model.")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check its permissions.") from None
    try:
        return Copy.read(Model.parse(content, str(path)), json.loads(content)) if content else None
    except InputError as error:
        if _is_cut_short(content):
            raise stored.DamagedError(str(error)) from None
        cause = str(error).rpartition(";")[0]
        raise InputError(f"{cause}, so it is left as it is; move it away, or name another file.") from None


def _is_cut_short(content: bytes) -> bool:
    """Whether it is the start of a model file, or the NUL bytes that a power cut leaves in place of one."""
    text = content.rstrip(b"\0")
    return _OPENING.startswith(text[: len(_OPENING)]) and not text.rstrip().endswith(b"\n}")


def _replace(path: Path, text: str) -> None:
    try:
        with stored.setting_aside_if_damaged(path):
            _copy_at(path)
        write_atomically(path, text)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}).") from None
