"""The optional features that a service may support beyond version 1 of the protocol.

Fleets upgrade one device at a time, so each end of a connection lists its abilities, and the other end asks
it for nothing that is not on that list.
"""

from enum import StrEnum


class Ability(StrEnum):
    """An optional feature of the protocol, under the name by which a service announces that it has it."""

    #: The agent answers a Check, which verifies a result in ways that a survey cannot.
    CHECK = "check"
    #: The agent reads a job's weights, offset and exposure.
    WEIGHTS = "weights"
    #: The agent obeys a Pace, the order that sets its heartbeat interval and its timeout for silence.
    PACE = "pace"
    #: The service accepts a large message that is split into parts.
    PARTS = "parts"
    #: The agent can link to a neighbour through the coordinator, which relays their traffic.
    RELAY = "relay"
    #: The agent accepts the delivery of a converged model.
    MODEL = "model"
    #: The agent watches its data for changes between the runs of a job with --follow.
    WATCH = "watch"
    #: The agent supports failover. It stores a delegation (charter), can follow a standby leader (deputy),
    #: and can be one.
    CHARTER = "charter"
    #: The agent masks its answers for secure aggregation, as --private requires.
    PRIVATE = "private"
    #: The agent runs a user's own algorithm, if that is installed on it.
    ALGORITHMS = "algorithms"
    #: The agent fits the multinomial loss.
    MULTINOMIAL = "multinomial"
    #: The agent evaluates a user's own objective, if it was given one.
    OBJECTIVE = "objective"
    #: The agent accepts a plan's change of coordinates as a packed triangular matrix, and also accepts one in
    #: a plan with diagonal curvature.
    TRIANGLES = "triangles"
    #: The agent keeps its ADMM penalty from one epoch to the next, and can compute it at an anchor, which is
    #: a point other than the one at which the epoch starts.
    ANCHOR = "anchor"
    #: Everything that the third release adds. From that release on, each release adds one such level.
    LEVEL_3 = "level-3"


#: The abilities that this release announces.
ALL = tuple(ability.value for ability in Ability)
