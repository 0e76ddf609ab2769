"""A result keeps its figures and their bounds when a serving coordinator stores it."""

import json

import pytest

from tests import pooled
from walkfit import job_result
from walkfit.result import result_of
from walkfit.simulator.world import World
from walkfit_coordinator.job.job import Job


def outcome_of(**job):
    return World(Job(target="y", **job), pooled.sources(pooled.generate([50, 60], 2, "poisson"))).play()


@pytest.mark.parametrize("job", [{}, {"loss": "poisson", "l2": 0.1}, {"loss": "poisson", "max_hops": 2}])
def test_a_stored_result_is_read_back_whole(job):
    outcome = outcome_of(**job)
    assert job_result.unpack(job_result.pack(outcome)) == result_of(outcome)


def test_bounds_are_stored_in_the_form_that_the_second_release_reads_and_writes():
    message = job_result.pack(outcome_of(loss="poisson"))
    record = json.loads(message.record)
    assert [term for term, _ in record["margins"]["coefficients"]] == [None, "x0", "x1"]
    unknown = dict.fromkeys(["standard_error", "p_value", "lower", "upper"], 1e-9)
    record["margins"] = {
        "coefficients": [[None, 1e-9], ["x0", 100.0]],
        "inference": [[None, unknown]],
        "deviance": 0.0,
        "dispersion": 0.0,
        "aic": 0.25,
        "sites": [["site0", 0.5]],
    }
    message.record = json.dumps(record)
    result = job_result.unpack(message)
    margins = result.margins
    assert (margins.aic, margins.sites, margins.inference[None].lower) == (0.25, {"site0": 0.5}, 1e-9)
    assert "0±1.1e+02" in result.summary()
