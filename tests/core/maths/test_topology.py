"""The named topologies, and which commands load networkx."""

import hashlib
import subprocess
import sys
from random import Random
from string import ascii_lowercase

import networkx as nx
import pytest

from tests import pooled
from tests.standing import standing
from walkfit_core.maths import topology

#: Digests of each graph and its thinning, with the order of every agent's neighbours.
DIGESTS = {
    "random": "699e54ea8e2d",
    "ring": "8c47c320385f",
    "star": "c631b49ff652",
    "complete": "a2c5cc3dbd7b",
    "grid": "702de4c7b481",
    "tree": "73ee3c2a51f9",
    "geometric": "13fdcf939997",
}


@pytest.mark.parametrize("kind", topology.TOPOLOGIES)
def test_a_seed_always_gives_one_graph_even_without_scipy(kind, monkeypatch):
    monkeypatch.setitem(sys.modules, "scipy", None)
    graph = topology.build(kind, ascii_lowercase[:23], None, seed=7)
    neighbours = [(name, list(each[name])) for each in (topology.thin(graph, 4, 7), graph) for name in each]
    assert hashlib.sha256(repr(neighbours).encode()).hexdigest()[:12] == DIGESTS[kind]


@pytest.mark.parametrize("seed", range(3))
def test_the_geometric_graph_is_the_one_that_networkx_draws(seed):
    graph = topology.build("geometric", range(60), None, seed)
    random = Random(seed)
    places = [complex(random.random(), random.random()) for _ in graph]
    radius = max(abs(places[one] - places[other]) for one, other in graph.edges) + 1e-9
    assert list(graph.edges) == list(nx.random_geometric_graph(60, radius, seed=seed).edges)


def test_a_grid_is_filled_row_by_row_and_the_adjacency_matrix_follows_the_names():
    assert topology.adjacency(topology.build("grid", "edcba", None, 0)).tolist() == [
        [0, 1, 0, 1, 0],
        [1, 0, 1, 0, 1],
        [0, 1, 0, 0, 0],
        [1, 0, 0, 0, 1],
        [0, 1, 0, 1, 0],
    ]


#: It runs an agent, a client and three commands, while the coordinator is in another process.
_WITHOUT_LEADING = """
import sys, threading

import walkfit
from walkfit.cli import main
from walkfit_coordinator.job.job import Job

Job(target="y", topology="geometric")
folder, address = sys.argv[1:]
delivered = threading.Event()
data, model = f"{folder}/site0.csv", f"{folder}/model.json"
with walkfit.start_agent(name="a", coordinator=address, data=data, on_model=lambda model: delivered.set()):
    walkfit.connect(address).fit(expect=1).save(model)
    assert delivered.wait(60)
for sys.argv[1:] in (["--help"], ["fit", "--help"], ["predict", model, data]):
    try:
        main()
    except SystemExit as exit:
        assert not exit.code
assert "networkx" not in sys.modules
"""


def test_only_a_leader_loads_networkx(tmp_path):
    pooled.write(pooled.generate([20]), tmp_path)
    with standing() as address:
        command = [sys.executable, "-c", _WITHOUT_LEADING, tmp_path, address]
        done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
