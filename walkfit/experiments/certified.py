"""Runs of the product itself, in the full simulator, charged for everything up to a certified answer."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from walkfit import sites
from walkfit.experiments.problem import Instance
from walkfit.experiments.trace import Point, Trace, thinned
from walkfit.simulator.world import World
from walkfit_core.wire.agent_pb2 import Frame


def run(instance: Instance, algorithm: str, walks: int | None = None) -> tuple[Trace, int]:
    """Run one fit, and return its trace and its final number of walks.

    The cost runs from the agents' first connection to their dismissal. The last point has the accuracy of the
    answer, and the others have that of the agents' own estimates.
    """
    setting, size = instance.setting, len(instance.optimum)
    job = replace(setting.job(instance.seed), algorithm=algorithm, walks=walks)
    world = World(job, sites.generated(setting.problem, setting.agents, instance.seed))
    points: list[Point] = []
    tokens = due = 0

    def now() -> float:
        return next(iter(world.devices.values())).now()

    def observe(sender: str, recipient: str, frame: Frame) -> None:
        nonlocal tokens, due
        tokens += frame.HasField("token")
        if tokens > due and world.run:
            due = min(2 * tokens, tokens + setting.agents // 2)
            meters = [device.agent.meter for device in world.devices.values()]
            accuracy = instance.accuracy([np.array(meter.coefficients(meter.estimate)) for meter in meters])
            control = world.run.fleet.traffic.control_numbers // size
            points.append(Point(tokens, tokens + control, now(), accuracy))

    world.on_frame = observe
    outcome = world.play()
    accuracy = instance.accuracy([outcome.answer.coefficients]) if outcome.answer else float("inf")
    end = Point(outcome.hops, outcome.vectors + outcome.control_vectors, now(), accuracy)
    trace = Trace(
        outcome.status,
        [*(thinned(points) if points else []), end],
        outcome.bytes + outcome.control_bytes,
        control_vectors=outcome.control_vectors,
    )
    return trace, outcome.walks
