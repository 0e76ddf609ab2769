"""The example algorithms and objectives: as scripts, and as a package installed outside the checkout."""

import ast
import json
import runpy

import pytest

import walkfit
from tests import outside, pooled
from tests.fleet import walkfit as command

SCRIPTS = sorted([*outside.EXAMPLES.glob("*.py"), *outside.OBJECTIVES.glob("*.py")])
FRAMES = pooled.generate([50, 60, 70], features=2)


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    return outside.install(tmp_path_factory.mktemp("outside")).environment


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_an_example_runs_as_it_is_with_public_names_alone(script, capsys, recwarn):
    runpy.run_path(script, run_name="__main__")
    assert capsys.readouterr().out.startswith("converged")
    assert not recwarn
    for node in ast.walk(ast.parse(script.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert ast.unparse(node) in ("import walkfit", "import numpy as np")
        if isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_")
            assert ast.unparse(node.value) != "walkfit" or node.attr in walkfit.__all__


@pytest.mark.parametrize("on", ["simulator", "processes"])
def test_gradient_tracking_has_the_iterates_of_its_matrix_form(environment, tmp_path, on):
    outside.assert_tracks_gradients(on, tmp_path, environment)


@pytest.mark.parametrize("on", ["simulator", "processes"])
def test_its_objective_is_minimised(environment, tmp_path, on):
    outside.assert_locates_the_source(on, tmp_path, environment)


def test_compare_takes_them_beside_a_baseline(environment, tmp_path):
    names = "gradient-tracking,token-sag,token-sag:rate=99,extra"
    flags = ["--target", "y", "--algorithms", names, "--json"]
    done = command("compare", *pooled.write(FRAMES, tmp_path).values(), *flags, cwd=tmp_path, env=environment)
    assert done.returncode == 0, done.stderr
    assert [row["status"] for row in json.loads(done.stdout)] == [*["converged"] * 2, "diverged", "converged"]
    assert (tmp_path / "comparison" / "comparison.png").exists()


def test_a_submitted_job_has_its_parameters_and_names_an_agent_that_cannot_run_it(
    environment, fleet, tmp_path
):
    files = pooled.write(FRAMES, tmp_path)
    coordinator = fleet.start(
        "coordinator", "--serve", "--listen", fleet.coordinator_address, env=environment
    )
    for name in ("site0", "site1"):
        fleet.agent(name, files[name], env=environment)

    def submit(expect):
        job = ["--target", "y", "--algorithm", "token-sag", "--parameters", "rate=0.5", "--json"]
        where = ["--coordinator", coordinator.address, "--expect", expect]
        return command("submit", *where, *job, env=environment)

    assert pooled.error(json.loads(submit(2).stdout), FRAMES[:2]) < 1e-6
    fleet.agent("site2", files["site2"])
    assert "Site site2: No algorithm called 'token-sag' is installed" in submit(3).stderr
