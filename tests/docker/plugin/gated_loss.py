"""Squared loss that holds the token at each visit, so that a test decides when a run moves.

A held visit is the file /gate/EPOCH.VISIT.AGENT. It goes on when the test removes that file or creates
/gate/open, or when its epoch closes.
"""

import os
import time
from functools import cached_property
from pathlib import Path

import grpc

from walkfit.deploy import AGENT_PORT
from walkfit_core.maths.admm.rule import Rule
from walkfit_core.maths.models.losses import Squared
from walkfit_core.wire.agent_pb2 import VisitCountRequest
from walkfit_core.wire.agent_pb2_grpc import AgentStub
from walkfit_core.wire.tls.security import Security

GATE = Path("/gate")


class Gated(Squared):
    name = "gated"

    def __init__(self):
        """A visit need not call the loss, so the gate goes before the rule itself."""
        visit = Rule.visit

        def gated(rule, token):
            if "AGENT" in os.environ and not (GATE / "open").exists():
                self._hold()
            return visit(rule, token)

        Rule.visit = gated

    def _hold(self):
        count = self._count()
        held = GATE / f"{count.epoch}.{count.epoch_visits}.{os.environ['AGENT']}"
        held.touch()
        while held.exists() and not (GATE / "open").exists() and self._count().epoch == count.epoch:
            time.sleep(0.02)
        held.unlink(missing_ok=True)

    def _count(self):
        return self._agent.GetVisitCount(VisitCountRequest())

    @cached_property
    def _agent(self):
        name = os.environ["AGENT"]
        own = Security.load(Path("/run/secrets"), name).identity
        credentials = grpc.ssl_channel_credentials(own.authority, own.key, own.certificate)
        options = [("grpc.ssl_target_name_override", name), ("grpc.enable_http_proxy", 0)]
        return AgentStub(grpc.secure_channel(f"127.0.0.1:{AGENT_PORT}", credentials, options))
