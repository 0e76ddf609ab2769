"""Help and usage errors. typer and click produce them, and some pairs of their versions get them wrong."""

import pytest

from tests.fleet import walkfit


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("predict", "Missing argument"),
        ("cancel", "Missing argument"),
        ("predict model.json rows.csv --colour", "No such option"),
        ("fit rows.csv --agents many", "Invalid value for '--agents'"),
    ],
)
def test_a_wrong_command_line_gets_its_usage_and_exit_2(arguments, cause):
    done = walkfit(*arguments.split())
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith(f"Usage: walkfit {arguments.split()[0]}")
    assert cause in done.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("command", "entry"), [([], "predict"), (["fit"], "--target"), (["agent"], "--data")]
)
def test_help_lists_the_commands_or_the_flags(command, entry):
    done = walkfit(*command, "--help")
    assert (done.returncode, done.stderr) == (0, "")
    assert entry in done.stdout
