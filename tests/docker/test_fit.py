"""`walkfit fit --on docker`."""

import json
import os
import signal

import pandas as pd
import pytest

from tests import pooled
from tests.docker.engine import MARKS, docker
from tests.fleet import wait_for, walkfit
from walkfit.deploy.engine import LABEL
from walkfit_collector.store import Store

pytestmark = MARKS

FRAMES = pooled.generate([80, 30, 200])

#: With this penalty the walks barely move.
ENDLESS = ("--target", "y", "--rho", 1e6, "--max-hops", 10**9)


def networks():
    return set(docker("network", "ls", "--quiet", f"--filter=label={LABEL}").split())


def containers(image, *filters):
    return docker(
        "ps", "--all", "--quiet", f"--filter=ancestor={image}", f"--filter=label={LABEL}", *filters
    ).split()


@pytest.fixture
def image(image):
    return f"{image}-agent"


@pytest.fixture
def environment(image):
    """Variables for a fit, which must leave nothing behind."""
    before = networks()
    yield os.environ | {"WALKFIT_IMAGE": image}
    assert (containers(image), networks() - before) == ([], set())


@pytest.fixture
def endless(environment, image, fleet, tmp_path):
    """A fit of two files, and its running containers: the relay, and one for each agent."""
    files = pooled.write(FRAMES[:2], tmp_path).values()
    fit = fleet.start("fit", *files, *ENDLESS, "--on", "docker", env=environment)
    try:
        wait_for(lambda: len(containers(image, "--filter=status=running")) == 3)
        yield fit, json.loads(docker("inspect", *containers(image)))
    finally:
        fit.process.terminate()
        fit.process.wait()


def test_a_fit_matches_the_pooled_one_and_is_logged(environment, tmp_path):
    names = ["New York", "Zürich", "a/b"]
    pd.concat(frame.assign(city=name) for frame, name in zip(FRAMES, names, strict=True)).to_csv(
        tmp_path / "all.csv", index=False
    )
    flags = (
        "--site-column",
        "city",
        "--target",
        "y",
        "--on",
        "docker",
        "--db",
        tmp_path / "log.db",
        "--json",
    )
    done = walkfit("fit", tmp_path / "all.csv", *flags, env=environment)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert result["agents"] == names
    assert pooled.error(result, FRAMES) < 1e-6
    with Store(tmp_path / "log.db") as store:
        assert [run.agent_totals.hops for run in store.runs()] == [result["hops"]]


def test_nothing_is_mounted_or_exposed_and_ctrl_c_cleans_up(endless):
    fit, running = endless
    assert not any(container["Mounts"] for container in running)
    ports = [port for each in running for port in each["NetworkSettings"]["Ports"].values()]
    assert [binding["HostIp"] for port in ports for binding in port] == ["127.0.0.1"]
    fit.process.send_signal(signal.SIGINT)
    assert fit.process.wait() == 128 + signal.SIGINT


def test_a_container_that_dies_ends_the_fit(endless):
    fit, running = endless
    docker("kill", next(each["Id"] for each in running if each["Name"].endswith("agent-0")))
    assert fit.process.wait() == 2
    assert "exited with status 137" in fit.log


@pytest.mark.parametrize(
    ("variable", "value", "message"),
    [
        ("DOCKER_HOST", "unix://{folder}/absent.sock", "Cannot reach a Docker engine"),
        ("WALKFIT_IMAGE", "walkfit-test:absent", "has no image walkfit-test:absent"),
    ],
)
def test_a_missing_engine_or_image_gets_one_sentence(environment, tmp_path, variable, value, message):
    done = walkfit(
        "demo", "--on", "docker", cwd=tmp_path, env=environment | {variable: value.format(folder=tmp_path)}
    )
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert message in done.stderr
