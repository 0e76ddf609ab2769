"""Runs an `Algorithm` at one agent, and checks that it keeps to its interface.

The algorithm's inputs are read-only and never reused, and its outputs are checked and copied. So a mistake in
it ends the run with a refusal, and cannot spoil a message that waits to be resent.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from walkfit_agent.runtime.processor import RefusedError, place
from walkfit_core.errors import InputError
from walkfit_core.maths.algorithms import registry
from walkfit_core.maths.algorithms.algorithm import generator_of, has_tokens, is_whole, parameters_of
from walkfit_core.maths.algorithms.node import Node, metropolis
from walkfit_core.maths.models.local import LocalObjective
from walkfit_core.maths.numerics.arrays import Vector, is_finite
from walkfit_core.wire import coordinator_pb2 as pb
from walkfit_core.wire.protocol.convert import vector

_log = logging.getLogger(__name__)


def named_in(order: pb.Epoch) -> pb.Rounds | None:
    """Return the message that names an epoch's `Algorithm`, or None for the built-in walks."""
    if not order.HasField("walks"):
        return order.rounds
    return order.walks.rule if order.walks.HasField("rule") else None


def runs_users_code(order: pb.Epoch) -> bool:
    named = named_in(order)
    return named is not None and named.algorithm not in registry.BUILT_IN


class Stepper:
    """The driver of an algorithm's generator, which resumes it once per exchange or token.

    Messages are flat here: a message's vectors come one after another.
    """

    def __init__(self, order: pb.Epoch, objective: LocalObjective) -> None:
        """Start the algorithm, and run it as far as its `first` message."""
        named = named_in(order)
        assert named is not None
        self._name, self._tokens = named.algorithm, order.HasField("walks")
        self.vectors = named.vectors or 1
        self.estimate = _frozen(vector(order.point))
        self._shape = (self.vectors,) * (self.vectors > 1) + self.estimate.shape
        self._node = Node(
            objective,
            _frozen(metropolis([neighbour.degree for neighbour in order.neighbours])),
            self.estimate,
            agents=named.agents,
            walks=order.walks.walks,
            tangent=named.tangent,
            scale=named.scale or 1.0,
        )
        self._steps = self._guarded(self._generator(named))
        if not isinstance(self._steps, Generator):
            raise self._fault("yields nothing; have it yield each message")
        self.first = self._resume(None)
        if not is_finite(self.estimate) or (self.first is not None and not is_finite(self.first)):
            raise self._fault("begins with a value that is not finite; correct what precedes its first yield")

    def exchange(self, heard: Vector) -> Vector | None:
        """Step with `heard`, a row per neighbour. Return the next message, or None if nothing is new."""
        rows = heard.reshape(len(heard), *self._shape)
        return self._resume(rows.swapaxes(0, 1) if self.vectors > 1 else rows)

    def visit(self, token: Vector) -> Vector:
        """Step with a token, and return the token to pass on. It is infinite if the estimate overflowed."""
        passed = self._resume(token.reshape(self._shape))
        assert passed is not None
        return passed if is_finite(self.estimate) else np.full_like(passed, np.inf)

    def _generator(self, named: pb.Rounds) -> Callable[[], Any]:
        algorithm = registry.find(self._name)
        declared = parameters_of(algorithm) if algorithm else {}
        expected = self._tokens, self.vectors, set(named.parameters)
        if algorithm is None or (has_tokens(algorithm), algorithm.vectors, set(declared)) != expected:
            raise InputError(
                f"Its algorithm {self._name!r} has other parameters or messages than the coordinator's; "
                "install the same version on both."
            )
        given = {
            key: int(value) if is_whole(declared[key]) else value for key, value in named.parameters.items()
        }
        return lambda: generator_of(algorithm)(self._node, **given)

    def _resume(self, arrived: Vector | None) -> Vector | None:
        handed = None if arrived is None else _frozen(arrived.copy())
        message = self._guarded(lambda: self._steps.send(handed))
        estimate = self._checked(self._node.estimate, self.estimate.shape, "set node.estimate to")
        self.estimate = self._node.estimate = _frozen(estimate)
        if message is None and not self._tokens:
            return None
        return self._checked(message, self._shape, "yielded").ravel()

    def _guarded(self, call: Callable[[], Any]) -> Any:
        try:
            return call()
        except InputError:
            raise
        except StopIteration:
            complaint = "has returned; have it loop for ever, as a survey decides when a run ends"
        except (Exception, SystemExit) as error:
            # Its text could quote the data, so only the device's own log gets that.
            _log.exception("A step of %s failed", self._name)
            complaint = f"met {type(error).__name__}{place(error)}; see the agent's log"
            if isinstance(error, ValueError) and "read-only" in str(error):
                complaint = f"changed an array that it was handed{place(error)}; change a copy"
        raise self._fault(complaint)

    def _checked(self, value: object, shape: tuple[int, ...], act: str) -> Vector:
        try:
            array = np.array(value)
        except (TypeError, ValueError):
            found = "vectors of unequal lengths"
        else:
            if array.dtype.kind not in "fiu":
                found = "None" if value is None else "values that are not real numbers"
            elif array.shape != shape:
                found = f"shape {array.shape}"
            else:
                return array.astype(float, copy=False)
        hint = ", or change its `vectors`" * (act == "yielded")
        raise self._fault(f"{act} {found}; give numbers of shape {shape}{hint}")

    def _fault(self, complaint: str) -> RefusedError:
        return RefusedError(pb.Refusal.FAULT, f"The algorithm {self._name!r} {complaint}.")


def _frozen(array: Vector) -> Vector:
    array.flags.writeable = False
    return array
