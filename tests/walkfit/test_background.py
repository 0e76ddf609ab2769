"""The shared event loop."""

import subprocess
import sys

import pytest

from tests.fleet import free_address

FORKING = """
import multiprocessing, numpy as np, walkfit

sites = [(np.arange(9.0)[:, None] ** power, np.arange(9.0)) for power in (1, 2)]

def fit():
    try:
        print(walkfit.fit(sites).status, flush=True)
    except walkfit.InputError as error:
        print(error, flush=True)

def forked():
    child = multiprocessing.get_context("fork").Process(target=fit)
    child.start()
    child.join(90)
    child.kill()

forked(), fit(), forked()
"""


def test_a_fork_works_before_the_first_fit_and_is_told_to_spawn_after_it():
    before, parent, after = subprocess.check_output([sys.executable, "-c", FORKING], text=True).splitlines()
    assert before == parent == "converged"
    assert 'multiprocessing.get_context("spawn")' in after


# As Ctrl-C does on Windows, `interrupt_main` marks the signal as pending and wakes no thread that waits.
INTERRUPTED = """
import _thread, asyncio, signal, sys, threading, time
from walkfit import background, embedding

signal.signal(signal.SIGINT, signal.default_int_handler)
DATA = {"x": [1, 2, 3], "y": [2, 4, 7]}

async def forever(waiter):
    try:
        press_ctrl_c_in(waiter)
        await asyncio.Event().wait()
    finally:
        print("cleaned up", flush=True)

async def slow_to_stop():
    try:
        await asyncio.Event().wait()
    finally:
        await asyncio.Event().wait()

def stop():
    stubborn = background.Background(slow_to_stop())
    background.run(asyncio.sleep(0))
    press_ctrl_c_in("stop")
    stubborn.stop()

def run():
    background.run(forever("run"))

def run_with_updates():
    background.run_with_updates(lambda tell: forever("run_with_updates"), print)

def agent_start():
    embedding.serve = lambda *arguments, **options: forever("start_agent")
    embedding.start_agent("a", DATA, coordinator=sys.argv[2])

def agent_wait():
    with embedding.start_agent("a", DATA, coordinator=sys.argv[2], listen=None) as agent:
        press_ctrl_c_in("wait")
        agent.wait()

def press_ctrl_c_in(function):
    def watch():
        while not is_blocked_in(function):
            time.sleep(0.01)
        _thread.interrupt_main()

    threading.Thread(target=watch, daemon=True).start()

def is_blocked_in(function):
    frame, names = sys._current_frames()[threading.main_thread().ident], []
    while frame:
        names.append(frame.f_code.co_name)
        frame = frame.f_back
    return names[0] in ("wait", "_take") and function in names and "start" not in names

try:
    globals()[sys.argv[1]]()
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.parametrize(
    ("wait", "cleans_up"),
    [
        ("run", True),
        ("run_with_updates", True),
        ("stop", False),
        ("agent_start", True),
        ("agent_wait", False),
    ],
)
def test_ctrl_c_interrupts_a_wait_even_where_a_signal_wakes_no_thread(wait, cleans_up):
    command = [sys.executable, "-c", INTERRUPTED, wait, free_address()]
    said = subprocess.check_output(command, text=True, timeout=90).splitlines()
    assert said == ["cleaned up"] * cleans_up + ["interrupted"]
