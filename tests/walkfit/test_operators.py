"""Who may use a serving coordinator under TLS."""

from dataclasses import replace

import pytest

import walkfit
from tests import pooled
from tests.fleet import walkfit as command
from tests.standing import request, standing
from walkfit.certs import issue
from walkfit.client import Client
from walkfit.embedding import RunningAgent
from walkfit_agent.transport.service import Settings
from walkfit_core.errors import InputError
from walkfit_core.wire.tls.security import Security, is_operators

FRAMES = pooled.generate([60])


def is_operator(folder):
    return is_operators((folder / "cert.pem").read_bytes())


def test_only_an_operator_may_use_jobs_and_an_operator_is_no_agent(tmp_path, released):
    assert command("certs", tmp_path, "coordinator", "operator", program=released).returncode == 0
    assert command("certs", tmp_path, "operator", "--renew").returncode == 0
    assert "for an operator" in command("certs", tmp_path, "--operator", "ada").stdout
    with standing(tls=tmp_path / "coordinator") as address:
        with walkfit.start_agent("operator", FRAMES[0], coordinator=address, tls=tmp_path / "operator"):
            assert pooled.error(walkfit.connect(address, tmp_path / "ada").fit(expect=1), FRAMES) <= 1e-6
        (job,) = Client(address, tmp_path / "ada").jobs()
        for name in ("operator", "coordinator"):
            client = Client(address, tmp_path / name)
            for call, *arguments in (
                (client.submit, request(expect=1)),
                (client.watch, job.id),
                (client.cancel, job.id),
                (client.jobs,),
                (client.agents,),
            ):
                with pytest.raises(InputError, match="not an operator's"):
                    call(*arguments)
        with pytest.raises(InputError, match="TLS"):
            Client(address, None).submit(request(expect=1))
        issue(tmp_path / "other", [], operators=["ada"])
        with (tmp_path / "other/ada/ca.pem").open("a") as trusted:
            trusted.write((tmp_path / "ca.pem").read_text())
        with pytest.raises(InputError, match="another authority"):
            Client(address, tmp_path / "other/ada").submit(request(expect=1))
        assert len(Client(address, tmp_path / "ada").jobs()) == 1

        with pytest.raises(InputError, match="is an operator's"):
            walkfit.start_agent("ada", FRAMES[0], coordinator=address, tls=tmp_path / "ada")
        unchecked = replace(Settings("ada", address, None), security=Security.load(tmp_path / "ada", None))
        with pytest.raises(InputError, match="refused this agent: Its certificate is an operator's"):
            RunningAgent(unchecked, pooled.sources(FRAMES)["site0"]).wait()


def test_a_role_is_given_at_the_first_issue_and_never_changes(tmp_path):
    assert command("certs", tmp_path, "operator", "north").returncode == 0
    issue(tmp_path, ["operator", "north"], renew=True)
    assert (is_operator(tmp_path / "operator"), is_operator(tmp_path / "north")) == (True, False)
    for name in ("north", "coordinator"):
        with pytest.raises(InputError, match="give the operator another name"):
            issue(tmp_path, [], operators=[name])
