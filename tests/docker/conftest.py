import os
import secrets
import shutil

import pytest

from tests.docker.engine import CHECKOUT, Project, docker, succeeds, unavailable

#: This tag stays, and keeps the slow layers for the next run.
DEPENDENCIES = "walkfit-test:dependencies"


@pytest.fixture(scope="session")
def image():
    """The checkout's full image, under a tag of its own. The agents' has `-agent` after it."""
    base = os.environ.get("PYTHON_IMAGE", "python:3.11-slim")
    if not shutil.which("docker") or not succeeds("info"):
        unavailable("there is no usable Docker engine")
    if not succeeds("compose", "version"):
        unavailable("there is no `docker compose` plugin")
    if not succeeds("image", "inspect", base):
        unavailable(f"there is no image {base}: pull it, or `export PYTHON_IMAGE=$(.ci/docker-setup)`")
    tag = f"walkfit-test:{secrets.token_hex(4)}"

    def build(*flags):
        docker("build", "--build-arg", f"PYTHON_IMAGE={base}", *flags, CHECKOUT)

    build("--target", "agent", "--tag", f"{tag}-agent")
    build("--target", "dependencies", "--tag", DEPENDENCIES)
    build("--tag", tag)
    yield tag
    docker("image", "rm", "--force", tag, f"{tag}-agent")


@pytest.fixture
def project(image):
    """Makes Compose projects. A failed test shows their logs."""
    made = []

    def make(*files, **variables):
        made.append(Project(files, {"WALKFIT_IMAGE": image, **variables}))
        return made[-1]

    yield make
    for each in made:
        try:
            print(each.compose("logs", "--tail", 30))
        finally:
            each.compose("down", "--volumes", "--timeout", 0)
