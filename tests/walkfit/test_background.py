"""The shared event loop."""

import subprocess
import sys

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
