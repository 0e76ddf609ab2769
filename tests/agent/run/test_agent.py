"""What an agent accepts from its neighbours, and what it lets out."""

import gc
import re
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from tests import pooled
from walkfit import Loss, register_loss
from walkfit.result import result_of
from walkfit.simulator.world import World
from walkfit_agent.failover import authorisation
from walkfit_agent.problems.regression import RegressionSite
from walkfit_agent.run.agent import Agent
from walkfit_agent.run.epoch import OpenEpoch
from walkfit_agent.runtime.processor import Processor, RefusedError
from walkfit_agent.site.rules import Rules
from walkfit_agent.site.snapshot import Snapshots
from walkfit_coordinator.job.job import Job
from walkfit_core import limits
from walkfit_core.errors import DataError
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.agent_pb2 import Ack, Token
from walkfit_core.wire.protocol import convert

FRAMES = pooled.generate([40] * 4)


def offer(variations):
    """In mid-run, hand site1 variations on a sound token. Returns their verdicts, and the result."""
    world, verdicts = World(Job(target="y", topology="ring", walks=2), pooled.sources(FRAMES)), []
    world.network.delay = (0.1, 0.1)

    def hand_over():
        agent = world.devices["site1"].agent
        sound = {"run": agent.meter.run, "epoch": agent.epoch.number, "walk": 0, "hop": 1000}
        sound |= {"sender": "site0", "recipient": "site1", "value": [0.0] * 4}
        for changes in variations:
            token = Token(**(sound | changes))
            verdicts.append(agent.on_token(token.sender, token).verdict)

    return verdicts, result_of(world.play(lambda world: world.at(2, hand_over)))


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ({"run": "another"}, Ack.WRONG_RUN),
        ({"epoch": 99}, Ack.WRONG_EPOCH),
        ({"sender": "site3"}, Ack.NOT_A_NEIGHBOUR),
        ({"recipient": "site2"}, Ack.WRONG_RECIPIENT),
        ({"value": [0.0] * 5}, Ack.MALFORMED),
        ({"value": [0.0, 0.0, np.nan, 0.0]}, Ack.MALFORMED),
        ({"value": [np.inf] * 4}, Ack.MALFORMED),
        ({"walk": 2}, Ack.MALFORMED),
        ({"hop": 0}, Ack.MALFORMED),
        ({"hop": 2**63}, Ack.MALFORMED),
    ],
)
def test_a_bad_token_is_refused_and_the_run_is_exactly_as_without_it(changes, verdict):
    verdicts, result = offer([changes])
    assert verdicts == [verdict]
    assert result.to_dict() == offer([])[1].to_dict()


def test_a_repeat_is_dropped_and_even_a_forged_token_cannot_make_the_answer_wrong():
    verdicts, result = offer([{}, {}])
    assert verdicts == [Ack.ACCEPTED, Ack.REPEAT]
    assert result.converged
    assert pooled.error(result, FRAMES) <= 1e-6


def test_a_full_queue_answers_busy(monkeypatch):
    monkeypatch.setattr(limits, "MAX_QUEUE", 3)
    verdicts, _ = offer([{"hop": hop} for hop in range(1001, 1006)])
    assert (verdicts[0], verdicts[-1]) == (Ack.ACCEPTED, Ack.BUSY)


def test_an_exception_in_a_loss_fails_the_run_without_quoting_the_data():
    class Careless(Loss):
        name = "careless"

        def value(self, eta, y):
            raise ValueError(f"cannot take {y[0]}")

        slope = curvature = value

    register_loss(Careless())
    result = pooled.simulate(FRAMES, loss="careless")
    assert result.status == "failed"
    assert re.fullmatch(r"Site site\d: A computation raised ValueError; see the agent's log\.", result.reason)


def test_an_agent_that_declines_answers_no_later_question_either():
    site, job = (
        RegressionSite(Snapshots(pooled.sources(FRAMES)["site0"]), Rules(min_rows=41)),
        Job(target="y"),
    )
    with pytest.raises(RefusedError, match="minimum of 41"):
        site.describe(pb.Describe(run="r", selection=convert.to_message(pb.Selection, job.selection)))
    with pytest.raises(RefusedError):
        site.measure(
            pb.Measure(layout=pb.Layout(target="y", features=[pb.Feature(name="x0")]), loss="squared")
        )


def test_a_deputy_cannot_measure_an_earlier_jobs_columns_after_a_description_has_failed():
    reports, source = [], pooled.sources(FRAMES)["site0"]
    host = SimpleNamespace(report=reports.append, compute=lambda work, then, numbers: then(work()))
    agent = Agent("a", "1", lambda _: RegressionSite(Snapshots(source), Rules()), lambda: 1, host)
    selection = convert.to_message(pb.Selection, Job(target="y").selection)
    layout = pb.Layout(target="y", features=[pb.Feature(name=name) for name in FRAMES[0] if name != "y"])

    def measure_after(run):
        agent.on_order(pb.Order(describe=pb.Describe(run=run, selection=selection)))
        agent.on_order(pb.Order(measure=pb.Measure(layout=layout, loss="squared")), selection)
        return reports[-1]

    assert measure_after("first").HasField("moments")
    source = mock.Mock(side_effect=DataError("The file has gone."))
    assert measure_after("second").refusal.message == authorisation.REFUSAL


def test_a_finished_run_frees_its_epochs_without_the_garbage_collector():
    def epochs():
        return sum(OpenEpoch in type(each).__mro__ for each in gc.get_objects())

    world = World(Job(target="y"), pooled.sources(FRAMES))
    gc.disable()
    try:
        before = epochs()
        assert world.play(lambda world: None).status == "converged"
        assert epochs() == before
    finally:
        gc.enable()


@pytest.mark.parametrize("stuck", [True, False])
def test_a_run_that_begins_just_after_a_computation_waits_for_it_only_briefly(stuck):
    jobs, done = [], []
    host = SimpleNamespace(
        compute=lambda work, then, numbers: jobs.append(lambda: then(work())), abandon_work=jobs.clear
    )
    processor = Processor(host, done.append)
    processor.run(lambda: "earlier", done.append, 0)
    processor.abandon()
    for name in ("first", "second"):
        processor.run(lambda name=name: name, done.append, 0)
    for _ in range(10 if stuck else 1):
        processor.tick()
    while jobs:
        jobs.pop(0)()
    assert done == ["earlier"] * (not stuck) + ["first", "second"]
    assert processor.queued == 0
