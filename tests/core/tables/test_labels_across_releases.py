"""Labels in a fleet whose agents and coordinator are not all of one release, and in rows that one stored."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.fleet import WALKFIT
from walkfit_agent.site.snapshot import Snapshots
from walkfit_agent.site.sources import HeldSource
from walkfit_core.tables import Selection, as_table, take_inventory
from walkfit_core.tables.fingerprint import Fingerprint
from walkfit_core.wire.coordinator_pb2 import Version

# The target is 10, plus 3 for a yes, plus 5 for the code 071, plus or minus 1.
NEW = "asthma,dx,y\nyes,071,19\nyes,071,17\nno,0071,11\nno,0071,9\nyes,0071,13\nno,9,10\n"
OLD = "asthma,dx,y\nY,9,14\nY,9,12\nN,9,11\nN,9,9\n"


@pytest.mark.parametrize("old_coordinator", [False, True])
def test_a_fleet_of_two_releases_fits(fleet, second_release, tmp_path, old_coordinator):
    program = second_release if old_coordinator else WALKFIT
    coordinator = fleet.coordinator(2, "--target", "y", "--categorical", "dx", program=program)
    for name, rows, program in (("new", NEW, WALKFIT), ("old", OLD, second_release)):
        (tmp_path / name).write_text(rows)
        fleet.agent(name, tmp_path / name, program=program)
    result = coordinator.result()
    assert result["status"] == "converged"
    assert any("'0071' and as '071'" in warning for warning in result["warnings"])
    if old_coordinator:
        assert list(result["coefficients"]) == ["asthma=no", "asthma=Y", "asthma=yes", "dx=0071"]
    else:
        assert result["coefficients"] == pytest.approx({"asthma=Y": 3, "dx=0071": 0, "dx=071": 5}, abs=1e-4)


_STORE = """
import sys
from pathlib import Path
from walkfit_agent.snapshot import Snapshots, pb
from walkfit_agent.sources import HeldSource
from walkfit_core.tables import as_table
source = HeldSource(as_table({"dx": ["071", "0071", "other"]}))
print(Snapshots(source, folder=Path(sys.argv[1])).take("run", pb.Version())[1].digest)
"""


def taken(codes, digest="", folder=None):
    return Snapshots(HeldSource(as_table({"dx": codes})), folder=folder).take("run", Version(digest=digest))


def test_rows_that_the_release_stored_still_open(second_release, tmp_path):
    root = Path(second_release[1]).parent
    environment = os.environ | {"PYTHONPATH": str(root / "agent_service")}
    stored = subprocess.check_output(
        [sys.executable, "-c", _STORE, tmp_path], cwd=root, env=environment, text=True
    )
    table, version = taken(["changed"], stored.strip(), tmp_path)
    assert (table.rows, version.digest) == (3, stored.strip())
    assert not table.column("dx").numerals.are_codes


def test_codes_are_stored_and_are_part_of_the_version(tmp_path):
    first, version = taken(["071", "0071", "071"], folder=tmp_path)
    column = taken(["changed"], version.digest, tmp_path)[0].column("dx")
    texts, positions = column.numerals.texts(column.numbers)
    assert [texts[position] for position in positions] == ["071", "0071", "071"]
    second, other_version = taken(["071", "0071", "0071"])
    assert other_version.digest != version.digest
    selection = Selection("dx", categorical=("dx",), multiclass=True)
    prints = [Fingerprint.of(table, take_inventory(table, selection)) for table in (first, second)]
    assert prints[0].exact != prints[1].exact
