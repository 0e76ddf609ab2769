"""A small simulated fleet, and the means to tell what happens to it."""

from tests import pooled
from walkfit.result import result_of
from walkfit.simulator.world import World
from walkfit_coordinator.job.job import Job, Quorum

FRAMES = pooled.generate([50, 80, 30, 120, 60, 40])
NAMES = list(pooled.sources(FRAMES))


def world_of(frames=FRAMES, patience=60, min_agents=None, expect=None, **job):
    """Links take a tenth of a second, so the walks start before second 2 and go on past second 10."""
    quorum = Quorum(expect or len(frames), patience, min_agents)
    world = World(Job(target="y", **job), pooled.sources(frames), quorum, durable=True)
    world.network.delay = (0.1, 0.1)
    return world


def play(world, *events):
    """Each event is a time and an action, and all must come before the run ends."""
    happened = []

    def script(world):
        for seconds, action in events:
            world.at(seconds, action)
            world.at(seconds, happened.append, seconds)

    result = result_of(world.play(script))
    assert len(happened) == len(events)
    return result


def assert_right(result, names=NAMES):
    assert (result.status, result.agents) == ("converged", names), result.reason
    assert pooled.error(result, [FRAMES[NAMES.index(name)] for name in names]) <= 1e-6
