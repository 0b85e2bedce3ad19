"""Times since a device's start, and blocks with no time. In those, each sample's value is its number."""

import numpy as np
import pytest

from shm_daemon.readers.payloads.times import ArrivalDater, UptimeDater
from shm_daemon.stream.buffer import SampleBuffer
from shm_daemon.stream.cable_clocks import CableClocks
from tests.support.devices import START

WRAP_S = 2**32 / 1000


def test_keeps_its_own_spacing_across_a_wrap():
    clock = UptimeDater(0.001)
    assert clock.to_unix([WRAP_S - 2, WRAP_S - 1], 1000) == pytest.approx([999, 1000])
    assert clock.to_unix([WRAP_S - 0.5, 0.5], 1001.9) == pytest.approx([1000.5, 1001.5])


@pytest.mark.parametrize("before_s", [20, 5000, WRAP_S - 5000])
def test_a_restart_is_dated_anew(before_s):
    clock = UptimeDater(0.001)
    clock.to_unix([before_s], 1000)
    assert clock.to_unix([3], 1010) == pytest.approx([1010])


def test_a_repeated_message_keeps_its_time():
    clock = UptimeDater(0.001)
    times = [clock.to_unix([uptime], 1000 + index)[0] for index, uptime in enumerate([500, 501, 500])]
    assert times == pytest.approx([1000, 1001, 1000])


def test_drift_does_not_pile_up():
    clock = UptimeDater(0.001)
    assert max(abs(clock.to_unix([t * 1.0002], t)[0] - t) for t in range(0, 100_000, 10)) < 2.1


def stream(numbers, arrivals, size=50):
    dates, clocks, buffer = ArrivalDater("a", 50), CableClocks({"a": 50}, {}), SampleBuffer("a", 50)
    jitter = np.random.default_rng(2).exponential(0.02, len(numbers))
    for number, arrival in zip(numbers, START + np.maximum.accumulate(arrivals + jitter), strict=True):
        for block in dates.add(1.0 * np.arange(number * size, (number + 1) * size), arrival):
            for placed in clocks.sensors["a"].place(block, arrival, buffer):
                buffer.add(placed)
    samples = buffer.cut(buffer.first_from(0), buffer.end).samples
    offsets = (samples - np.arange(len(samples)))[np.isfinite(samples)]
    return np.count_nonzero(np.diff(offsets)), len(offsets), clocks.timing("a"), buffer.end - START


ALL = np.arange(120)
CASES = {
    "steady": (ALL, ALL + 1.0),
    "a stall": (ALL, np.where((ALL > 40) & (ALL < 52), 53, ALL + 1.0)),
    "lost blocks": (kept := np.delete(ALL, [30, 32, 70, 71]), kept + 1.0),
    "a backlog at the start": (ALL, np.maximum(ALL + 1.0, 80)),
    "a repeat": (np.insert(ALL, 50, 49), np.insert(ALL, 50, 49) + 1.0),
}


@pytest.mark.parametrize("name", CASES)
def test_no_sample_slips(name):
    numbers, arrivals = CASES[name]
    slips, count, timing, end = stream(numbers, arrivals)
    assert (slips, count) == (0, 50 * len(set(numbers)))
    assert len(timing.discontinuities) <= ("backlog" in name)  # where counted stamps give way to arrivals
    assert timing.rate_hz == pytest.approx(50, rel=5e-4)
    assert end == pytest.approx(120, abs=0.1)


def test_one_sample_a_message():
    numbers = np.arange(3000)
    assert stream(numbers, numbers / 50, size=1)[:2] == (0, 3000)


def test_losses_too_short_to_show_make_the_rate_unsure():
    numbers = np.flatnonzero(np.arange(9000) % 50)
    assert stream(numbers, numbers / 50, size=1)[2].error > 0.015


@pytest.mark.parametrize("true_hz", [49, 52])
def test_arrival_measures_the_rate(true_hz):
    slips, _, timing, _ = stream(ALL, ALL * 50 / true_hz)
    assert (slips, timing.rate_hz) == (0, pytest.approx(true_hz, rel=1e-3))


@pytest.mark.parametrize("true_hz", [12.5, 25, 35, 70, 100, 200])
def test_counting_does_not_hide_a_wrong_rate(true_hz):
    assert stream(ALL, ALL * 50 / true_hz)[2].gross
