import os

import pytest

from tests import release
from tests.fleet import SHARED, Fleet

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def public_data():
    """The public data sets, which are not in the repository: see docs/how-to/develop-walkfit.md."""
    folder = SHARED / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; see docs/how-to/develop-walkfit.md")
    return folder


@pytest.fixture
def fleet(tmp_path):
    with Fleet(tmp_path) as services:
        yield services


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """The first release's command, for the `program` of a service or of `tests.fleet.walkfit`."""
    return release.unpack(tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="session")
def second_release(tmp_path_factory):
    """As `released`, for the second release."""
    return release.unpack(tmp_path_factory.mktemp("release"), release.SECOND)
