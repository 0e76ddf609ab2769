"""Which Docker engine `--on docker` may use. No test here dials one."""

import hashlib
import json

import docker
import pytest

import walkfit
from tests import pooled

FRAMES = pooled.generate([20, 20])


@pytest.fixture
def dialled(monkeypatch, tmp_path):
    """The engines that a client was made for. The contexts `far`, `near` and `torn` exist."""
    engines = []

    def refuse(self, base_url=None, *arguments, **options):
        engines.append(base_url)
        raise docker.errors.DockerException("not dialled")

    monkeypatch.setattr(docker.APIClient, "__init__", refuse)
    for variable in ("DOCKER_HOST", "DOCKER_CONTEXT", "DOCKER_CERT_PATH", "DOCKER_TLS_VERIFY"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setenv("DOCKER_CONFIG", str(tmp_path))
    (tmp_path / "config.json").write_text('{"currentContext": "far"}')
    for name, host in {"far": "ssh://me@far.invalid", "near": "unix:///near.sock", "torn": None}.items():
        folder = tmp_path / "contexts" / "meta" / hashlib.sha256(name.encode()).hexdigest()
        folder.mkdir(parents=True)
        meta = {"Name": name, "Metadata": {}, "Endpoints": {"docker": {"Host": host}}}
        (folder / "meta.json").write_text(json.dumps(meta) if host else "{")
    return engines


@pytest.mark.parametrize(
    ("variables", "message", "engines"),
    [
        ({}, "on this machine; choose a Docker context other than 'far'", []),
        ({"DOCKER_CONTEXT": "torn"}, "Cannot read the Docker context 'torn'", []),
        ({"DOCKER_CONTEXT": "absent"}, "Cannot read the Docker context 'absent'", []),
        ({"DOCKER_HOST": "tcp://far.invalid:2375"}, "on this machine; unset DOCKER_HOST", []),
        ({"DOCKER_HOST": "far.invalid:2375"}, "on this machine; unset DOCKER_HOST", []),
        ({"DOCKER_CONTEXT": "near"}, "not dialled", ["unix:///near.sock"]),
        ({"DOCKER_HOST": "tcp://127.0.0.1:1"}, "not dialled", ["tcp://127.0.0.1:1"]),
    ],
)
def test_only_an_engine_on_this_machine_is_dialled(dialled, monkeypatch, variables, message, engines):
    for variable, value in variables.items():
        monkeypatch.setenv(variable, value)
    with pytest.raises(walkfit.InputError, match=message):
        walkfit.fit(FRAMES, on="docker")
    assert dialled == engines
