"""pytest-xdist runs no test at all unless each of its workers collects the same ids in the same order."""

import os
import subprocess
import sys


def test_another_process_collects_the_same_tests_later(request):
    """An id must not come from the clock, as gzip's and zip's bytes do. Where this fails, pass `ids`.

    Ids that come from chance or from a set's order need no test, since they differ in nearly every run.
    """
    files = sorted({item.path for item in request.session.items})
    here = {id_of(item) for item in request.session.items}
    listed = subprocess.check_output(
        [sys.executable, "-m", "pytest", "--collect-only", "--quiet", *files],
        cwd=request.config.rootpath,
        env=os.environ | {"PYTEST_ADDOPTS": ""},
        text=True,
    )
    assert here - set(listed.splitlines()) == set()


def id_of(item):
    """A test's id, without the name of its group, which a worker appends under `--dist loadgroup`."""
    group = item.get_closest_marker("xdist_group")
    return item.nodeid.removesuffix(f"@{group.args[0]}") if group else item.nodeid
