from dataclasses import replace

import numpy as np
import pytest

from shm_daemon.model.blocks import Block
from shm_daemon.stream.plan import MAX_BACKLOG_S
from tests.support.nodes import messages, monitored, stay, true_times
from tests.support.scripted import T0, Host, ScriptedTracker, blocks, in_time_order, make_monitor, sent, shaking

TWO = {"a": 50, "b": 20}
ARRIVALS = sent(shaking(100))


def start(rates=None, **keys):
    tracker = ScriptedTracker()
    return Host(make_monitor(tracker, rates, **keys)), tracker.windows


def both(first, last):
    return in_time_order(blocks(first, last), blocks(first, last, "b", 20.0))


def assert_whole(windows, sensors=1):
    assert windows
    for window in windows:
        assert len(window.blocks) == sensors
        for block in window.blocks:
            span = np.arange(round((window.start - T0) * block.rate_hz), round((window.end - T0) * block.rate_hz))
            np.testing.assert_array_equal(block.samples, span)


def test_a_window_closes_with_the_block_that_completes_it():
    host, windows = start(TWO)
    host.play(both(0, 80))
    assert host.ends == [60, 65, 70, 75, 80]
    assert [now for now, _ in host.log] == pytest.approx(host.ends)
    assert_whole(windows, 2)


@pytest.mark.parametrize("speed", [1, 30])
@pytest.mark.parametrize("seed", range(4))
def test_late_repeated_and_swapped_blocks_change_nothing(seed, speed):
    rng = np.random.default_rng(seed)
    stream = both(0, 150)
    stream += [stream[i] for i in rng.integers(0, len(stream), 40)]
    host, windows = start(TWO)
    host.play(sorted(stream, key=lambda block: block.t + rng.uniform(0, 4)), speed).finish()
    assert host.ends == [*range(60, 151, 5), 150]
    assert_whole(windows, 2)


def test_a_lost_block_holds_a_window_for_the_lateness_only():
    host, windows = start(window={"lateness_s": 3})
    host.play(blocks(0, 64)).wait(1).play(blocks(65, 72))
    assert [now for now, _ in host.log] == [60, 68, 70]
    assert np.flatnonzero(np.isnan(windows[1].blocks[0].samples)).tolist() == list(range(2950, 3000))


def test_a_sensor_that_starts_later_is_on_its_own_grid():
    host, windows = start(TWO)
    host.play(in_time_order(blocks(0, 70), blocks(20, 70, "b", 20.0, shift=0.013)))
    late = windows[0].blocks[1]
    assert (windows[0].start, late.t) == pytest.approx((T0, T0 + 0.013), abs=1e-5, rel=0)
    np.testing.assert_array_equal(late.samples, np.r_[np.full(400, np.nan), np.arange(400, 1200)])


def test_a_dead_sensor_is_waited_for_once_and_taken_back():
    host, windows = start(TWO)
    host.play(both(0, 72)).play(blocks(72, 200)).play(both(200, 270))
    delays = [round(now - (result.t - T0)) for now, result in host.log]
    assert delays[:6] == [0, 0, 0, 5, 0, 0]
    assert sum(delays) == 5
    assert len(windows[host.ends.index(190)].blocks) == 1
    assert_whole(windows[-2:], 2)


def test_a_dead_sensor_does_not_stall_a_fast_replay():
    host, _ = start(TWO)
    host.play(blocks(0, 900), speed=30)
    assert host.ends == list(range(60, 901, 5))


def test_a_sensor_that_falls_ever_further_behind_does_not_hold_the_cable_back():
    host, _ = start(TWO)
    slow = blocks(0, 600, "b", 20.0)
    arrivals = [(block.end - T0, block) for block in blocks(0, 600)] + [((b.end - T0) * 1.2, b) for b in slow]
    for now, block in sorted(arrivals, key=lambda pair: pair[0])[:1100]:
        host.log += [(now, event) for event in host.monitor.add(block, now)]
    assert host.ends[-1] >= 590
    assert max(now - (result.t - T0) for now, result in host.log) <= 12


@pytest.mark.parametrize("b_heard_until", [100, 99])
def test_one_backlog_well_before_the_other_gives_the_live_windows(b_heard_until):
    host, windows = start(TWO)
    host.play(in_time_order(blocks(0, 100), blocks(0, b_heard_until, "b", 20.0))).wait(900)
    del windows[:]
    host.play(blocks(100, 1000), speed=200).wait(8).play(blocks(b_heard_until, 1000, "b", 20.0), speed=30)
    assert [window.end - T0 for window in windows] == list(range(105, 1001, 5))
    assert_whole(windows, 2)


def test_memory_is_bounded_even_if_the_host_clock_stands_still():
    monitor = make_monitor(rates=TWO)
    sizes = []
    for block in blocks(0, 3 * MAX_BACKLOG_S, size=500):
        monitor.add(block, 0.0)
        sizes.append(monitor._windower.size)
    assert max(sizes) <= (MAX_BACKLOG_S + 200) * 50
    assert sizes[-1] <= 200 * 50


def test_one_block_may_hold_many_windows():
    host, windows = start()
    host.play(blocks(0, 300, size=15000), speed=1000)
    assert host.ends == list(range(60, 301, 5))
    assert_whole(windows)


@pytest.mark.parametrize(("rate", "fundamental", "seconds", "size"), [(25, 0.25, 600, 25), (44100, 70, 3, 4410)])
def test_a_long_stay_and_a_wire_need_no_tuning(rate, fundamental, seconds, size):
    tracker = ScriptedTracker(true_hz=fundamental)
    host = Host(make_monitor(tracker, {"a": rate})).play(blocks(0, seconds, rate=rate, size=size)).finish()
    assert_whole(tracker.windows)
    times, force = host.series()
    assert (times[0], times[-1]) == pytest.approx((0, seconds), abs=0.51 / fundamental)
    assert np.isfinite(force).all()


def test_empty_and_undated_blocks_are_ignored_and_strangers_refused():
    monitor = make_monitor()
    assert monitor.add(Block("a", T0, 50.0, np.empty(0)), 0.0) == []
    assert monitor.add(Block("a", np.nan, 50.0, np.ones(5)), 0.0) == []
    assert monitor.finish() == []
    with pytest.raises(ValueError, match="'z' is not one of a"):
        monitor.add(Block("z", T0, 50.0, np.ones(5)), 0.0)


def silence(arrivals):
    host = Host(make_monitor()).deliver(arrivals).wait(70)
    return next(alert.message for alert in host.alerts if alert.rule == "no_data")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda number, block: replace(block, t=T0 + 20), "the time of sensor a stands still at 1780000020"),
        (lambda number, block: ARRIVALS[19][1], "sensor a sends the same block again and again"),
        (lambda number, block: ARRIVALS[10 + number % 5][1], "the times of sensor a are old or repeated"),
    ],
)
def test_no_data_says_why_payloads_bring_nothing_new(spoil, cause):
    spoilt = [(now, spoil(number, block)) for number, (now, block) in enumerate(ARRIVALS[20:])]
    assert f"; payloads arrive, but {cause}" in silence(ARRIVALS[:20] + spoilt)


def test_a_clock_that_never_ran():
    assert "stands still at 0" in silence([(now, replace(block, t=0.0)) for now, block in ARRIVALS])


def test_repeats_before_a_true_silence_are_not_its_cause():
    assert silence(ARRIVALS[:20] + [(21.0, block) for _, block in ARRIVALS[15:20]]) == "S1: no data for 60 s"


def test_rows_whose_time_stands_still():
    config, times = stay(100, "rows"), true_times(90, 100, 100)
    values = np.random.default_rng(0).normal(size=times.shape)
    host = monitored(config, messages(times, values, "rows", lambda t: T0), ScriptedTracker())
    assert "the time of sensor a stands still" in host.alerts[0].message
