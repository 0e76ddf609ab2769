"""The interface that a user's algorithm implements, as the synchronous baselines do."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from walkfit_core.errors import InputError
from walkfit_core.maths.admm.routing import ROUTERS

#: An algorithm's generator. It yields each message to send, and is resumed with each that arrives.
Steps: TypeAlias = Generator[Any, Any, None]

#: This many vectors of length `limits.MAX_DENSE_FEATURES` fit in one message between agents.
MAX_VECTORS = 64


@dataclass(frozen=True)
class Conditions:
    """Facts about the fleet and its graph, from which an algorithm chooses its default parameters.

    The curvatures are eigenvalues of Hessians near the starting point.
    """

    agents: int
    #: The number of tokens, which is 0 in a synchronous method.
    walks: int
    #: A bound on the curvature of any f_i, and the least and greatest curvature of their mean.
    steepest: float
    flattest_mean: float
    steepest_mean: float
    #: The graph Laplacian's least positive eigenvalue, and the mean degree.
    connectivity: float
    degree: float
    #: The least eigenvalue of W, the matrix of Metropolis weights.
    least_mixing: float
    #: About how far the optimum is from the start.
    distance: float


class Algorithm:
    """A decentralized method, as one agent runs it. A subclass has one of two generators.

    `exchanges(self, node, ...)` is a synchronous method. It yields a message for every neighbour, or None
    to send nothing new, and is resumed with the last that each of them sent, one per row.

    `visits(self, node, ...)` is a token method. It yields the value that a token starts with. After that it
    is resumed with each token that arrives, and yields the token to pass on. A token's first vector is its
    estimate of the optimum.

    The arguments after the `Node` are the algorithm's parameters: floats, or ints where so annotated. One
    instance can serve many agents, so their state belongs in the generator. A fault starts that afresh.

    Only `name` and the parameters cross the wire. Each device runs the code that it has under that name.
    """

    name: str

    #: How many vectors a message holds. Several are yielded, and arrive, as a sequence of them.
    vectors = 1

    #: False for a synchronous method that settles short of the optimum, so that its run ends there.
    exact = True

    #: How a token chooses its next agent: uniform, rotor or polling.
    routing = "uniform"

    def defaults(self, conditions: Conditions) -> Mapping[str, float]:
        """Return values for the parameters that a job does not give. They override the signature's."""
        return {}


def has_tokens(algorithm: Algorithm) -> bool:
    return hasattr(algorithm, "visits")


def generator_of(algorithm: Algorithm) -> Callable[..., Steps]:
    generator: Callable[..., Steps] = getattr(algorithm, "visits" if has_tokens(algorithm) else "exchanges")
    return generator


def parameters_of(algorithm: Algorithm) -> dict[str, inspect.Parameter]:
    return dict(list(inspect.signature(generator_of(algorithm)).parameters.items())[1:])


def is_whole(parameter: inspect.Parameter) -> bool:
    return parameter.annotation in (int, "int")


def check(algorithm: Algorithm, name: str) -> None:
    """Raise InputError if `algorithm` does not implement the interface."""

    def require(condition: object, remedy: str) -> None:
        if not condition:
            raise InputError(f"The algorithm {name!r} cannot run; {remedy}.")

    require(isinstance(algorithm, Algorithm), "make it a subclass of walkfit.Algorithm")
    require(
        has_tokens(algorithm) != hasattr(algorithm, "exchanges") and callable(generator_of(algorithm)),
        "give it one of the methods `exchanges` and `visits`",
    )
    arguments = list(inspect.signature(generator_of(algorithm)).parameters.values())
    require(
        arguments
        and all(each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY) for each in arguments[1:]),
        "have its generator take a node, and then each parameter by name",
    )
    require(
        isinstance(algorithm.vectors, int) and 1 <= algorithm.vectors <= MAX_VECTORS,
        f"set `vectors` to a whole number from 1 to {MAX_VECTORS}",
    )
    require(algorithm.routing in tuple(ROUTERS), f"set `routing` to one of {', '.join(ROUTERS)}")
