"""A networkx graph as a job's topology."""

import re
from contextlib import ExitStack

import networkx as nx
import numpy as np
import pytest

import walkfit
from tests import pooled
from walkfit.simulator.device import Device
from walkfit.simulator.world import World
from walkfit_coordinator.job.job import Job
from walkfit_coordinator.job.topology_file import from_networkx

FRAMES = pooled.generate([30, 40, 20, 30])
NAMED = dict(zip("dbca", FRAMES, strict=True))


@pytest.fixture
def used(monkeypatch):
    """The pairs of simulated agents that have exchanged a frame."""
    pairs, send = set(), Device.send

    def record(device, neighbour, frame):
        pairs.add(frozenset((device.name, neighbour)))
        send(device, neighbour, frame)

    monkeypatch.setattr(Device, "send", record)
    return pairs


def path(*names):
    return set(map(frozenset, nx.path_graph(names).edges))


@pytest.mark.parametrize(
    ("sites", "graph", "order"),
    [
        (NAMED, nx.path_graph("cabd"), "cabd"),
        (NAMED, nx.path_graph(4), "dbca"),
        (FRAMES, nx.path_graph(np.array([2, 0, 3, 1])), ["agent-2", "agent-0", "agent-3", "agent-1"]),
        (dict(zip([2, 0, 3, 1], FRAMES, strict=True)), nx.path_graph(4), "0123"),
        (NAMED, nx.MultiGraph(["ab", "ab", "bb", "bc", ("c", "d", {"weight": 0})]), "abcd"),
    ],
)
def test_tokens_use_just_the_links_of_the_graph(sites, graph, order, used):
    assert pooled.error(walkfit.fit(sites, topology=graph, on="simulator"), FRAMES) <= 1e-6
    assert used == path(*order)


@pytest.mark.parametrize("graph", [nx.path_graph("abcd"), nx.path_graph("abc")])
def test_a_site_that_is_left_out_may_be_in_the_graph_or_not(graph, used):
    result = walkfit.fit(NAMED, topology=graph, without=["d"], on="simulator")
    assert pooled.error(result, FRAMES[1:]) <= 1e-6
    assert used == path(*"abc")


def test_a_private_job_follows_sites_that_are_renamed_for_their_certificates(used):
    sites = {f"St {name}": frame for name, frame in NAMED.items()}
    with pytest.warns(walkfit.FitWarning, match="between neighbours"):
        result = walkfit.fit(sites, topology=nx.path_graph(4), without=["St d"], private=True, on="simulator")
    assert pooled.error(result, FRAMES[1:]) <= 1e-6
    assert used == path("St-b", "St-c", "St-a")


def test_a_lone_site_needs_no_link():
    assert walkfit.fit(FRAMES[:1], topology=nx.path_graph(1), on="simulator").converged


def test_minimize_takes_a_graph(used):
    class Bowl(walkfit.Objective):
        def __init__(self, centre):
            self.centre = centre

        def value(self, x):
            return float((x - self.centre) @ (x - self.centre))

        def gradient(self, x):
            return 2 * (x - self.centre)

    result = walkfit.minimize(map(Bowl, [1, 2, 6]), [0], topology=nx.path_graph([0, 2, 1]), on="simulator")
    assert result.x == pytest.approx([3])
    assert used == path("agent-0", "agent-2", "agent-1")


def test_a_deputy_keeps_to_the_graph(used):
    sources = pooled.sources(FRAMES)
    job = Job(target="y", topology=from_networkx(nx.path_graph([1, 3, 0, 2]), list(sources)))
    world, models = World(job, sources, takeover=2), []
    world.on_model = lambda name, model: models.append(model)

    def crash_before_any_epoch(name, order):
        if order.HasField("survey") and not used:
            world.kill_coordinator()

    world.on_order = crash_before_any_epoch
    world.play_until(lambda: models, lambda world: None)
    assert world.fleet is None
    assert used == path("site1", "site3", "site0", "site2")


def test_a_released_coordinator_understands_a_graph(fleet, second_release):
    address = fleet.coordinator_address
    fleet.start("coordinator", "--serve", "--listen", address, program=second_release)
    with ExitStack() as stack:
        for name, frame in NAMED.items():
            stack.enter_context(walkfit.start_agent(name, frame, coordinator=address))
        connection = walkfit.connect(address)
        result = connection.fit(topology=nx.path_graph([*"abcd", "absent"]), expect=4)
        assert pooled.error(result, FRAMES) <= 1e-6
        with pytest.raises(walkfit.InputError, match="the given graph is disconnected: add a link from d"):
            connection.fit(topology=nx.path_graph("abc"), expect=4)
        with pytest.raises(walkfit.InputError, match="must be their names, not 0, 1, 2, 3"):
            connection.fit(topology=nx.cycle_graph(4))


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        ([("a", "b")], "a file's path or a networkx graph, not a list"),
        (nx.cycle_graph(4, nx.DiGraph), "to_undirected"),
        (nx.petersen_graph(), "has 10 nodes for 4 sites"),
        (nx.cycle_graph(3), "has 3 nodes for 4 sites"),
        (nx.grid_2d_graph(2, 2), "convert_node_labels_to_integers"),
        (nx.cycle_graph("abcx"), "no site is called x. Name the nodes after the sites (d, b, c, a)"),
        (nx.cycle_graph("abc"), "has no node for d"),
        (nx.Graph(), "has no node for d, b, c, a"),
        (nx.empty_graph(4), "has no links"),
        (nx.Graph(["ab", "bc", "dd"]), "disconnected: add a link from d"),
    ],
)
def test_a_graph_that_cannot_be_used_is_refused(graph, message):
    with pytest.raises(walkfit.InputError, match=re.escape(message)):
        walkfit.fit(NAMED, topology=graph, on="simulator")


def test_two_nodes_cannot_name_one_site():
    with pytest.raises(walkfit.InputError, match="name the same site"):
        walkfit.fit({1: FRAMES[0], 2: FRAMES[1]}, topology=nx.path_graph([1, 2, "1"]), on="simulator")


def test_a_site_that_is_left_out_needs_no_link():
    graph = nx.Graph(["ab", "bc"])
    graph.add_node("d")
    sites = dict(zip("abcd", pooled.generate([30] * 4), strict=True))
    assert walkfit.fit(sites, topology=graph, without=["d"], on="simulator").agents == list("abc")
