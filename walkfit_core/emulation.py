"""The models of slow links and sleeping devices behind --link and --sleep.

The simulator and real agents both use them.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from random import Random

from walkfit_core.errors import InputError

#: The payload of a packet of 1,500 bytes, and the size of its headers: IPv4, and TCP with timestamps.
PACKET_BYTES = 1448
_HEADER_BYTES = 52

#: Linux resends a lost packet after a round trip plus this long.
_RESEND_SECONDS = 0.2

#: Beyond these limits a connection cannot open in the time allowed, or agents would keep being declared dead.
_MAX_DELAY = 3.0
_MAX_LOSS = 0.5
_MIN_RATE = 9600.0

_MIN_CYCLE = 0.1

#: A sleep longer than this ends an agent's connection. The agent then needs `_CROSSINGS` one-way trips to
#: reconnect, receive an order and answer it.
_KEPT_SECONDS = 6.0
_CROSSINGS = 10

_TIME = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_SHARE = {"%": 0.01}
_RATE = {"bit": 1.0, "kbit": 1e3, "Mbit": 1e6, "Gbit": 1e9}
_QUANTITY = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(.*)")

LINK_EXAMPLE = "delay=20ms,jitter=5ms,loss=2%,rate=1Mbit"
SLEEP_EXAMPLE = "awake=20%,cycle=60s"


@dataclass(frozen=True)
class Link:
    """The properties of an emulated link, in each direction. Times are in seconds, and the rate in bit/s."""

    delay: float = 0.0
    #: The most by which a packet's delay is longer or shorter.
    jitter: float = 0.0
    #: The chance that a packet is lost, and so sent again.
    loss: float = 0.0
    rate: float = math.inf

    def __post_init__(self) -> None:
        if self.jitter > self.delay:
            raise InputError("--link's jitter is the most that its delay varies; give a delay as long.")
        if self.delay + self.jitter > _MAX_DELAY:
            raise InputError(
                f"No connection would open in time; keep --link's delay plus jitter within {_MAX_DELAY:g}s."
            )
        if self.loss > _MAX_LOSS:
            raise InputError(f"TCP cannot work with such a loss; keep --link's loss within {_MAX_LOSS:.0%}.")
        if self.rate < _MIN_RATE:
            raise InputError(
                f"Agents would be taken for dead; give --link a rate of {_MIN_RATE / 1e3:g}kbit or more."
            )

    @classmethod
    def parse(cls, text: str) -> Link:
        units = {"delay": _TIME, "jitter": _TIME, "loss": _SHARE, "rate": _RATE}
        return cls(**_settings("--link", text, units, LINK_EXAMPLE))


class Line:
    """One direction of an emulated link, which computes when each packet arrives.

    As with TCP, everything arrives and in order, so a lost packet holds up those behind it.
    """

    def __init__(self, link: Link, random: Random) -> None:
        self._link, self._random = link, random
        #: When the last packet will have left, and when it will have arrived.
        self._left = self._arrived = -math.inf

    def carry(self, now: float, size: int) -> float:
        """Queue `size` bytes, and return when the last of them arrives.

        A size of 0 still sends one packet.
        """
        link, random = self._link, self._random
        for start in range(0, size or 1, PACKET_BYTES):
            sending = 8 * (min(size - start, PACKET_BYTES) + _HEADER_BYTES) / link.rate
            leaves = self._left = max(self._left, now) + sending
            while link.loss and random.random() < link.loss:
                leaves += 2 * link.delay + _RESEND_SECONDS + sending
                self._left += sending
            delay = link.delay + (random.uniform(-link.jitter, link.jitter) if link.jitter else 0.0)
            self._arrived = max(self._arrived, leaves + delay)
        return self._arrived


@dataclass(frozen=True)
class Sleep:
    """A duty cycle, in which an agent is awake for one stretch of each cycle.

    A sleeping agent keeps its memory, and does not announce that it sleeps.
    """

    #: `awake` is a fraction of the cycle, and `cycle` is in seconds.
    awake: float
    cycle: float

    def __post_init__(self) -> None:
        if not 0 < self.awake <= 1:
            raise InputError("--sleep's awake is a share of the cycle; make it above 0% and at most 100%.")
        if self.cycle < _MIN_CYCLE:
            raise InputError(f"--sleep's cycle is too short; make it {_MIN_CYCLE:g}s or more.")

    @classmethod
    def parse(cls, text: str) -> Sleep:
        settings = _settings("--sleep", text, {"awake": _SHARE, "cycle": _TIME}, SLEEP_EXAMPLE)
        if len(settings) < 2:
            raise InputError(f"--sleep needs both awake and cycle, as in {SLEEP_EXAMPLE}.")
        return cls(**settings)

    @property
    def seconds(self) -> float:
        """The length of one sleep."""
        return (1 - self.awake) * self.cycle


@dataclass(frozen=True)
class Emulation:
    """The emulated link and sleep conditions of a whole fleet. It is falsy if there are none."""

    link: Link | None = None
    sleep: Sleep | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.link and self.sleep and self.sleep.seconds > _KEPT_SECONDS:
            awake = self.sleep.awake * self.sleep.cycle
            if awake < (needed := _CROSSINGS * self.link.delay):
                raise InputError(
                    f"An agent needs {needed:g}s to connect and answer with that delay, and --sleep wakes it "
                    f"for {awake:g}s; raise awake or cycle."
                )

    @classmethod
    def parse(cls, link: str | None, sleep: str | None, seed: int = 0) -> Emulation:
        """Parse the values of --link and --sleep."""
        duty_cycle = None if sleep is None else Sleep.parse(sleep)
        return cls(
            None if link is None else Link.parse(link),
            duty_cycle if duty_cycle and duty_cycle.seconds else None,
            seed,
        )

    def __bool__(self) -> bool:
        return bool(self.link or self.sleep)

    def line(self, sender: str, recipient: str) -> Line:
        """Make the line from `sender` to `recipient`. A standby leader's line to its own agent is ideal."""
        link = self.link if self.link and sender != recipient else Link()
        return Line(link, Random(f"{self.seed}/{sender}/{recipient}"))

    def sleep_schedule(self, name: str, now: float = 0.0) -> Iterator[tuple[bool, float]]:
        """Yield an agent's periods of waking and sleeping from `now` on, as (is awake, end time)."""
        assert self.sleep is not None
        cycle = self.sleep.cycle
        first = Random(f"{self.seed}/{name}").uniform(-cycle, 0)
        for count in itertools.count(int(now // cycle)):
            end = first + (count + 1) * cycle
            yield from (turn for turn in ((True, end - self.sleep.seconds), (False, end)) if turn[1] > now)

    def patience(self, usual: float) -> float:
        """Return how long to wait for a missing agent.

        Sleep adds two cycles to the `usual` time, because an agent that wakes briefly may miss one chance to
        answer.
        """
        return usual + (2 * self.sleep.cycle if self.sleep else 0)


#: No emulation: neither --link nor --sleep.
IDEAL = Emulation()


def _settings(
    flag: str, text: object, units: Mapping[str, Mapping[str, float]], example: str
) -> dict[str, float]:
    """Parse a flag's NAME=QUANTITY,... settings. `units` maps each allowed name to the sizes of its units."""
    if not isinstance(text, str):
        raise InputError(f"{flag} must be text such as {example!r}, not {text!r}.")
    settings: dict[str, float] = {}
    for setting in text.split(","):
        name, _, value = (part.strip() for part in setting.partition("="))
        if name not in units:
            raise InputError(f"{flag} takes no {name!r}; write it like {example}.")
        if name in settings:
            raise InputError(f"{flag} has {name} twice; remove one.")
        sizes = {unit.lower(): size for unit, size in units[name].items()}
        match = _QUANTITY.fullmatch(value.lower().replace("bit/s", "bit"))
        number, unit = (float(match[1]), match[2]) if match else (math.inf, "")
        settings[name] = number * sizes.get(unit, math.nan) if number or unit else 0.0
        if not math.isfinite(settings[name]):
            raise InputError(
                f"{flag}'s {name} must be a number of 0 or more and a unit ({', '.join(units[name])}), "
                f"not {value!r}; write it like {example}."
            )
    return settings
