"""Repairing a graph around agents that are away or cannot be dialled."""

from random import Random

import networkx as nx
import pytest

from walkfit_coordinator.fleet import mesh
from walkfit_coordinator.fleet.sessions import Session
from walkfit_coordinator.job.job import Job


def session(index, *, dialable, relays=True):
    return Session(f"s{index}", "", "host:1" * dialable, frozenset(["relay"] * relays), False, print, print)


@pytest.mark.parametrize("seed", range(40))
def test_all_that_can_be_joined_are_and_only_links_that_cannot_be_dialled_are_relayed(seed):
    random = Random(seed)
    chance = random.choice([0, 0.1, 0.5])
    fleet = [session(i, dialable=random.random() < chance, relays=random.random() < 0.7) for i in range(30)]
    awake = random.sample(fleet, random.randint(8, 30))
    job = Job(target="y", topology=random.choice(["random", "ring", "star", "tree"]), seed=seed)
    links = mesh.Mesh(job).links([each.name for each in fleet], awake)
    assert nx.is_connected(links.graph)
    if dialable := {each.name for each in awake if each.address}:
        assert (len(links.graph), links.relayed) == (len(awake), set())
        assert all(dialable.intersection(link) for link in links.graph.edges)
    else:
        assert set(links.graph) == {each.name for each in awake if each.abilities}
        assert links.relayed == set(map(frozenset, links.graph.edges))


def test_a_large_fleet_that_is_mostly_behind_nat_is_joined_in_a_few_sweeps_and_evenly(monkeypatch):
    sweeps, components = [], nx.connected_components
    monkeypatch.setattr(nx, "connected_components", lambda graph: sweeps.append(1) or components(graph))
    fleet = [session(index, dialable=index % 10 == 0) for index in range(2000)]
    links = mesh.Mesh(Job(target="y")).links([each.name for each in fleet], fleet)
    assert 0 < len(sweeps) < 20
    assert (len(links.graph), links.relayed) == (2000, set())
    assert max(len(links.graph[name]) for name in links.graph) < 30
