"""Real walkfit processes on loopback, for tests."""

import json
import os
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import grpc

from walkfit_core.wire import agent_pb2, agent_pb2_grpc

WALKFIT = [sys.executable, "-m", "walkfit"]

#: Flags under which the walks hardly move, so that a run lasts until it is stopped.
ENDLESS = ["--rho", "1e-4", "--tau", "1e9", "--max-hops", 10**9]

#: Holds the public data sets, which are not in the repository. See docs/how-to/develop-walkfit.md.
SHARED = Path(os.environ.get("WALKFIT_SHARED", Path(__file__).parents[2] / "shared"))


def walkfit(*arguments, program=WALKFIT, **options):
    """Run one command to its end."""
    return subprocess.run([*program, *map(str, arguments)], capture_output=True, text=True, **options)


def wait_for(condition, seconds=90):
    """The first true value of `condition`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still not true after {seconds} s: {condition}"
        time.sleep(0.02)
    return value


_held_ports = []


def free_address():
    """An address for a service that must be known before it starts, or be the same after a restart.

    The port stays bound but not listening, so the kernel gives it to nobody else, while a server that sets
    SO_REUSEADDR can still take it.
    """
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    _held_ports.append(holder)
    return f"127.0.0.1:{holder.getsockname()[1]}"


def visit_count(address):
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        return agent_pb2_grpc.AgentStub(channel).GetVisitCount(agent_pb2.VisitCountRequest(), timeout=30)


class Service:
    """A process whose output goes to files, so that it can be read while it runs."""

    def __init__(self, stem, arguments, program=WALKFIT, **options):
        self._stdout, self._stderr = stem.with_suffix(".out"), stem.with_suffix(".err")
        with self._stdout.open("w") as stdout, self._stderr.open("w") as stderr:
            self.process = subprocess.Popen(
                [*program, *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                **options,
            )

    @property
    def log(self):
        return self._stderr.read_text()

    def says(self, pattern):
        """Wait for `pattern` on standard error, and return the match."""

        def said():
            exited = self.process.poll() is not None
            match = re.search(pattern, self.log)
            assert match or not exited, self.log
            return match

        return wait_for(said)

    @property
    def address(self):
        return self.says(r"listening on ([\d.]+:\d+)\D")[1]

    def result(self, seconds=120):
        """Wait for the exit, and return what --json printed."""
        self.process.wait(seconds)
        assert self._stdout.read_text(), self.log
        return json.loads(self._stdout.read_text())

    def kill(self):
        self.process.kill()
        self.process.wait()


class Fleet:
    """Starts services, and kills them all when its `with` block ends."""

    def __init__(self, folder):
        self.folder = folder
        self.coordinator_address = free_address()
        self._services = []

    def start(self, *arguments, **options):
        service = Service(self.folder / f"{len(self._services)}-{arguments[0]}", arguments, **options)
        self._services.append(service)
        return service

    def agent(self, name, data, *flags, **options):
        return self.start(
            "agent",
            "--name",
            name,
            "--data",
            data,
            "--coordinator",
            self.coordinator_address,
            *flags,
            **options,
        )

    def coordinator(self, expect, *flags, **options):
        return self.start(
            "coordinator",
            "--listen",
            self.coordinator_address,
            "--expect",
            expect,
            "--json",
            *flags,
            **options,
        )

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for service in self._services:
            service.kill()
