"""Runs a page of the manual as a reader would: its blocks in order, in one shell.

A `text` block is part of what the block before it prints: whole lines, in order, with `...` for anything.
"""

import contextlib
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

from tests.fleet import free_address, wait_for

#: These are not run here, as they download packages or build images.
_SET_UP = re.compile(r"python3 -m venv |pip install |make |(cd \S+ && )?docker compose ")
_END = "--- end of block ---"


def follow(page, folder, transcript, seconds=120):
    """Fails unless every command succeeds, prints what the page shows, and leaves no process running."""
    steps = _steps(_with_free_ports(page))
    assert any(shown for _, shown in steps), "the page shows no output"
    script = "".join(f"{commands}\necho '{_END}'\n" for commands, _ in steps)
    printed = _run(script, folder, transcript, seconds).split(f"{_END}\n")
    for (commands, shown), output in zip(steps, printed[:-1], strict=True):
        lines = map(_squeezed, output.splitlines())
        for line in filter(None, map(_squeezed, shown)):
            pattern = ".*".join(map(re.escape, line.split("...")))
            assert any(re.fullmatch(pattern, each) for each in lines), f"{commands}lacks {line!r}:\n{output}"


def _with_free_ports(page):
    address = r"127\.0\.0\.1:\d+"
    free = {each: free_address() for each in set(re.findall(address, page))}
    return re.sub(address, lambda match: free[match[0]], page)


def _steps(page):
    """Each block's commands, with the lines that it is said to print."""
    steps = []
    for language, body in re.findall(r"^```(\w*)\n(.*?)^```$", page, re.MULTILINE | re.DOTALL):
        if language == "text":
            steps[-1][1].extend(body.splitlines())
        elif language == "python":
            steps.append((f"python -c {shlex.quote(body)}\n", []))
        else:
            assert language == "sh", f"cannot run a block of {language!r}"
            if not all(map(_SET_UP.match, body.splitlines())):
                assert not any(map(_SET_UP.match, body.splitlines())), f"set-up needs its own block:\n{body}"
                steps.append((body, []))
    return steps


def _run(script, folder, transcript, seconds):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("WALKFIT_")}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    with transcript.open("w") as file:
        shell = subprocess.Popen(
            ["bash", "-euc", script],
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=file,
            start_new_session=True,
        )
    try:
        with contextlib.suppress(subprocess.TimeoutExpired):
            shell.wait(seconds)
        logs = "".join(f"\n{log.name}:\n{log.read_text()}" for log in folder.rglob("*.log"))
        assert shell.returncode == 0, transcript.read_text() + logs
        wait_for(lambda: not _running(shell.pid), 30)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
        shell.wait()
    return transcript.read_text()


def _running(group):
    """Whether a process of the group is alive. A container's first process may never reap the dead."""
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            state, _, its_group = stat.read_text(errors="replace").rpartition(")")[2].split()[:3]
            if int(its_group) == group and state != "Z":
                return True
    return False


def _squeezed(line):
    return " ".join(line.split())
