"""What the log says of agents' connections."""

import asyncio
import logging

from walkfit_coordinator.fleet.sessions import Fleet
from walkfit_core.wire import coordinator_pb2 as pb


def test_agents_are_not_said_to_be_away_when_the_coordinator_hangs_up(caplog):
    closed = []

    async def story():
        fleet = Fleet()
        for name in "ab":
            await fleet.join(pb.Hello(name=name), lambda order: None, lambda name=name: closed.append(name))
        fleet.leave(fleet.sessions["a"])
        fleet.close()

    caplog.set_level(logging.INFO, "walkfit_coordinator")
    asyncio.run(story())
    assert closed == ["a", "b"]
    assert [record.agent for record in caplog.records if record.message.startswith("Away")] == ["a"]
