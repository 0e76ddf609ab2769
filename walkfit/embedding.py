"""`start_agent`, which runs an agent inside a device's own Python program."""

from __future__ import annotations

import contextlib
import inspect
import logging
import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future
from pathlib import Path
from typing import Any, NoReturn, Self

from walkfit.background import Background, wait_for, wait_for_any
from walkfit.sources import source_of
from walkfit_agent.control.held_model import HeldModel
from walkfit_agent.failover.standby_role import Appoint
from walkfit_agent.problems.minimisation import rule_about_rows
from walkfit_agent.site.allowed_columns import AllowedColumns
from walkfit_agent.site.rules import Rules
from walkfit_agent.site.sources import Source, table_of
from walkfit_agent.transport.service import Settings, serve
from walkfit_core.emulation import Emulation
from walkfit_core.errors import InputError
from walkfit_core.maths.models.objective import Objective
from walkfit_core.model import Model
from walkfit_core.tables import ReadOptions
from walkfit_core.tables.patterns import is_pattern, would_match
from walkfit_core.wire.tls.security import Security

#: A callback that falls further behind than this misses the oldest models.
_MAX_QUEUED_MODELS = 100

_log = logging.getLogger(__name__)


def _load_standby_service() -> Appoint:
    """Import the standby leader's service on demand, so that an agent that never leads saves its memory."""
    # This runs on a worker thread. A first takeover would otherwise import networkx on the event loop, and
    # block that for about 0.3 s.
    import networkx  # noqa: F401

    from walkfit_coordinator.failover.standby_service import StandbyService

    return StandbyService


class _CallbackQueue:
    """A queue that calls the user's `on_model` with each model, in order, on a thread of its own."""

    def __init__(self, name: str, callback: Callable[[Model], object]) -> None:
        if not callable(callback) or inspect.iscoroutinefunction(callback):
            raise InputError("on_model must be a plain function, which takes the model.")
        self._name = name
        self._callback = callback
        self._waiting: deque[Model] = deque(maxlen=_MAX_QUEUED_MODELS)
        self._running = False
        self._lock = threading.Lock()

    def __call__(self, model: Model) -> None:
        with self._lock:
            self._waiting.append(model)
            if not self._running:
                self._running = True
                threading.Thread(target=self._drain, name="walkfit-on-model", daemon=True).start()

    def _drain(self) -> None:
        while model := self._next():
            try:
                self._callback(model)
            except BaseException:  # even sys.exit(), which would end only this thread
                _log.exception("on_model has failed.", extra={"agent": self._name})

    def _next(self) -> Model | None:
        with self._lock:
            self._running = bool(self._waiting)
            return self._waiting.popleft() if self._running else None


class RunningAgent:
    """A handle on an agent that runs on a background thread. Leaving a `with` block stops the agent."""

    def __init__(self, settings: Settings, source: Source, held: HeldModel | None = None) -> None:
        self._held = held or HeldModel()
        listening: Future[str] = Future()
        self._serving: Background[NoReturn] = Background(
            serve(settings, source, listening.set_result, held=self._held, load=_load_standby_service)
        )
        try:
            wait_for_any(listening, self._serving.future)
        except KeyboardInterrupt:  # the caller gets no agent that it could stop
            self.stop()
            raise
        if not listening.done():
            self.wait()
        #: The HOST:PORT that the agent listens on. Empty if it only dials out.
        self.address = listening.result()

    @property
    def model(self) -> Model | None:
        """The latest converged model that the agent has received, or that it found in its model file."""
        return self._held.model

    def wait(self) -> None:
        """Block until the agent is stopped. Raises InputError if the coordinator refuses the agent."""
        with contextlib.suppress(CancelledError):
            wait_for(self._serving.future)

    def stop(self) -> None:
        self._serving.stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()


def start_agent(
    name: str,
    data: Any,
    *,
    coordinator: str,
    listen: str | None = Settings.listen,
    advertise: str | None = None,
    collector: str | None = None,
    min_rows: int = 0,
    min_cell: int | None = None,
    allow_columns: Sequence[str] | None = None,
    private: bool = False,
    no_tokens: bool = False,
    no_formulas: bool = False,
    min_sites: int = 0,
    audit: str | os.PathLike[str] | None = None,
    reading: ReadOptions | None = None,
    tls: str | os.PathLike[str] | None = None,
    insecure: bool = False,
    state: str | os.PathLike[str] | None = None,
    model_out: str | os.PathLike[str] | None = None,
    on_model: Callable[[Model], object] | None = None,
    link: str | None = None,
    sleep: str | None = None,
    seed: int = 0,
) -> RunningAgent:
    """Start an agent, as `walkfit agent` does. With `listen=None` it only dials out.

    `data` is a path, a DataFrame, a mapping of columns or a pair `(X, y)`, whose target is then called "y".
    Or it is an `Objective`, for jobs that minimise; the answer is then the `x` of the model.
    It may also be a function that returns one of those. That is called on another thread, at the start of
    each run, and at each interval of a followed job.

    Each converged model is written to `model_out`, and then passed to `on_model`, in order and on another
    thread.

    `min_rows`, `min_cell`, `allow_columns`, `private`, `no_tokens`, `no_formulas` and `min_sites` are the
    site's rules, which hold whoever asks. Each answer is recorded in the file `audit` before it leaves.

    `link` and `sleep` emulate a slow network and a device that sleeps, and `seed` seeds them.
    """
    options = reading or ReadOptions()
    allowed = None if allow_columns is None else AllowedColumns(allow_columns)
    rules = Rules(min_rows, min_cell, allowed, bool(private), bool(no_tokens), min_sites, bool(no_formulas))
    folder = Path(state) if state else None
    security = Security.load(Path(tls) if tls else None, name, insecure=insecure, state=folder)
    # The program may change its working folder, and the file is opened for each line.
    audit_path = None if audit is None else Path(audit).absolute()
    emulation = Emulation.parse(link, sleep, seed)
    settings = Settings(
        name, coordinator, listen, advertise, collector, rules, security, folder, audit_path, emulation
    )
    notify = None if on_model is None else _CallbackQueue(name, on_model)
    model_path = _model_path(model_out, folder, data)
    if audit_path and (_is_data(data, audit_path) or _is_file(model_path, audit_path)):
        raise InputError(f"{audit} is this agent's data or model; give --audit another file.")
    held = HeldModel(model_path, notify)
    if isinstance(data, Objective):
        if rule := rule_about_rows(rules):
            raise InputError(f"--{rule} can hold only for a table, and not for an objective; leave it out.")
    elif callable(data):
        return RunningAgent(settings, lambda: source_of(data(), options)(), held)
    source = source_of(data, options)
    # A file that cannot be read, or that the rules do not suit, is reported now, and not first in a run.
    if allowed:
        allowed.view(table_of(source))
    else:
        source()
    return RunningAgent(settings, source, held)


def _is_data(data: Any, path: str | os.PathLike[str]) -> bool:
    """Whether a file that the agent would write is its data, or would be read as a part of it."""
    if isinstance(data, str | os.PathLike) and is_pattern(Path(data)):
        return would_match(Path(data), Path(path))
    return _is_file(data, path)


def _is_file(data: Any, path: str | os.PathLike[str]) -> bool:
    return isinstance(data, str | os.PathLike) and os.path.realpath(data) == os.path.realpath(path)


def _model_path(model_out: str | os.PathLike[str] | None, state: Path | None, data: Any) -> Path | None:
    if state:
        try:
            state.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot make {state} ({error.strerror}); give --state another folder."
            ) from None
    path = Path(model_out) if model_out else state and state / "model.json"
    if path and _is_data(data, path):
        raise InputError(f"{path} is this agent's data; give --model-out another file.")
    return path
