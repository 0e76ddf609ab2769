"""Private jobs over real gRPC, and all that reaches the coordinator and the collector in one."""

from collections import defaultdict

import numpy as np
import pandas as pd
import pytest

import walkfit
from tests import pooled
from tests.fleet import free_address
from tests.fleet import walkfit as command
from tests.private_schedules import undocumented
from tests.standing import standing
from walkfit import certs
from walkfit.fleets import workers
from walkfit.simulator.world import World
from walkfit_collector import view
from walkfit_collector.store import Store
from walkfit_collector.writing import Writer
from walkfit_coordinator.fleet.sessions import Fleet
from walkfit_coordinator.job.job import Job
from walkfit_coordinator.secure_aggregation.private_totals import unmask
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol import convert

pytestmark = pytest.mark.filterwarnings("ignore::walkfit.FitWarning")

FRAMES = pooled.generate([2, 40, 30, 50], 2, "poisson")


@pytest.fixture
def record(monkeypatch, tmp_path):
    """Fits, and returns each message from an agent that arrived, with the agent's name."""
    heard = []

    def overhear(owner, method, note):
        true = getattr(owner, method)
        monkeypatch.setattr(
            owner, method, lambda self, *args: (heard.append(note(*args)), true(self, *args))[1]
        )

    overhear(Fleet, "join", lambda hello, *_: (hello.name, hello))
    overhear(Fleet, "receive", lambda session, report: (session.name, report))
    overhear(Writer, "agent", lambda batch, now: (batch.agent, batch))
    monkeypatch.setattr(workers, "count_for", lambda agents: 1)

    def fit(frames, **job):
        heard.clear()
        result = walkfit.fit(frames, loss="poisson", report=tmp_path / "report.html", **job)
        assert result.converged
        return list(heard)

    return fit


def two_rows(heard, name):
    """What an open run gives away of a site with two rows."""
    for sender, report in heard:
        if sender == name and isinstance(report, pb.Report) and report.HasField("moments"):
            moments = convert.moments(report.moments)
            return moments.means + np.outer([1, -1], moments.factor[0]) / np.sqrt(2)
    return None


def test_an_open_run_gives_a_small_site_away_and_a_private_one_has_only_the_documented_fields(record):
    heard = record(FRAMES)
    found = two_rows(heard, "agent-0")
    np.testing.assert_allclose(found[found[:, 0].argsort()], FRAMES[0].sort_values("x0"), atol=1e-12)
    leaks = {"Report.description.rows", "Report.checkpoint.value", "AgentBatch.samples.estimate"}
    assert leaks <= undocumented(message for _, message in heard)

    labelled = [frame.assign(ward=np.where(frame.index % 3, "in", "out")) for frame in FRAMES]
    labelled[1].loc[3, "x0"] = np.nan
    heard = record(labelled, private=True, algorithm="ipw-admm")
    assert {message.DESCRIPTOR.name for _, message in heard} == {"Hello", "Report", "AgentBatch"}
    assert undocumented(message for _, message in heard) == set()
    reports = [message for _, message in heard if isinstance(message, pb.Report)]
    assert all(report.version.rows > 2**32 for report in reports if report.HasField("version"))
    # Unmasked, most of these bytes would be zero.
    masked = np.frombuffer(b"".join(data for r in reports for data in r.masked.fields.values()), np.uint8)
    assert np.bincount(masked).max() < 1.5 * len(masked) / 256


def test_two_fleets_that_share_the_same_rows_out_differently_give_the_same_totals(record):
    def totals(frames):
        answers = defaultdict(dict)
        for name, report in record(frames, private=True, algorithm="central-newton"):
            if isinstance(report, pb.Report) and report.HasField("masked"):
                answers[report.id][name] = report
        opened = (unmask(pb.Order(), reports) for _, reports in sorted(answers.items()))
        found = [(name, total[name].nearest()) for total in opened for name in sorted(total)]
        # A count of cells is blinded with noise from 3 rows up.
        return [(name, np.minimum(sums, 3) if name == "cells.counts" else sums) for name, sums in found]

    shuffled = pooled.split(pd.concat(FRAMES).sample(frac=1, random_state=0), 4)
    one, other = totals(FRAMES), totals(shuffled)
    assert {"pooled.gram", "reading.curvature", "findings.examined.score_high"} <= dict(one).keys()
    for (name, values), (same_name, same) in zip(one, other, strict=True):
        assert name == same_name
        np.testing.assert_allclose(values, same, rtol=1e-9, atol=1e-9, err_msg=name)


def test_sites_whose_names_no_certificate_could_hold():
    result = walkfit.fit(dict(zip(["St Mary's", "Zürich", "a", "b"], FRAMES, strict=True)), private=True)
    assert result.agents == ["St-Mary-s", "Z-rich", "a", "b"]
    assert pooled.error(result, FRAMES) <= 1e-6


def test_private_needs_three_agents_and_tls(tmp_path):
    with pytest.raises(walkfit.InputError, match="from 3 to 2,000 agents, not 2"):
        walkfit.fit(FRAMES[:2], private=True)
    with pytest.raises(walkfit.InputError, match="--private needs --tls"):
        walkfit.start_agent("a", FRAMES[0], coordinator=free_address(), private=True)
    refused = command("coordinator", "--listen", free_address(), "--expect", 3, "--target", "y", "--private")
    assert (refused.returncode, "--private needs --tls" in refused.stderr) == (2, True)


def test_private_agents_as_services_and_one_of_the_first_release(fleet, released, tmp_path):
    files, folder = pooled.write(FRAMES, tmp_path), tmp_path / "certs"
    certs.issue(folder, ["coordinator", *files])
    old = fleet.agent("site0", files["site0"], "--tls", folder / "site0", program=released)
    options = {"coordinator": fleet.coordinator_address, "private": True}
    agents = [
        walkfit.start_agent(name, files[name], tls=folder / name, **options) for name in list(files)[1:]
    ]
    job = ["--target", "y", "--tls", folder / "coordinator"]
    try:
        mixed = fleet.coordinator(4, *job, "--private")
        assert mixed.process.wait(90) == 2
        assert "Site site0: Its release of walkfit cannot take --private" in mixed.log
        old.kill()
        declined = fleet.coordinator(3, *job, program=released).result()
        assert (declined["status"], "only private jobs" in declined["reason"]) == ("failed", True)
        assert pooled.error(fleet.coordinator(3, *job, "--private").result(), FRAMES[1:]) <= 1e-6
        assert agents[0].model.sites == dict.fromkeys(["site1", "site2", "site3"])
    finally:
        for agent in agents:
            agent.stop()


def test_a_coordinator_without_tls_turns_a_private_job_down_at_once():
    with standing() as address, pytest.raises(walkfit.InputError, match=r"^--private needs --tls"):
        walkfit.connect(address).fit(expect=3, private=True)


def test_the_log_of_a_private_run_has_its_surveys_and_no_agents_accuracy():
    with Store(None) as store:
        outcome = World(Job(target="y", private=True), pooled.sources(FRAMES), store=store).play()
        run = view.build(store.recording(outcome.run))
    assert (len(run["surveys"]) > 1, run["curve"]["value"]) == (True, [])
    assert {agent["rows"] for agent in run["agents"]} == {None}
