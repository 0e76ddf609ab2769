"""A job's options, each declared once for the flags, `walkfit.fit`, fleet files and `compare`."""

import inspect
import json
import re
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
import typer
import yaml

import walkfit
from tests.fleet import walkfit as command
from walkfit import certs
from walkfit.cli import flags, job_flags
from walkfit.deploy import fleet_file
from walkfit.deploy.manifest import Manifest
from walkfit.deploy.targets import Compose
from walkfit_coordinator.job.job import OPTIONS, Job
from walkfit_coordinator.job.options import flag


class Leaky(walkfit.Algorithm):
    name = "leaky"

    def exchanges(self, node, leak, turns: int):
        yield


walkfit.register_algorithm(Leaky())

#: Between them, they give every option a value other than its default.
JOBS = [
    Job(target="y", features=("a,b", "07"), categorical=("07",), intercept=False, l1=0.5, l2=1e-3, seed=3),
    Job(target="-n", exclude=("id",), loss="poisson", weights="w", offset="o", exposure="t", errors="site"),
    Job(target="y", loss="logistic", positive="no", algorithm="pw-admm", walks=2, rho=0.1, tau=0.0),
    Job(target="y", loss="logistic", negative="0", curvature="diagonal", topology="geometric", density=1.0),
    Job(target="y", algorithm="coca", censor_scale=0.0, censor_decay=0.5, tolerance=1e-3, max_hops=9),
    Job(target="y", algorithm="nn-k", step=0.25, series_terms=0, timeout=2.5, private=True),
    Job(target="y", algorithm=Leaky.name, parameters=("leak=0.5", "turns=2")),
    Job(target="y", missing=("-200", "a,b=ERR"), intercept_only=True, strict=True, without=("c",)),
    Job(target="s", loss="logistic", trials="n"),
    Job(formula="log(`y 1`) ~ 0 + a * C(b, ref='$x')", where='-a > 0 and b != "#: c"', time="t", last="30d"),
    Job(target="y", private=True),
    Job(target="y", private=True, algorithm="ipw-admm"),
    Job(start=("-1.5", "0")),
]


def given(job):
    return {name: value for name, value in asdict(job).items() if value != OPTIONS[name].default}


def parsed(arguments):
    jobs, app = [], typer.Typer()

    @app.command()
    @flags.grouped(job=job_flags.every)
    def take(job):
        jobs.append(Job(**job))

    app(arguments, standalone_mode=False)
    return jobs[0]


def test_every_option_survives_a_fleet_file_and_the_command_line(tmp_path):
    assert {name for job in JOBS for name in given(job)} == OPTIONS.keys()
    job_flag_names = {flag(option.flag_name) for option in OPTIONS.values()}
    certs.issue(tmp_path / "certs", ["coordinator", "collector", *"abc"])
    for job in JOBS:
        keys = {name.replace("_", "-"): value for name, value in json.loads(json.dumps(given(job))).items()}
        agents = {name: {"demo-site": 0} for name in "abc"}
        document = {"version": 1, "job": keys, "agents": agents, "tls": "certs"}
        (tmp_path / "fleet.yml").write_text(yaml.safe_dump(document))
        words = Manifest(Compose(fleet_file.read(tmp_path / "fleet.yml"))).services["coordinator"]["command"]
        assert parsed([word for word in words if word.partition("=")[0] in job_flag_names]) == job


def test_every_option_is_a_keyword_of_fit_or_minimize_and_is_in_the_manual():
    keywords = inspect.signature(walkfit.fit).parameters
    assert list(keywords)[:2] == ["sites", "target"]
    either = {**inspect.signature(walkfit.minimize).parameters, **keywords}
    defaults = {name: keyword.default for name, keyword in either.items()}
    assert {name for name, option in OPTIONS.items() if defaults[name] != option.default} == {
        "target",
        "start",
    }
    manual = "".join(page.read_text() for page in (Path(__file__).parents[2] / "docs").rglob("*.md"))
    assert [name for name, option in OPTIONS.items() if flag(option.flag_name) not in manual] == []
    with pytest.raises(TypeError, match=r"fit\(\) got an unexpected keyword argument 'walk'"):
        walkfit.fit([], walk=3)


def test_compare_takes_an_algorithms_own_options_after_its_name():
    fields = job_flags.of_algorithm("nn-k:series-terms=3:step=1e-2")
    assert fields == {"algorithm": "nn-k", "series_terms": 3, "step": 0.01}
    for text in ("pw-admm:walks=1.5", "extra:l2=1"):
        with pytest.raises(walkfit.InputError, match="any of walks, curvature, rho, tau, step, censor-scale"):
            job_flags.of_algorithm(text)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"walks": 0}, "--walks must be above 0, not 0."),
        ({"timeout": float("inf")}, "--timeout must be above 0, not inf."),
        ({"l2": float("nan")}, "--l2 must be 0 or more, not nan."),
        ({"max_hops": 2**63}, "--max-hops must be below 2^63."),
        ({"density": 1.5}, "--density is a share of all possible links, so at most 1, not 1.5."),
        ({"tolerance": 1}, "--tolerance must be below 1, not 1."),
        ({"curvature": "some"}, "--curvature must be one of auto, full, diagonal."),
        ({"weights": np.ones(3)}, "--weights takes the name of a column."),
        ({"exposure": "days"}, "needs --loss poisson"),
        ({"errors": "robust", "l2": 0.1}, "A penalised fit has no standard errors"),
        ({"errors": "site", "curvature": "diagonal"}, "gives no standard errors"),
    ],
)
def test_a_value_that_cannot_be_honoured_is_refused(options, message):
    with pytest.raises(walkfit.InputError, match=re.escape(message)):
        walkfit.fit([], **options)


@pytest.mark.parametrize("name", ["fit", "compare", "agent", "coordinator", "collector"])
def test_every_released_flag_remains(released, name):
    def listed(**program):
        return set(re.findall(r"^  (--[\w-]+(?: \S+)?)", command(name, "--help", **program).stdout, re.M))

    assert set() < listed(program=released) <= listed()


def test_an_agent_loads_neither_of_the_other_services():
    script = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); import walkfit.__main__"
    arguments = ["agent", "--name", "a", "--coordinator", "127.0.0.1:1", "--data", "absent.csv"]
    done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True)
    services = {module for module in done.stdout.split() if re.fullmatch(r"walkfit_\w+", module)}
    assert services == {"walkfit_agent", "walkfit_core"}
