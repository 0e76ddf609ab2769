"""The example unit's own command lines, with its absolute paths moved into a test's folder."""

import re
import shlex
import shutil
import stat
import subprocess
from pathlib import Path

from tests import pooled
from tests.fleet import WALKFIT, wait_for
from walkfit import Model
from walkfit.certs import issue, revoke

UNIT = (Path(__file__).parents[2] / "examples" / "walkfit-agent.service").read_text()


def settings(key):
    return re.findall(rf"^{key}=(.*)$", UNIT.replace("\\\n", " "), re.MULTILINE)


def test_the_unit_keeps_state_shares_the_model_and_takes_new_files(fleet, tmp_path):
    def moved(key):
        (line,) = settings(key)
        return shlex.split(re.sub(r" /(etc|var)/", rf" {tmp_path}/\1/", line))

    certs, tls, home = tmp_path / "certs", tmp_path / "etc/walkfit/tls", tmp_path / "var/lib/walkfit"
    issue(certs, ["coordinator", "north", "thief"])
    shutil.copytree(certs / "north", tls)
    environment = dict(each.split("=") for each in settings("Environment")) | {
        "WALKFIT_DATA": str(pooled.write(pooled.generate([40]), tmp_path)["site0"]),
        "WALKFIT_COORDINATOR": fleet.coordinator_address,
        "WALKFIT_LISTEN": "127.0.0.1:0",
    }
    assert (settings("StateDirectory"), settings("DynamicUser")) == (["walkfit"], [])
    umask = int(settings("UMask")[0], 8)
    subprocess.run(moved("ExecStartPre"), check=True, umask=umask)
    agent = fleet.start(*moved("ExecStart")[1:], program=WALKFIT, env=environment, umask=umask)
    assert fleet.coordinator(1, "--target", "y", "--tls", certs / "coordinator").result()["rows"] == 40
    assert Model.load(home / "model.json").rows == 40
    assert [stat.S_IMODE((home / name).stat().st_mode) for name in ("model.json", "state")] == [0o640, 0o700]

    issue(certs, ["north"], renew=True)
    revoke(certs, ["thief"])
    for file in ("cert.pem", "revoked.pem"):
        shutil.copy(certs / "north" / file, tls)
    agent.says("Using the new certificate")
    agent.says("newly revokes thief")
    wait_for(lambda: list(home.glob("state/revoked-*.pem")))
