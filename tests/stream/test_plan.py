import numpy as np
import pytest

from shm_daemon.config.members import WindowConfig
from shm_daemon.stream.plan import MAX_WINDOW_SAMPLES, Cadence, make_plan, series_step_s
from tests.support.scripted import T0, Host, ScriptedTracker, blocks, make_monitor

WINDOW = {"length_s": 60, "hop_s": 10}
PLAN = make_plan(WindowConfig(**WINDOW), 50, 1.0, locked=True)


@pytest.mark.parametrize(
    ("rate", "fundamental", "length", "hop"), [(25, 0.25, 250, 20), (50, 1.08, 60, 5), (44100, 70, 0.8, 0.08)]
)
def test_the_default_follows_the_fundamental(rate, fundamental, length, hop):
    plan = make_plan(WindowConfig(), rate, fundamental, locked=True)
    assert (plan.length_s, plan.hop_s) == (length, hop)


def test_only_a_lock_well_off_the_plan_changes_it():
    first = make_plan(WindowConfig(), 50, 1.0, locked=True)
    assert make_plan(WindowConfig(), 50, 1.25, True, first) == first
    assert make_plan(WindowConfig(), 50, 2.0, False, first).length_s == 60
    second = make_plan(WindowConfig(), 50, 1.35, True, first)
    assert second.length_s == 40
    assert make_plan(WindowConfig(), 50, 1.25, True, second) == second


def test_without_a_lock_the_window_takes_all_history_unless_its_length_is_configured():
    assert make_plan(WindowConfig(), 50, 1.0, locked=False).span_s == 180
    assert make_plan(WindowConfig(length_s=40), 50, 1.0, locked=False).span_s == 40


@pytest.mark.parametrize("window", [{"length_s": 8}, {"hop_s": 100}, {"length_s": 10, "hop_s": 10}, {"length_s": 600}])
@pytest.mark.parametrize(("rate", "fundamental"), [(25, 0.25), (44100, 70)])
def test_lags_and_memory_fit_any_configured_window(window, rate, fundamental):
    plan = make_plan(WindowConfig(**window), rate, fundamental, locked=False)
    assert 0 <= plan.current_s(fundamental) <= plan.settle_s(fundamental) <= plan.length_s - plan.hop_s
    assert plan.length_s <= plan.history_s <= MAX_WINDOW_SAMPLES / rate


def test_the_series_has_two_to_three_values_a_cycle():
    for fundamental in [*np.geomspace(0.05, 500, 200), 0.5, 5, 50]:
        assert 2 <= 1 / (series_step_s(fundamental) * fundamental) < 3


def host_with(tracker=None, window=WINDOW, **keys):
    return Host(make_monitor(tracker, window=window, **keys))


def test_a_longer_hop_keeps_to_the_usual_windows_and_the_series_stays_whole():
    host = host_with(ScriptedTracker(force=lambda seconds: 4000 + seconds))
    for start, factor in ((0, 1), (100, 3), (300, 50), (500, 1)):
        host.monitor.cadence.hop_factor = factor
        host.play(blocks(start, start + (200 if start else 100)))
    hops = np.diff(host.ends)
    assert {10, 30, 40} <= set(hops) <= {10, 20, 30, 40}
    assert hops[-1] == 10
    times, force = host.series()
    assert times[0] == 0
    assert force == pytest.approx(4000 + times)


@pytest.mark.parametrize("at", range(200, 240, 5))
def test_a_brief_excess_between_two_distant_windows_still_alerts(at):
    tracker = ScriptedTracker(force=lambda seconds: np.where(abs(seconds - at) < 6, 5000.0, 4000.0))
    host = host_with(tracker, alerts={"force_high_kn": 4500})
    host.monitor.cadence.hop_factor = 50
    assert ("force_high", "firing") in host.play(blocks(0, 300)).changes


def test_windows_that_hardly_overlap_keep_their_hop():
    host = host_with(window={"length_s": 60, "hop_s": 50})
    host.monitor.cadence.hop_factor, host.monitor.cadence.spread = 4, True
    hops = np.diff(host.play(blocks(0, 300)).ends)
    assert hops[0] <= 50
    assert hops[1:] == pytest.approx(50)


@pytest.mark.parametrize(("factor", "spread"), [(1, True), (4, True), (4, False)])
def test_cables_that_start_together_take_turns(factor, spread):
    ends = []
    for number in range(1000):
        cadence, end = Cadence(f"C{number}", spread, factor), T0
        for _ in range(3):
            end = round(end + (step := cadence.step_s(PLAN, end)), 6)
            assert 0 < step <= 40.001
        assert step == pytest.approx(10 * factor)
        ends.append(end - T0)
    counts, _ = np.histogram(np.mod(ends, 10 * factor), bins=10 if spread else 4, range=(0, 10 * factor))
    assert counts.max() < 1.3 * counts.mean()


def test_spread_windows_keep_their_place_through_a_pause_and_an_outage():
    host = host_with()
    host.monitor.cadence.spread = True
    host.play(blocks(0, 103)).wait(8).play(blocks(103, 150)).wait(100).play(blocks(250, 350))
    irregular = {60, 103, 150, 310}
    assert irregular < set(host.ends)
    ends = {round(result.t - T0, 4) for result in host.results if result.quality == "good"}
    assert len({round(end % 10, 3) for end in ends - irregular}) == 1
    times, force = host.series()
    assert np.isfinite(force[(times < 149.5) | (times > 250.5)]).all()
