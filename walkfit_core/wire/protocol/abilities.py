"""What a service can do beyond version 1 of the protocol.

Fleets upgrade one device at a time, so each end names its abilities and is asked for nothing else.
"""

from enum import StrEnum


class Ability(StrEnum):
    #: Answers a Check.
    CHECK = "check"
    #: Reads a job's weights, offset and exposure.
    WEIGHTS = "weights"
    #: Follows a Pace.
    PACE = "pace"
    #: Takes a large message in parts.
    PARTS = "parts"
    #: Opens links through the coordinator.
    RELAY = "relay"
    #: Takes a converged model.
    MODEL = "model"
    #: Watches its rows between the runs of a followed job.
    WATCH = "watch"
    #: Keeps a charter, attends a deputy and can be one.
    CHARTER = "charter"
    #: Masks its answers.
    PRIVATE = "private"
    #: Runs a user's algorithm, if it has that.
    ALGORITHMS = "algorithms"
    #: Fits multinomial loss.
    MULTINOMIAL = "multinomial"
    #: Serves a user's objective, if it has one.
    OBJECTIVE = "objective"
    #: Takes a transform as a triangle, and with diagonal curvature too.
    TRIANGLES = "triangles"
    #: Keeps its penalty from one epoch to the next, and takes it at an anchor.
    ANCHOR = "anchor"
    #: All that the third release adds. From this one on, each release has one such level.
    LEVEL_3 = "level-3"


#: Those of this release.
ALL = tuple(ability.value for ability in Ability)
