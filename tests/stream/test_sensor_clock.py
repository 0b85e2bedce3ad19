"""Each sample's value is its number, so any slip shows in the windows."""

from dataclasses import replace

import numpy as np
import pytest

from shm_daemon.stream.pauses import PauseDetector
from tests.support.cables import simulate
from tests.support.scripted import T0, Host, ScriptedTracker, make_monitor, sent, shaking

BOTH = {"a": 50, "b": 50}


def counted(seconds, true_rate=50.0, **options):
    return sent(np.arange(round(seconds * true_rate), dtype=float), true_rate=true_rate, **options)


def run(arrivals, rates=None, **keys):
    tracker = ScriptedTracker()
    return Host(make_monitor(tracker, rates, **keys)).deliver(arrivals), tracker.windows


def assert_in_step(windows, lost=0.001):
    assert windows
    for block in (block for window in windows for block in window.blocks):
        assert np.nanstd(block.samples - np.arange(len(block.samples))) == 0
        assert np.isnan(block.samples).mean() <= lost


def jittered(rng, reach=0.05, drift=0.0):
    return lambda seconds: seconds * (1 + drift) + rng.uniform(-reach, reach)


def stepping(step, at=100):
    return lambda seconds: seconds + step * (seconds >= at)


def longest_pause(host):
    return np.diff([now for now, event in host.log if event in host.results]).max()


def good_rates(host, windows):
    """By the window's end. A result with no force had no window."""
    tracked = [result for result in host.results if result.quality != "none"]
    pairs = zip(tracked, windows, strict=True)
    return {result.t: window.blocks[0].rate_hz for result, window in pairs if result.quality == "good"}


def qualities(host):
    return {result.quality for result in host.results}


@pytest.mark.parametrize("size", [10, 50, 250])
@pytest.mark.parametrize("drift", [-2e-4, 2e-4])
def test_drift_and_jitter_slip_no_sample_and_change_no_rate(size, drift):
    rng = np.random.default_rng(size)
    host, windows = run(counted(900, size=size, clock=jittered(rng, drift=drift), rng=rng))
    assert_in_step(windows)
    assert [window.blocks[0].rate_hz for window in windows] == pytest.approx(len(windows) * [50], rel=2e-3)
    last = windows[-1].blocks[0]
    assert last.t - T0 == pytest.approx(last.samples[0] / 50 * (1 + drift), abs=0.03)
    assert {result.quality for result in host.results[10:]} == {"good"} and not host.alerts


@pytest.mark.parametrize("speed", [1, 1000])
@pytest.mark.parametrize("true_rate", [50, 51.3])
def test_a_lost_block_is_told_from_jitter(speed, true_rate):
    rng = np.random.default_rng(1)
    arrivals = counted(400, true_rate, clock=lambda seconds: seconds + rng.normal(0, 0.05), rng=rng, speed=speed)
    host, windows = run([pair for pair in arrivals if rng.random() > 0.1])
    assert_in_step(windows, lost=0.3)
    assert windows[-1].blocks[0].rate_hz == pytest.approx(true_rate, rel=2e-4)
    assert host.results[-1].quality == "good"


def test_jitter_that_sets_in_later_slips_no_sample():
    rng = np.random.default_rng(2)
    _, windows = run(counted(300, clock=lambda seconds: seconds + (seconds > 100) * rng.uniform(-0.05, 0.05), rng=rng))
    assert_in_step(windows)


@pytest.mark.parametrize("deviation", [-0.1, -0.01, -0.001, 0.001, 0.02, 0.1])
@pytest.mark.parametrize("reach", [0, 0.05])
def test_the_true_rate_is_measured_and_used(deviation, reach):
    rng, true_rate = np.random.default_rng(3), 50 * (1 + deviation)
    host, windows = run(counted(200, true_rate, clock=jittered(rng, reach), rng=rng))
    assert_in_step(windows)
    assert [window.blocks[0].rate_hz for window in windows] == pytest.approx(len(windows) * [true_rate], rel=1.1e-3)
    assert windows[-1].blocks[0].rate_hz == pytest.approx(true_rate, rel=2e-4)
    assert qualities(host) == {"good"}
    assert host.changes == ([("sensor_wrong_rate", "firing")] if abs(deviation) > 0.005 else [])


def test_a_rate_from_few_jittered_stamps_is_not_yet_good():
    host, _ = run(counted(900, 51.0, size=1000, clock=jittered(np.random.default_rng(4), 0.2)))
    assert (host.results[0].quality, host.results[0].reasons) == ("degraded", ("rate_uncertain",))
    assert host.results[0].force_std_kn > 15
    assert host.results[-1].quality == "good"


@pytest.mark.parametrize("step", [-0.2, 0.2])
def test_a_step_that_hides_in_the_jitter_gives_no_wrong_rate_as_good(step):
    rng = np.random.default_rng(9)
    host, windows = run(counted(300, clock=lambda seconds: stepping(step, 8)(seconds) + rng.uniform(-0.05, 0.05)))
    rates = list(good_rates(host, windows).values())
    assert len(rates) > 10 and rates == pytest.approx(len(rates) * [50], rel=1e-3)


def test_a_rate_that_changes_is_measured_anew():
    later = sent(np.arange(5000.0, 15000), true_rate=51.0, start=100)
    host, windows = run(counted(100) + later)
    for end, rate in good_rates(host, windows).items():
        assert rate == pytest.approx(50 if end <= T0 + 100 else 51, rel=1e-3)
    assert host.results[-1].quality == "good"


@pytest.mark.parametrize("true_rate", [12.5, 25, 40, 62.5, 100, 200])
@pytest.mark.parametrize("since", [0, 100])
def test_a_rate_that_is_grossly_off_gives_no_force(true_rate, since):
    host, _ = run(counted(since) + counted(200, true_rate, start=since, size=round(true_rate)))
    assert {result.quality for result in host.results if result.t > T0 + since + 5} <= {"none", "degraded"}
    assert (host.results[-1].quality, host.results[-1].reasons) == ("none", ("wrong_rate",))
    (alert,) = [alert for alert in host.alerts if alert.rule == "sensor_wrong_rate"]
    assert (alert.value, alert.limit) == (pytest.approx(true_rate, rel=0.01), 50)


def test_a_sensor_at_a_grossly_wrong_rate_leaves_the_cable_to_the_other():
    host, windows = run(counted(200) + counted(200, 100, sensor="b", size=100), BOTH)
    assert {block.sensor for window in windows for block in window.blocks} == {"a"}
    assert qualities(host) == {"good"} and longest_pause(host) <= 11


def test_stamps_too_rough_to_show_a_loss_never_give_its_rate_as_good():
    rng = np.random.default_rng(5)
    arrivals = counted(200, size=2, clock=jittered(rng), rng=rng)
    host, windows = run([pair for pair in arrivals if rng.random() > 0.02])
    assert len(host.results) > 20
    assert all(rate == pytest.approx(50, rel=2e-3) for rate in good_rates(host, windows).values())


@pytest.mark.parametrize("step", [-1.7e9, -3600, -30, -1, -0.3, -0.06, 0.06, 0.3, 1, 30, 3600, 2.3e9])
@pytest.mark.parametrize("stepped", ["a", "ab"])
def test_a_step_of_a_live_clock_neither_stalls_nor_slips(step, stepped):
    rng = np.random.default_rng(6)
    arrivals = [
        pair for name in "ab" for pair in counted(200, sensor=name, clock=stepping(step * (name in stepped)), rng=rng)
    ]
    host, windows = run(arrivals, BOTH)
    assert_in_step(windows)
    assert all(len(window.blocks) == 2 for window in windows)
    assert qualities(host) == {"good"} and longest_pause(host) < 8
    assert host.ends[-1] == pytest.approx(200 + step * (stepped == "ab"), abs=1e-3)
    faulty = {sensor for alert in host.alerts for sensor in alert.sensors}
    assert faulty == (set(stepped) if abs(step) > 2 else set())


@pytest.mark.parametrize("step", [-3600, -1, 1, 3600])
def test_a_step_under_jitter_slips_no_sample(step):
    rng = np.random.default_rng(7)
    host, windows = run(counted(200, clock=lambda seconds: stepping(step)(seconds) + rng.uniform(-0.05, 0.05), rng=rng))
    assert_in_step(windows)
    assert qualities(host) == {"good"}


@pytest.mark.parametrize("step", [-20, -0.3, 0.3, 20])
def test_the_series_tiles_across_a_small_step(step):
    host, _ = run(counted(200, clock=stepping(step)))
    times, _ = host.finish().series()
    assert times[-1] == pytest.approx(200 + step, abs=0.51)


@pytest.mark.parametrize("step", [-30, -0.3, 0.3])
def test_a_step_that_could_be_a_loss_degrades_the_force_around_it(step):
    host, _ = run(counted(200, clock=stepping(step), speed=100))
    doubted = [result for result in host.results if result.quality != "good"]
    assert 1 <= len(doubted) <= 4 and {result.reasons for result in doubted} == {("clock_jump",)}
    assert host.ends[-1] > 194 + step


def test_a_step_resolves_once_it_is_past_or_undone():
    away = counted(900, sensor="b", clock=lambda seconds: seconds + 3600 * (100 <= seconds < 500))
    host, windows = run(counted(900) + away, BOTH)
    assert_in_step(windows)
    assert host.changes == [("sensor_clock_jump", "firing"), ("sensor_clock_jump", "resolved")]


def test_a_sensor_that_never_had_the_time_is_reported():
    host, _ = run(counted(200) + counted(200, sensor="b", clock=lambda seconds: seconds - T0), BOTH)
    assert [(alert.rule, alert.sensors) for alert in host.alerts] == [("sensor_clock_jump", ("b",))]
    assert host.ends[-1] == 200


@pytest.mark.parametrize("t", [12.0, T0 + 100.4, T0 + 97, T0 + 103, 4_070_908_800.0])
def test_one_wrong_stamp_costs_no_sample(t):
    arrivals = counted(200)
    arrivals[100] = (arrivals[100][0], replace(arrivals[100][1], t=t))
    host, windows = run(arrivals)
    assert_in_step(windows)
    assert qualities(host) == {"good"} and not host.alerts


def test_repeats_under_jitter_are_dropped():
    rng = np.random.default_rng(8)
    arrivals = counted(200, clock=jittered(rng))
    host, windows = run(arrivals + [(150.5, block) for _, block in arrivals[130:150]])
    assert_in_step(windows)
    assert qualities(host) == {"good"}


def test_a_backfill_behind_live_data_is_no_step():
    arrivals = counted(200)
    host, windows = run([(135.5 if 100 < now <= 120 else now, block) for now, block in arrivals])
    assert_in_step(windows, lost=0.4)
    assert_in_step(windows[-12:])
    assert host.ends[-1] == 200 and not host.alerts


@pytest.mark.parametrize(
    ("true_rate", "size"), [(58.6, 5), (58.6, 50), (52, 50), (52, 100), (50.35, 50), (49.5, 50), (46, 50), (50.1, 107)]
)
def test_whole_second_stamps_give_no_wrong_rate_as_good(true_rate, size):
    rng = np.random.default_rng(5)
    host, windows = run(counted(300, true_rate, size=size, clock=lambda seconds: np.floor(seconds + 0.3), rng=rng))
    if true_rate > 57.5:
        assert "good" not in qualities(host)
    else:
        rates = list(good_rates(host, windows).values())
        assert len(rates) > 20 and rates == pytest.approx(len(rates) * [true_rate], rel=1e-3)


def test_whole_second_stamps_of_a_true_rate_stay_good_through_delays_and_losses():
    rng = np.random.default_rng(6)
    host, _ = run([(now + rng.exponential(0.05), block) for now, block in counted(600) if rng.random() > 0.1])
    assert qualities(host) == {"good"}


@pytest.mark.parametrize("stall_s", [7.5, 8.2])
def test_a_stall_in_a_backlog_of_whole_second_stamps_is_no_drift(stall_s):
    """The drift is measured over 8 s, in which such a backlog arrives as fast as a live stream would."""
    host, _ = run([(now + stall_s * (block.t >= T0 + 70), block) for now, block in counted(120, speed=100)])
    assert qualities(host) == {"good"}


def without_every(nth, arrivals):
    return [each for number, each in enumerate(arrivals) if number % nth != 1]


@pytest.mark.parametrize(("nth", "speed"), [(3, 1), (4, 1), (10, 1), (10, 100), (20, 100)])
def test_blocks_of_a_second_that_are_lost_at_regular_intervals_are_no_slow_rate(nth, speed):
    """The stamps are those of a slow node. The arrivals tell the two apart, or in a backlog the samples."""
    host, windows = run(without_every(nth, sent(simulate(130)[0], speed=speed)))
    assert qualities(host) == {"good"} and not host.alerts
    assert {window.blocks[0].rate_hz for window in windows} == {50}
    assert np.isnan(windows[-1].blocks[0].samples).mean() == pytest.approx(1 / nth, abs=0.02)


@pytest.mark.parametrize("nth", [4, 5, 10])
def test_regular_losses_that_nothing_tells_from_a_slow_rate_give_results_that_are_not_good(nth):
    host, _ = run(without_every(nth, sent(shaking(200), speed=100)))
    assert len(host.results) > 10 and "good" not in qualities(host)


def test_a_sensor_that_is_laid_out_anew_again_and_again_still_gives_results(monkeypatch):
    def take(_, arrival, tick_s):
        return [arrival], round(arrival.now) % 20 == 0

    monkeypatch.setattr(PauseDetector, "take", take)
    host, _ = run(counted(200))
    assert host.ends[0] < 130 and host.ends[-1] > 195


@pytest.mark.parametrize(("size", "batch"), [(50, 5), (50, 8), (100, 4), (250, 2)])
def test_whole_second_stamps_sent_in_batches_give_no_wrong_rate_as_good(size, batch):
    arrivals = counted(240, 49.25, size=size, clock=np.floor)
    ends = [now for now, _ in arrivals[batch - 1 :: batch]]
    host, windows = run([(end, block) for end, (_, block) in zip(np.repeat(ends, batch), arrivals, strict=False)])
    good = {result.t for result in host.results if result.quality == "good" and result.t > T0 + ends[6]}
    rates = [window.blocks[0].rate_hz for window in windows if window.end in good]
    assert host.ends[-1] > 200 and rates == pytest.approx(len(rates) * [49.25], rel=2e-3)


def test_random_losses_in_a_backlog_are_no_slips_where_a_block_holds_whole_cycles():
    """With a fundamental of 2 Hz, the samples after a lost second continue those before it."""
    rng = np.random.default_rng(0)
    modes = np.sin(2 * np.pi * np.outer(np.arange(10_000) / 50, [2, 4, 6, 10]) + rng.uniform(0, 6, 4)).sum(axis=1)
    arrivals = sent(modes + rng.normal(0, 0.1, len(modes)), speed=15)
    host, _ = run([each for number, each in enumerate(arrivals) if number not in (20, 71, 88, 140)])
    assert qualities(host) == {"good"}
