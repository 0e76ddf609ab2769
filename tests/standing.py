"""A serving coordinator and its agents inside the test's own process, on real gRPC."""

from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager

from tests.fleet import wait_for
from walkfit.background import Background
from walkfit.client import request_for
from walkfit.fleets.standing import StandingFleet
from walkfit.job_result import unpack
from walkfit_coordinator.job.job import Job
from walkfit_coordinator.server.jobs_service import Defaults
from walkfit_core.wire.tls.security import Security

#: As `tests.fleet.ENDLESS`.
ENDLESS = {"rho": 1e-4, "tau": 1e9, "max_hops": 10**9}


@contextmanager
def standing(listen="127.0.0.1:0", *, defaults=None, tls=None, state=None, own=None):
    """Yields the coordinator's address."""
    bound = Future()
    security = Security.load(tls, "coordinator")
    fleet = StandingFleet(defaults or Defaults(), listen, security, state=state, announce=bound.set_result)
    serving = Background(fleet.coordinate(own))
    wait([bound, serving.future], return_when=FIRST_COMPLETED)
    try:
        yield (bound if bound.done() else serving.future).result()
    finally:
        serving.stop()


def request(expect=None, patience=None, min_agents=None, follow=None, **job):
    job = Job(**{"target": "y", **job})
    return request_for(job, expect=expect, patience=patience, min_agents=min_agents, follow=follow)


def result(client, id):
    return unpack(client.watch(id).fit.result)


def connected(client, count):
    wait_for(lambda: sum(agent.connected for agent in client.agents()) == count)
