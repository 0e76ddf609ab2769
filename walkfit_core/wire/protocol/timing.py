"""The protocol's timers, which follow the fleet's size and its round trips.

They count ticks instead of reading a clock, so that a process which was itself paused does not blame others
for the silence.
"""

import math

TICK_SECONDS = 0.5

#: The ticks between heartbeats, unless a Pace says otherwise.
HEARTBEAT_TICKS = 2

#: An unacknowledged message is resent at this interval, unless its epoch says otherwise.
RESEND_TICKS = 2

#: After this many intervals it is reported as stuck, and after this many it is given up.
STUCK_RESENDS = 4
MAX_RESENDS = 100

#: A token waits at a checkpoint for at most this long, unless its epoch has it rest until Go.
REST_TICKS = 10

#: Longer round trips than this say more about a computation than about a link.
_LONGEST_ROUND_TRIP = 15.0


def heartbeat_ticks(agents: int) -> int:
    """Return the ticks between heartbeats that keep a whole fleet to about 100 per second.

    The interval grows by doubling, so that it seldom changes.
    """
    return min(HEARTBEAT_TICKS << (max(agents - 1, 0) // 100).bit_length(), 60)


def pulse_ticks(heartbeat: int) -> int:
    """Return the longest time for which the coordinator sends nothing on a stream."""
    return 4 * heartbeat


def redial_ticks(heartbeat: int) -> int:
    """Return how long an agent waits in silence before it dials the coordinator again."""
    return 3 * pulse_ticks(heartbeat)


def quiet_ticks(heartbeat: int) -> int:
    """Return the silence after which an agent is taken to be asleep, and is left out of new epochs."""
    return 2 * heartbeat


def silence_ticks(heartbeat: int, round_trip: float) -> int:
    """Return the silence after which the coordinator closes an agent's connection."""
    return 6 + 3 * heartbeat + _ticks(round_trip)


def resend_ticks(round_trip: float) -> int:
    return max(RESEND_TICKS, _ticks(2 * round_trip))


def stall_ticks(heartbeat: int, resend: int) -> int:
    """Return how long a run may have no hop and no busy agent before a token is taken to be lost."""
    return quiet_ticks(heartbeat) + (STUCK_RESENDS + 2) * resend


def telemetry_ticks(agents: int) -> int:
    """Return the ticks between one agent's batches that keep a whole fleet to 16 batches per second."""
    return -(-agents // 8)


def _ticks(round_trips: float) -> int:
    return math.ceil(min(round_trips, 2 * _LONGEST_ROUND_TRIP) / TICK_SECONDS)
