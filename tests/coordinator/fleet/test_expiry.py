"""What results say as certificates near their end and expire, in a standing fleet on real gRPC."""

import shutil
from contextlib import ExitStack, contextmanager
from datetime import timedelta

import pytest

from tests import pooled
from tests.core.wire.tls.test_tls import ANY_PORT, serving
from tests.expiring import FRAMES, SITES, folders  # noqa: F401
from tests.fleet import wait_for
from tests.standing import ENDLESS, connected, request, result, standing
from walkfit import certs
from walkfit.background import Background
from walkfit.client import Client
from walkfit.job_result import unpack
from walkfit_agent.failover.delegation_store import DelegationStore
from walkfit_coordinator.job.job import Job, Quorum
from walkfit_coordinator.server.service import coordinating
from walkfit_core.wire.tls import grants
from walkfit_core.wire.tls.security import COORDINATOR

#: Longer than any wait of these tests, so that a run which waited it out would fail them.
PATIENCE = 3600


@contextmanager
def running(tls, **options):
    """Yields an operator's client. `options` are those of site0."""
    with standing(tls=tls[COORDINATOR]) as address, ExitStack() as stack:
        for name in SITES:
            stack.enter_context(tls.agent(name, address, **(options if name == "site0" else {})))
        connected(client := Client(address, tls["ada"]), 3)
        yield client


def fit(client, **options):
    job = client.submit(request(expect=3, patience=PATIENCE, **options))
    wait_for(lambda: client.jobs()[-1].HasField("fit"))
    return result(client, job.id)


def test_results_warn_from_30_days_ahead_until_the_renewal(tls, caplog):
    first, second = tls.renew("site1", 35), tls.renew(COORDINATOR, 38)
    with running(tls) as client:
        assert not fit(client).warnings
        tls.days_ahead = 10
        (warning,) = fit(client).warnings
        assert f"that of site1 expires on {first}, that of coordinator expires on {second}. " in warning
        tls.renew("site1")
        tls.renew(COORDINATOR, new_key=True)
        wait_for(lambda: caplog.text.count("Using the new") == 2 and caplog.text.count("Connected: ") == 4)
        assert not fit(client).warnings


def test_results_warn_of_the_authority(tls, monkeypatch):
    monkeypatch.setattr(certs.authority, "AUTHORITY_LIFE", timedelta(days=20))
    shutil.rmtree(tls.root)
    certs.issue(tls.root, [COORDINATOR, *SITES], operators=["ada"])
    with running(tls) as client:
        (warning,) = fit(client).warnings
    assert warning.startswith("The certificate of the fleet's authority expires on")


def test_a_new_job_does_not_wait_for_an_expired_agent_and_says_why(tls):
    date = tls.renew("site2", 40)
    with running(tls) as client:
        tls.days_ahead = 41
        connected(client, 2)
        failed = fit(client)
        assert failed.status == "failed"
        assert f"Site site2: Its certificate expired on {date}; renew it" in failed.reason
        assert pooled.error(fit(client, min_agents=2), FRAMES[:2]) <= 1e-6
        job = client.submit(request(expect=2))
        assert not result(client, job.id).agents_missing


def test_a_run_that_is_under_way_ends_with_the_cause(tls, caplog):
    date = tls.renew("site2", 40)
    with running(tls) as client:
        job = client.submit(request(expect=3, patience=PATIENCE, **ENDLESS))
        wait_for(lambda: "Epoch 1 opens" in caplog.text)
        tls.days_ahead = 41
        wait_for(lambda: client.jobs()[-1].HasField("fit"))
        assert f"Its certificate expired on {date}" in result(client, job.id).reason


@pytest.mark.parametrize("new_key", [False, True])
def test_each_refit_names_the_expired_agent_until_it_is_back(tls, new_key):
    def refit(rows):
        """The first result that has so many of site0's rows, and every agent that is connected."""
        frames[0] = FRAMES[0][:rows]
        wanted = sum(map(len, frames[: sum(agent.connected for agent in client.agents())]))
        return wait_for(lambda: (made := latest()).rows == wanted and made)

    def latest():
        return unpack(client.watch(job.id, enough=lambda status: status.HasField("fit")).fit.result)

    date, frames = tls.renew("site2", 40), list(FRAMES)
    with running(tls, data=lambda: frames[0]) as client:
        job = client.submit(request(expect=3, min_agents=2, patience=PATIENCE, follow=1))
        refit(40)
        tls.days_ahead = 41
        connected(client, 2)
        for rows in (35, 30):
            made = refit(rows)
            assert made.agents_missing == {"site2": f"Its certificate expired on {date}."}
            assert any(f"that of site2 expired on {date}" in warning for warning in made.warnings)
            assert pooled.error(made, frames[:2]) <= 1e-6
        tls.renew("site2", new_key=new_key)
        connected(client, 3)
        made = refit(30)
        assert not made.warnings
        assert pooled.error(made, frames) <= 1e-6


def test_a_renewed_coordinator_signs_its_charter_again(tls, tmp_path):
    def held():
        return DelegationStore(tmp_path / "state").grant

    tls.renew(COORDINATOR, 40)
    leading = coordinating(
        Job(target="y"),
        Quorum(1),
        listen=ANY_PORT,
        security=tls.security(COORDINATOR),
        follow=1,
        takeover=60,
    )
    with (
        serving(leading) as (launch, address),
        tls.agent("site0", address, state=tmp_path / "state"),
        ExitStack() as stack,
    ):
        stack.callback(Background(launch.conduct()).stop)
        old, security = wait_for(held), tls.security("site1")
        tls.renew(COORDINATOR)
        new = wait_for(lambda: held().certificate != old.certificate and held())
    tls.days_ahead = 41
    assert (grants.signed(security, old), grants.signed(security, new)) == (False, True)
    assert [member.name for member in new.members] == ["site0"]
