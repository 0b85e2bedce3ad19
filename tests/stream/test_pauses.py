"""Nodes that pause, and coarse stamps, through the real decoder and tracker. The stay is at 3.2 Hz."""

import numpy as np
import pytest
from scipy.signal import lfilter

from shm_daemon.dsp.sample_stats import measure
from shm_daemon.model.blocks import Block
from shm_daemon.stream.buffer import SampleBuffer
from shm_daemon.stream.sensor_clock import SensorClock
from tests.support.nodes import FORCE_KN, messages, monitored, sampled, stay, true_times
from tests.support.scripted import T0, ScriptedTracker

VARYING = (0.005, 0.06)
CLOCKS = {
    "exact": lambda t: t,
    "seconds": np.floor,
    "rounded": np.round,
    "10 ms": lambda t: np.floor(100 * t) / 100,
    "single": lambda t: np.float32(t - T0 + 3e6),
    "stepping": lambda t: t + 3600.3 * (t > T0 + 20),
}


def node(size, pause_s=0.0, clock="exact", kind="blocks", true_hz=100, runs=1, lost=(), speed=1, seconds=36):
    config, times = stay(100, kind), true_times(seconds, true_hz, size, pause_s)
    times = times[: len(times) // runs * runs].reshape(-1, runs * size)
    sent = enumerate(messages(times, sampled(config, times), kind, CLOCKS[clock]))
    return monitored(config, [(arrival / speed, payload) for i, (arrival, payload) in sent if i not in lost])


def good_forces(host):
    return [result.force_kn for result in host.results if result.quality == "good"]


def clock_after(times, values):
    clock, buffer = SensorClock(100), SampleBuffer("a", 100)
    for row, samples in zip(times, values, strict=True):
        for block in clock.place(Block("a", T0 + row[0], 100, samples), row[-1], buffer):
            buffer.add(block)
    return clock, buffer.cut(buffer.first_from(0), buffer.end)


RIGHT = {
    "15 ms after 50": {"size": 50, "pause_s": 0.015},
    "60 ms after 25": {"size": 25, "pause_s": 0.06},
    "varying": {"size": 50, "pause_s": VARYING},
    "varying, stamped in 10 ms": {"size": 50, "pause_s": VARYING, "clock": "10 ms"},
    "stamped at the end": {"size": 128, "pause_s": 0.03, "kind": "last"},
    "no times": {"size": 50, "pause_s": 0.015, "kind": "untimed"},
    "rows": {"size": 50, "pause_s": 0.015, "kind": "rows"},
    "rows stamped in 10 ms": {"size": 50, "pause_s": 0.015, "kind": "rows", "clock": "10 ms"},
    "two runs in a message": {"size": 50, "pause_s": 0.015, "runs": 2},
    "lost blocks": {"size": 50, "pause_s": 0.015, "lost": (9, 30, 31)},
    "a step of the clock": {"size": 50, "pause_s": 0.015, "clock": "stepping"},
    "a pause in whole seconds": {"size": 50, "pause_s": 0.015, "clock": "seconds"},
    "256 in whole seconds": {"size": 256, "clock": "seconds"},
    "128 in whole seconds": {"size": 128, "clock": "seconds"},
    "128 rounded, one lost": {"size": 128, "clock": "rounded", "lost": (10,)},
    "50 in whole seconds, one lost": {"size": 50, "clock": "seconds", "lost": (21,)},
    "single precision": {"size": 128, "clock": "single"},
}


@pytest.mark.parametrize("name", RIGHT)
def test_the_force_is_right_and_good(name):
    host = node(**RIGHT[name])
    forces = good_forces(host)
    assert len(forces) >= 4 and forces == pytest.approx(len(forces) * [FORCE_KN], rel=0.01)
    assert not host.alerts


@pytest.mark.parametrize(("pause_s", "true_hz"), [(0.0, 50 / 0.515), (0.015, 103)])
def test_the_samples_tell_what_the_stamps_cannot(pause_s, true_hz):
    times = true_times(20, true_hz, 50, pause_s)
    clock, _ = clock_after(times, sampled(stay(100), times))
    assert (clock.pauses.pause is not None, clock.pauses.rate_error) == (pause_s > 0, 0)
    assert clock.fit.rate_hz == pytest.approx(true_hz, rel=2e-3)


def test_a_pause_that_sets_in_later_is_found():
    times = true_times(40, 100, 50) + 0.015 * np.maximum(np.arange(80) - 70, 0)[:, None]
    assert clock_after(times, sampled(stay(100), times))[0].pauses.pause.mean == pytest.approx(1.5, abs=0.05)


def test_blocks_filtered_one_by_one_are_no_pause():
    times = true_times(40, 100, 50)
    clock, _ = clock_after(times, lfilter([0.5], [1, -0.5], sampled(stay(100), times) - 9.81))
    assert (clock.pauses.pause, clock.pauses.rate_error) == (None, 0)


def test_a_pausing_sensor_is_still_seen_to_clip_and_stick():
    times = true_times(20, 100, 50, 0.015)
    values = sampled(stay(100), times)
    values = values.clip(*np.quantile(values, [0.1, 0.9]))
    values[-8:] = values[0, 0]
    clock, block = clock_after(times, values)
    assert clock.pauses.pause and measure(block, T0 + 5, T0 + 15).clipped > 0
    assert measure(block, block.end - 3, block.end).flat


@pytest.mark.parametrize("speed", [1, 50])
def test_stamps_that_count_samples_through_pauses_give_no_good_force(speed):
    config, times = stay(100), true_times(30, 100, 50, 0.015)
    counted = iter(T0 + 0.25 + 0.5 * np.arange(len(times)))
    sent = messages(times, sampled(config, times), clock=lambda t: next(counted))
    host = monitored(config, [(arrival / speed, payload) for arrival, payload in sent], ScriptedTracker(true_hz=3.2))
    assert {result.reasons for result in host.results} == {("rate_uncertain",)}


def test_pauses_out_of_step_with_the_messages_give_no_good_force():
    config, times = stay(100), true_times(32, 100, 50, 0.015).ravel()[: 23 * 128].reshape(-1, 128)
    host = monitored(config, messages(times, sampled(config, times)), ScriptedTracker(true_hz=3.2))
    assert host.results and not good_forces(host)


def test_a_slip_of_whole_seconds_in_a_backlog_is_no_lost_block():
    host = node(100, clock="seconds", true_hz=96, speed=100).finish()
    assert host.results and not good_forces(host)


def test_short_blocks_between_long_ones_are_no_pause():
    times = true_times(40, 100, 100).ravel()
    cuts = np.cumsum(np.tile([100, 3], 38))
    clock, block = clock_after(np.split(times, cuts), np.split(values := sampled(stay(100), times), cuts))
    assert (clock.pauses.pause, clock.pauses.rate_error) == (None, 0)
    assert block.samples.tolist() == values.tolist()


def test_blocks_with_the_newest_sample_first_give_no_good_force():
    config, times = stay(100, "blocks"), true_times(36, 100, 100, 0.0)
    host = monitored(config, messages(times, sampled(config, times)[:, ::-1], "blocks", CLOCKS["exact"]))
    assert host.results and not good_forces(host)


def test_buffers_that_are_each_sent_twice_pass_for_no_pause():
    config, times = stay(100, "blocks"), true_times(36, 100, 100, 0.0)
    twice = np.repeat(sampled(config, times)[::2], 2, axis=0)[: len(times)]
    host = monitored(config, messages(times, twice, "blocks", CLOCKS["exact"]))
    assert host.changes == [("sensor_stuck", "firing")] and not good_forces(host)


@pytest.mark.parametrize("speed", [0, 1e-3])
def test_a_pausing_node_whose_clock_stops_and_jumps_gets_no_endless_fill(speed):
    times = true_times(20, 100, 50, 0.015)
    values = sampled(stay(100), times)
    stamps = speed * times[:, 0] + 0.73 * (np.arange(len(times)) >= 35)
    clock, buffer = SensorClock(100), SampleBuffer("a", 100)
    placed = [
        block
        for t, row, samples in zip(stamps, times, values, strict=True)
        for block in clock.place(Block("a", T0 + t, 100, samples), row[-1], buffer)
    ]
    assert clock.pauses.pause and max(len(block.samples) for block in placed) < 100
