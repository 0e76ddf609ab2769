"""Private jobs on real processes, in fleets that mix this release with the second."""

import json

import pytest

from tests import pooled
from tests.fleet import WALKFIT, wait_for
from walkfit import certs

FRAMES = pooled.generate([60, 70, 80])


@pytest.mark.parametrize("older", ["site0", "coordinator"])
def test_a_followed_private_job_refits_and_names_what_cannot_give_its_guarantees(
    older, fleet, second_release, tmp_path
):
    files = pooled.write([frame[:-10] for frame in FRAMES], tmp_path)
    certs.issue(tmp_path / "certs", ["coordinator", *files])

    def start(how, name, *arguments):
        return how(
            *arguments,
            "--tls",
            tmp_path / "certs" / name,
            program=second_release if name == older else WALKFIT,
        )

    for name, path in files.items():
        start(fleet.agent, name, name, path, *["--state", tmp_path / name] * (name == "site1"))
    leader = start(
        fleet.coordinator, "coordinator", 3, "--target", "y", "--private", "--follow", "--interval", 0.5
    )

    def fits():
        return [json.loads(line) for line in leader._stdout.read_text().split("\n")[:-1]]

    first = wait_for(fits)[0]
    assert pooled.error(first, [frame[:-10] for frame in FRAMES]) <= 1e-6
    named = "The release of walkfit on site0" if older == "site0" else "The leader runs an earlier release"
    assert any(named in warning for warning in first["warnings"])
    assert (tmp_path / "site1/job-secrets.json").exists()

    for frame, path in zip(FRAMES, files.values(), strict=True):
        frame.to_csv(draft := path.with_suffix(".new"), index=False)
        draft.replace(path)
    last = wait_for(lambda: [fit for fit in fits() if fit["rows"] == 210])[0]
    assert pooled.error(last, FRAMES) <= 1e-6

    leader.process.terminate()
    wait_for(lambda: not (tmp_path / "site1/job-secrets.json").exists())
