"""What the words of --link and --sleep mean."""

import itertools
import math
from random import Random

import numpy as np
import pytest

from walkfit_core.emulation import PACKET_BYTES, Emulation, Line, Link, Sleep
from walkfit_core.errors import InputError


def test_the_flags_are_read_in_seconds_shares_and_bits():
    emulation = Emulation.parse("delay=20ms,jitter=5ms,loss=2%,rate=1Mbit", "awake=20%,cycle=60s", 3)
    assert emulation == Emulation(Link(0.02, 0.005, 0.02, 1e6), Sleep(0.2, 60), 3)
    assert Link.parse(" rate = 1.5 mbit/s, loss=0, delay=.5s") == Link(delay=0.5, rate=1.5e6)
    assert Sleep.parse("cycle=2min,awake=1e-1%") == Sleep(0.001, 120)
    assert not Emulation.parse(None, None)
    assert not Emulation.parse(None, "awake=100%,cycle=1h")


@pytest.mark.parametrize(
    ("link", "sleep", "message"),
    [
        ("", None, "--link takes no ''; write it like delay=20ms"),
        ("latency=5ms", None, "takes no 'latency'"),
        ("delay=20", None, r"delay must be a number of 0 or more and a unit \(us, ms, s, min, h\), not '20'"),
        ("delay", None, "delay must be a number"),
        ("delay=-1ms", None, "delay must be a number"),
        ("delay=nan", None, "delay must be a number"),
        ("rate=1e999Mbit", None, "rate must be a number"),
        ("rate=1MB", None, "bit, kbit, Mbit, Gbit"),
        ("loss=0.02", None, r"unit \(%\)"),
        ("delay=1ms,delay=2ms", None, "delay twice"),
        ("jitter=5ms", None, "give a delay as long"),
        ("delay=20s", None, "within 3s"),
        ("loss=100%", None, "within 50%"),
        ("rate=0", None, "9.6kbit or more"),
        ({"delay": 0.02}, None, "must be text such as"),
        (None, "awake=20%", "needs both awake and cycle"),
        (None, "awake=0%,cycle=1s", "above 0%"),
        (None, "awake=120%,cycle=1s", "at most 100%"),
        (None, "awake=20%,cycle=0", "0.1s or more"),
        ("delay=1s", "awake=1%,cycle=60s", "needs 10s to connect .* wakes it for 0.6s"),
    ],
)
def test_a_bad_value_is_named_with_its_remedy(link, sleep, message):
    with pytest.raises(InputError, match=message):
        Emulation.parse(link, sleep)


def test_packets_queue_for_the_rate_with_their_headers_and_then_take_the_delay():
    line = Line(Link(delay=0.02, rate=12_000), Random(0))  # a full packet a second
    assert line.carry(0, 3 * PACKET_BYTES) == pytest.approx(3.02)
    assert line.carry(1, 98) == pytest.approx(3.12)
    assert line.carry(10, 98) == pytest.approx(10.12)


def test_a_lost_packet_comes_a_round_trip_and_a_fifth_of_a_second_later_each_time():
    line = Line(Link(delay=0.05, loss=0.2), Random(0))
    losses = np.array([(line.carry(now, 1) - now - 0.05) / 0.3 for now in range(0, 200_000, 10)])
    assert losses == pytest.approx(losses.round(), abs=1e-6)
    assert np.bincount(losses.round().astype(int))[:3] / len(losses) == pytest.approx(
        [0.8, 0.16, 0.032], abs=0.01
    )


def test_jitter_fills_its_range_and_nothing_overtakes():
    line = Line(Link(delay=0.02, jitter=0.005), Random(0))
    delays = [line.carry(now, 1) - now for now in range(5000)]
    assert (min(delays), np.mean(delays), max(delays)) == pytest.approx((0.015, 0.02, 0.025), abs=2e-4)
    line = Line(Link(0.02, 0.02, 0.3, 1e6), Random(0))
    arrivals = [line.carry(step / 1000, 100) for step in range(1000)]
    assert arrivals == sorted(arrivals)


def test_each_seed_and_each_way_has_draws_of_its_own():
    def draw(seed, *way):
        return Emulation(Link(0.02, 0.01), seed=seed).line(*way).carry(0, 1)

    assert draw(0, "a", "b") == draw(0, "a", "b")
    assert len({draw(0, "a", "b"), draw(0, "b", "a"), draw(1, "a", "b")}) == 3
    assert draw(0, "a", "a") == 0


@pytest.mark.parametrize("now", [0, 59.9, 1234.5])
def test_agents_keep_their_own_hours_whenever_they_start(now):
    emulation = Emulation(sleep=Sleep(0.2, 60))
    for name in "abc":
        turns = list(itertools.islice(emulation.sleep_schedule(name, now), 6))
        from_start = (turn for turn in emulation.sleep_schedule(name) if turn[1] > now)
        assert turns == list(itertools.islice(from_start, 6))
        for (was_awake, begins), (awake, ends) in itertools.pairwise(turns):
            assert awake != was_awake
            assert math.isclose(ends - begins, 12 if awake else 48)
    assert np.mean(
        [next(emulation.sleep_schedule(str(name), now))[0] for name in range(2000)]
    ) == pytest.approx(0.2, abs=0.03)
