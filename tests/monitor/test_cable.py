import pickle
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from shm_daemon.model.blocks import Block
from shm_daemon.model.messages import encode
from shm_daemon.monitor.cable import CableMonitor
from shm_daemon.monitor.series import MAX_GAP_VALUES
from tests.support.scripted import T0, Host, ScriptedTracker, blocks, in_time_order, make_monitor


def ramp(seconds):
    return 4000 + seconds


def run(tracker, seconds, **keys):
    return Host(make_monitor(tracker, **keys)).play(blocks(0, seconds))


@pytest.mark.parametrize("window", [{}, {"length_s": 10, "hop_s": 10}, {"length_s": 12, "hop_s": 7}, {"hop_s": 0.3}])
def test_the_series_holds_every_instant_once(window):
    times, force = run(ScriptedTracker(ramp), 133, window=window).finish().series()
    np.testing.assert_allclose(times, np.arange(0, 133, 0.5))
    np.testing.assert_allclose(force, ramp(times))


def test_the_series_is_settled_and_the_current_force_is_fresh():
    result = run(ScriptedTracker(ramp), 100).results[-1]
    assert (result.t, result.series.end) == (T0 + 100, T0 + 90)
    assert result.force_kn == pytest.approx(ramp(98), abs=0.2)


@pytest.mark.parametrize(("nominal", "length"), [(3.0, 60), (0.2, 60), (1.1, 50)])
def test_the_window_changes_with_the_lock_and_leaves_no_hole(nominal, length):
    tracker = ScriptedTracker(ramp, nominal_hz=nominal)
    times, force = run(tracker, 400).finish().series()
    np.testing.assert_allclose(force, ramp(times))
    assert tracker.windows[-1].end - tracker.windows[-1].start == length
    assert all(np.isfinite(window.blocks[0].samples).all() for window in tracker.windows)


def test_a_late_first_lock_has_all_the_history_and_tells_the_force_from_the_first_sample():
    tracker = ScriptedTracker(ramp, lambda end: "good" if end >= 150 else "none")
    times, force = run(tracker, 200).series()
    assert [window.start - T0 for window in tracker.windows if window.end <= T0 + 155] == 19 * [0] + [95]
    assert times[0] == 0
    np.testing.assert_allclose(force, ramp(times))


def test_with_no_lock_the_series_tiles_with_nan():
    tracker = ScriptedTracker(quality=lambda end: "none")
    host = run(tracker, 250).finish()
    times, force = host.series()
    assert len(times) == 500 and np.isnan(force).all()
    assert max(window.end - window.start for window in tracker.windows) == 180
    assert {(result.quality, result.force_kn) for result in host.results} == {("none", None)}


@pytest.mark.parametrize("live", [True, False])
@pytest.mark.parametrize("outage", [10, 45, 600])
def test_the_series_tiles_across_an_outage(outage, live):
    host = Host(make_monitor(ScriptedTracker(ramp))).play(blocks(0, 102), 1 if live else 30).wait(outage * live)
    times, force = host.play(blocks(102 + outage, 202 + outage), 1 if live else 30).finish().series()
    assert times[-1] == 201.5 + outage
    heard = (times < 102) | (times >= 102 + outage)
    np.testing.assert_allclose(force[heard], ramp(times[heard]))
    assert outage < 30 or np.isnan(force[~heard]).all()


def test_after_a_long_outage_the_series_starts_anew():
    host = run(None, 70).wait(MAX_GAP_VALUES).play(blocks(MAX_GAP_VALUES + 70, MAX_GAP_VALUES + 130))
    assert host.results[-1].series.t0 == T0 + MAX_GAP_VALUES + 70


def test_a_record_shorter_than_a_window_is_analysed_at_its_end():
    host = run(ScriptedTracker(ramp), 20)
    assert host.results == []
    assert host.finish().finish().ends == [20]
    assert len(host.series()[0]) == 40


def test_silence_flushes_the_series_and_then_withdraws_the_force():
    host = run(None, 72).wait(6)
    assert host.results[-1].series.end == T0 + 72
    assert host.wait(53).alerts == []
    withdrawn = host.wait(100).results[-1]
    assert (withdrawn.quality, withdrawn.reasons, withdrawn.force_kn) == ("none", ("no_data",), None)
    fired, resolved = host.play(blocks(72, 80)).alerts
    assert (fired.rule, fired.since, fired.t, resolved.state) == ("no_data", T0 + 72, T0 + 132, "resolved")
    assert fired.id == resolved.id
    assert host.results[-1].quality == "good"
    assert np.isfinite(host.series()[1]).all()


def test_nothing_pending_overwrites_a_force_that_was_withdrawn_early():
    host = run(None, 72, alerts={"no_data_s": 2}).wait(30)
    assert [result.quality for result in host.results[-2:]] == ["good", "none"]
    assert host.results[-1].series.t0 == T0 + 72


def test_a_cable_never_heard_raises_no_data_dated_by_the_wall_clock():
    monitor = make_monitor(alerts={"no_data_s": 10})
    result, alert, health = [event for now in range(500, 530) for event in monitor.tick(now, T0 + now - 500)]
    assert (result.quality, alert.rule, alert.since, alert.t) == ("none", "no_data", T0, T0 + 10)
    assert (health.sensor, health.state, health.in_use) == ("a", "silent", False)


def test_a_gap_at_the_end_of_a_track_is_never_a_good_force():
    host = run(ScriptedTracker(lambda seconds: np.where(seconds < 70, 4000.0, np.nan)), 100)
    by_end = dict(zip(host.ends, host.results, strict=True))
    assert by_end[70].quality == "good"
    assert (by_end[75].quality, by_end[75].reasons, by_end[75].force_kn) == ("degraded", ("stale",), 4000)
    assert (by_end[100].quality, by_end[100].reasons, by_end[100].force_kn) == ("none", ("gap",), None)


def test_no_estimate_runs_on_sensor_time():
    tracker = ScriptedTracker(quality=lambda end: "none" if 100 < end <= 500 else "good")
    fired, resolved = Host(make_monitor(tracker)).play(blocks(0, 600), speed=1000).alerts
    assert (fired.rule, fired.since - T0, fired.t - T0, resolved.t - T0) == ("no_estimate", 100, 400, 530)
    assert "no_modes" in fired.message


def test_a_break_fires_once_and_neither_none_nor_silence_resolves_it():
    def broken(seconds):
        return np.where(seconds < 181, 4000.0, 3680.0)

    tracker = ScriptedTracker(broken, lambda end: "good" if end < 250 else "none")
    host = run(tracker, 700, alerts={"force_low_kn": 3850, "force_change_percent": 5}).wait(500)
    assert host.changes == [(rule, "firing") for rule in ("force_low", "force_change", "no_estimate", "no_data")]
    assert (host.alerts[0].t, host.alerts[0].since) == pytest.approx((T0 + 190, T0 + 181), abs=0.3, rel=0)


@pytest.mark.parametrize("seed", range(30))
def test_a_bad_link_never_breaks_the_tiling_or_misplaces_a_sample(seed):
    rng = np.random.default_rng(seed)
    rates, size = {"a": 50, "b": 20}, int(rng.choice([7, 50, 300]))
    stream = in_time_order(*(blocks(0, 500, sensor, rate, size) for sensor, rate in rates.items()))
    outages = [(T0 + start, T0 + start + rng.exponential(30)) for start in rng.uniform(0, 500, 3)]
    stream = [
        replace(block, t=block.t + rng.uniform(-0.003, 0.003))
        for block in stream
        for _ in range(rng.choice([0, 1, 2], p=[0.05, 0.9, 0.05]))
        if not any(start < block.t < end for start, end in outages)
    ]
    speed = rng.choice([1, 30, 1e4])
    arrivals = [((block.end - T0 + rng.exponential(1)) / speed, block) for block in stream]
    for now, block in (arrivals[index] for index in rng.integers(5, len(stream), 2)):
        arrivals.append((now, replace(block, t=rng.uniform(0, 4e9))))
    tracker = ScriptedTracker(ramp, lambda end: rng.choice(["good", "none"]), nominal_hz=rng.uniform(0.3, 3))
    host = Host(make_monitor(tracker, rates)).deliver(arrivals).finish()
    times, force = host.series()
    np.testing.assert_allclose(force[np.isfinite(force)], ramp(times[np.isfinite(force)]), atol=0.01)
    assert all(one.t <= two.t for one, two in pairwise(host.results) if "no_data" not in one.reasons)
    for block in (block for window in tracker.windows for block in window.blocks):
        assert np.nanstd(block.samples - np.arange(len(block.samples))) == 0


def test_a_monitor_can_be_copied_in_mid_stream():
    def messages(monitor):
        return [encode(event) for block in blocks(20, 30) for event in monitor.add(block, block.end - T0)]

    monitor = CableMonitor(make_monitor(window={"length_s": 10, "hop_s": 5}).cable, ScriptedTracker(ramp, always_good))
    Host(monitor).play(blocks(0, 20))
    assert messages(pickle.loads(pickle.dumps(monitor))) == messages(monitor) != []


def always_good(end):
    return "good"


def test_the_recorded_strand_break_fires_once_within_twenty_seconds(records):
    table = np.genfromtxt(records / "simulated" / "strand-break.csv", delimiter=",", skip_header=1)
    alerts = {"force_low_kn": 3850, "force_change_percent": 5}
    cable = make_monitor(rates={"a": 50, "b": 50}, design_force_kn=4320, alerts=alerts).cable
    stream = [
        Block(sensor, T0 + row / 50, 50.0, table[row : row + 50, column])
        for row in range(0, len(table), 50)
        for column, sensor in enumerate("ab", start=1)
    ]
    host = Host(CableMonitor(cable)).play(stream, speed=30).finish()
    assert sorted(host.changes) == [("force_change", "firing"), ("force_low", "firing")]
    assert all(180 < alert.t - T0 <= 200 for alert in host.alerts)
