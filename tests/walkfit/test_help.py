"""The headings in `walkfit COMMAND --help`."""

import re
import sys
from dataclasses import dataclass
from typing import Annotated

import pytest
from typer.main import get_command

from walkfit.cli import _app
from walkfit_coordinator.job.options import PARAMETER, PER_ALGORITHM, Help, declared
from walkfit_core.help_groups import Group


@pytest.fixture
def help_of(monkeypatch, capsys):
    """Give a command's help in a pipe, its flags by heading, and the flags that it accepts."""

    def read(name):
        monkeypatch.setattr(sys, "argv", ["walkfit", name])
        monkeypatch.setenv("COLUMNS", "80")
        program = get_command(_app())
        assert program.main([name, "--help"], "walkfit", standalone_mode=False) == 0
        text = capsys.readouterr().out
        sections = re.findall(r"^(\w[\w ]*):\n((?:  .*\n)+)", text, re.M)
        listed = {heading: re.findall(r"^  (--[\w-]+)", rows, re.M) for heading, rows in sections}
        accepted = [flag for each in program.commands[name].params for flag in each.opts if flag[0] == "-"]
        return text, listed, accepted

    return read


@pytest.mark.parametrize(
    "name", ["fit", "submit", "coordinator", "compare", "agent", "collector", "describe", "demo"]
)
def test_each_flag_is_listed_once_under_a_heading_in_plain_text(help_of, name):
    text, listed, accepted = help_of(name)
    assert listed.pop("Other options") == ["--help"]
    assert sorted(flag for flags in listed.values() for flag in flags) == sorted(accepted)
    assert text.isascii()
    assert max(map(len, text.splitlines())) <= 80


def test_the_common_flags_of_fit_come_first(help_of):
    _, listed, _ = help_of("fit")
    assert list(listed)[:4] == ["Arguments", "Data", "Model", "Output"]
    assert "--site-column" in listed["Data"]
    assert "--loss" in listed["Model"]
    assert "--rho" in listed["Algorithm parameters"]
    assert listed["Network emulation"] == ["--link", "--sleep"]


def test_a_command_with_few_flags_has_one_list(help_of):
    assert help_of("deploy")[1] == {"Arguments": [], "Options": ["--swarm", "--out", "--help"]}


def test_a_job_option_has_the_group_that_it_names_or_else_a_default():
    @dataclass
    class Options:
        named: Annotated[int, Help("", "N", Group.STOPPING), PARAMETER] = 0
        plain: Annotated[int, Help("")] = 0
        tuning: Annotated[int, Help(""), PER_ALGORITHM] = 0
        parameter: Annotated[int, Help(""), PARAMETER] = 0

    groups = [option.group for option in declared(Options).values()]
    assert groups == ["Stopping", "Model", "Algorithm", "Algorithm parameters"]
