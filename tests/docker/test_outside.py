"""A user's package in containers, by the steps of docs/how-to/write-your-own-algorithm.md."""

import pytest

from tests import outside
from tests.docker.engine import MARKS, docker

pytestmark = MARKS


@pytest.fixture(scope="module")
def environment(image, tmp_path_factory):
    """Variables for a fit that has the package, both here and in its image."""
    package, tag = outside.install(tmp_path_factory.mktemp("outside")), f"{image}-outside"
    docker("build", "--build-arg", f"WALKFIT_IMAGE={image}", "--tag", tag, package.folder)
    yield package.environment | {"WALKFIT_IMAGE": tag}
    docker("image", "rm", "--force", tag)


def test_gradient_tracking_has_the_iterates_of_its_matrix_form(environment, tmp_path):
    outside.assert_tracks_gradients("docker", tmp_path, environment)


def test_its_objective_is_minimised(environment, tmp_path):
    outside.assert_locates_the_source("docker", tmp_path, environment)
