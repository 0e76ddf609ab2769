"""Starting and stopping the processes that host agents. A worker exits when its input closes.

A new interpreter takes longer to import an agent's code than a small fit takes to solve, so the command line
forks its workers ahead, where that is safe.
"""

from __future__ import annotations

import contextlib
import logging
import os
import select
import signal
import subprocess
import sys
import time
import traceback
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, NoReturn, TypeAlias

from walkfit.fleets import worker
from walkfit_agent.site.sources import FileSource, Source
from walkfit_core.errors import InputError

_MAX_WORKERS = 16
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
_STOPS = (signal.SIGINT, signal.SIGTERM)

Worker: TypeAlias = "subprocess.Popen[bytes] | _Fork"

#: A fork reads files up to this size while it waits for its agents. A larger file would delay their start.
_READ_AHEAD_BYTES = 2**22

#: Forks that have no agents yet, in the order in which the sources were divided among them.
_idle: list[_Fork] = []


def count_for(agents: int) -> int:
    return min(agents, max(2, os.cpu_count() or 1), _MAX_WORKERS)


def fork_ahead(sources: Mapping[str, Source]) -> None:
    """Fork the workers now, for `start` to hand out later.

    Only the command line may call this, and only before it uses gRPC. A fork of a user's program would share
    that program's open files.
    """
    if _may_fork():
        with contextlib.suppress(OSError):  # `start` will try a new interpreter instead
            count = count_for(len(sources))
            for first in range(count):
                _idle.append(_Fork(dict(list(sources.items())[first::count])))


def start() -> Worker:
    if _idle:
        return _idle.pop(0)
    # -P keeps the user's folder off the path, and a new session keeps Ctrl-C for the parent.
    return subprocess.Popen(
        [sys.executable, "-P", "-m", worker.__name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        env={**_ONE_THREAD, **os.environ},
        start_new_session=True,
    )


def feed(process: Worker, agents: bytes) -> None:
    assert process.stdin is not None
    with contextlib.suppress(BrokenPipeError):
        process.stdin.write(agents)
        process.stdin.flush()


def stop(process: Worker, seconds: float) -> None:
    """Ask a worker to exit, and kill it if that takes longer than `seconds`."""
    assert process.stdin is not None
    with contextlib.suppress(BrokenPipeError):
        process.stdin.close()
    deadline = time.monotonic() + seconds
    while process.poll() is None:
        if time.monotonic() > deadline:
            process.kill()
        time.sleep(0.002)


def _may_fork() -> bool:
    """Return whether this process has standard streams and is known to have only one thread.

    Another thread might hold a lock that the fork would never see released. Only Linux lists every thread.
    """
    threads = Path("/proc/self/task")
    has_streams = None not in (sys.stdin, sys.stdout, sys.stderr)
    return has_streams and threads.is_dir() and len(list(threads.iterdir())) == 1


def _read_ahead(sources: Iterable[Source]) -> None:
    """Read small files while the parent imports the coordinator. Each source caches what it has read."""
    for source in sources:
        if select.select([sys.stdin], [], [], 0)[0]:
            return
        with contextlib.suppress(OSError, InputError):  # the agent will meet it again, and report it
            path = source.path if isinstance(source, FileSource) else None
            if path and path.is_file() and path.stat().st_size <= _READ_AHEAD_BYTES:
                source()


class _Fork:
    """A worker that is a fork of this process, with the part of `Popen`'s interface that this module uses."""

    def __init__(self, share: Mapping[str, Source]) -> None:
        """`share` has the sources that this worker will probably be given."""
        reading, writing = os.pipe()
        self.stdin: IO[bytes] = os.fdopen(writing, "wb")
        self.returncode: int | None = None
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)  # or both would run the parent's handler
        try:
            self._pid = os.fork()
            if not self._pid:
                self._become_worker(reading, share)
        finally:
            os.close(reading)
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def poll(self) -> int | None:
        if self.returncode is None:
            try:
                exited, status = os.waitpid(self._pid, os.WNOHANG)
            except ChildProcessError:  # SIGCHLD is ignored, so no status was kept
                exited, status = self._pid, 0
            self.returncode = os.waitstatus_to_exitcode(status) if exited else None
        return self.returncode

    def kill(self) -> None:
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self._pid, signal.SIGKILL)

    def _become_worker(self, reading: int, share: Mapping[str, Source]) -> NoReturn:
        """In the child, set up the session, signals and streams as `start` does, and run the worker."""
        try:
            os.setsid()
            for number in _STOPS:
                signal.signal(number, signal.SIG_DFL)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOPS)
            for fork in (*_idle, self):
                fork.stdin.close()
            os.dup2(reading, sys.stdin.fileno())
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            os.environ.update({**_ONE_THREAD, **os.environ})
            logging.root.handlers.clear()
            _read_ahead(share.values())
            worker.main(share)
            os._exit(0)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)
