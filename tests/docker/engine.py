"""The `docker` command, for tests."""

import json
import os
import secrets
import subprocess
import urllib.request
from pathlib import Path

import pandas as pd
import pytest

from tests import pooled
from walkfit import demo_data
from walkfit_core.tables.values import as_labels

CHECKOUT = Path(__file__).parents[2]

#: The first test also builds the image.
MARKS = [pytest.mark.docker, pytest.mark.xdist_group("docker"), pytest.mark.timeout(900)]


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def docker(*arguments, env=None, **options):
    """The command's output. It must succeed."""
    done = subprocess.run(
        ["docker", *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        **options,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def succeeds(*arguments):
    return subprocess.run(["docker", *arguments], capture_output=True).returncode == 0


def unique_name():
    return f"walkfit-test-{secrets.token_hex(4)}"


def result_in(log):
    """What the coordinator printed for --json, or None."""
    return next((json.loads(line) for line in log.splitlines() if line.startswith("{")), None)


def demo_error(result, sites):
    """The distance from a pooled fit of these demo sites."""
    frames = []
    for table in map(demo_data.site, sites):
        frame = pd.DataFrame(
            {column.name: column.numbers for column in table.columns if column.name != "day"}
        )
        labels = as_labels(table, table.column("day"))
        frames.append(frame.assign(**{"day=weekend": labels.codes == labels.spellings.index("weekend")}))
    return pooled.error(result, frames, demo_data.TARGET)


class Project:
    def __init__(self, files, variables):
        self.name = unique_name()
        self._flags = ["--project-name", self.name, *(f"--file={file}" for file in files)]
        self._variables = variables

    def compose(self, *arguments):
        return docker("compose", *self._flags, *arguments, env=self._variables)

    def container(self, service):
        return f"{self.name}-{service}-1"

    def inspect(self, service):
        return json.loads(docker("inspect", self.container(service)))[0]

    def result(self):
        return result_in(docker("logs", self.container("coordinator")))

    def published(self, service, port):
        (binding,) = self.inspect(service)["NetworkSettings"]["Ports"][f"{port}/tcp"]
        assert binding["HostIp"] == "127.0.0.1"
        return f"127.0.0.1:{binding['HostPort']}"

    def dashboard(self, path):
        """The collector's answer, through its published port. None while it is starting."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://{self.published('collector', 8000)}{path}", timeout=30) as response:
                return json.load(response)
        except OSError:
            return None

    def logged_run(self):
        """The collector's only run. Empty while it has none or is starting."""
        runs = self.dashboard("/api/runs") or []
        assert len(runs) <= 1
        return self.dashboard(f"/api/runs/{runs[0]['id']}") if runs else {}
