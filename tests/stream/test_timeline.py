from dataclasses import replace

import numpy as np
import pytest

from tests.support.scripted import Host, ScriptedTracker, blocks, in_time_order, make_monitor

YEAR_1970, YEAR_2099 = 12.0, 4_070_908_800.0


@pytest.mark.parametrize("t", [YEAR_1970, YEAR_2099, 1.78e18])
@pytest.mark.parametrize("position", [0, 1, 30, 90, 120])
def test_one_stray_time_changes_nothing(t, position):
    stream = blocks(0, 120)
    stream.insert(position, replace(stream[0], t=t))
    tracker = ScriptedTracker()
    host = Host(make_monitor(tracker)).play(stream).wait(20).finish()
    assert host.ends == [*range(60, 121, 5), 120]
    assert all(np.isfinite(window.blocks[0].samples).all() for window in tracker.windows)


@pytest.mark.parametrize("speed", [30, 1e6])
@pytest.mark.parametrize("step", [-1e9, -3600, -200, 100, 3600, 2e9])
def test_a_step_within_a_backlog_is_followed_and_no_sample_is_lost(step, speed):
    rates = {"a": 50, "b": 50}
    before = in_time_order(blocks(0, 100), blocks(0, 100, "b"))
    after = in_time_order(blocks(100, 200, shift=step), blocks(100, 200, "b", shift=step))
    tracker = ScriptedTracker()
    host = Host(make_monitor(tracker, rates, alerts={"no_data_s": 100})).play(before + after, speed).wait(15)
    assert host.ends == [*range(60, 101, 5), 100, *(end + step for end in (*range(160, 201, 5), 200))]
    for block in tracker.windows[9].blocks:
        np.testing.assert_array_equal(block.samples, np.arange(5000, 8000))
    assert max(len(result.series.force_kn) for result in host.results) < 500


@pytest.mark.parametrize("pause", [0, 30])
def test_a_record_replayed_twice_gives_its_results_twice(pause):
    host = Host(make_monitor()).play(blocks(0, 300), 30).wait(pause).play(blocks(0, 300), 30).wait(10)
    assert host.ends == 2 * [*range(60, 301, 5), 300]


def test_a_link_that_repeats_its_last_minutes_is_no_step():
    host = Host(make_monitor()).play(blocks(0, 200)).play(blocks(80, 200), speed=100).play(blocks(200, 220))
    assert host.ends == list(range(60, 221, 5))


@pytest.mark.parametrize("step", [-1e9, 1e9])
def test_one_sensor_with_a_wrong_clock_is_left_out(step):
    host = Host(make_monitor(rates={"a": 50, "b": 50})).play(in_time_order(blocks(0, 70), blocks(0, 70, "b")))
    pairs = zip(blocks(70, 2500), blocks(70, 2500, "b", shift=step), strict=True)
    host.play([block for pair in pairs for block in pair])
    assert host.ends == list(range(60, 2501, 5))


def test_a_frozen_clock_is_no_data():
    last = blocks(69, 70)
    host = Host(make_monitor()).play(blocks(0, 70)).play(3000 * last)
    assert host.changes == [("no_data", "firing")]
    assert host.results[-1].quality == "none"


@pytest.mark.parametrize("live", [True, False])
def test_each_hourly_burst_gets_its_own_windows(live):
    host = Host(make_monitor(alerts={"no_data_s": 4000}))
    for hour in range(4):
        host.play(blocks(3600 * hour, 3600 * hour + 70), 1 if live else 1e6).wait(3530 if live else 0)
    assert host.finish().ends == [3600 * hour + end for hour in range(4) for end in (60, 65, 70, 70)]
