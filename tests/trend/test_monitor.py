"""Days of weather through the monitor, on a cable so slow that they take a moment."""

import json

import numpy as np
import pytest

from shm_daemon.model.blocks import Block, Temperature
from shm_daemon.model.events import AlertChange, ForceResult, Trend
from shm_daemon.simulation.loads import Weather
from tests.support.scripted import T0, Host, ScriptedTracker, blocks, make_monitor

HOUR_S, HOP_S, RATE_HZ, PER_C = 3600, 600, 0.1, -0.004
KEYS = {
    "temperature": {"topic": "air"},
    "window": {"length_s": 2 * HOP_S, "hop_s": HOP_S},
    "alerts": {"force_change_percent": 1.5, "force_drift_percent": 2},
}
WEATHER = Weather(3, daily_c=8, fronts_c=1, season_c=0).celsius
LEARNT_H = 50


class Bridge:
    """``share``, ``air``, ``shown`` and ``quality`` are functions of hours; a ``shown`` of NaN is not sent."""

    def __init__(self, state=None, share=lambda h: 1, air=None, shown=None, quality=None, timed=True, **keys):
        air = air or (lambda hours: WEATHER(hours * HOUR_S))
        self.shown, self.timed, self.events = shown or air, timed, []

        def force(seconds):
            return 4000 * share(seconds / HOUR_S) * (1 + PER_C * (air((seconds - 600) / HOUR_S) - 12))

        tracker = ScriptedTracker(force, quality and (lambda seconds: quality(seconds / HOUR_S)), true_hz=0.025)
        self.monitor = make_monitor(tracker, {"a": RATE_HZ}, **{**KEYS, **keys})
        if state:
            self.monitor.restore(json.loads(state))

    def run(self, start_h, end_h):
        for second in range(round(start_h * HOUR_S), round(end_h * HOUR_S), HOP_S):
            if np.isfinite(celsius := float(self.shown(np.float64(second / HOUR_S)))):
                self.monitor.add_temperature(Temperature(celsius, T0 + second if self.timed else None), second)
            samples = np.random.default_rng(second).normal(size=round(HOP_S * RATE_HZ))
            self.events += self.monitor.add(Block("a", T0 + second, RATE_HZ, samples), second + HOP_S)
        return self

    def of(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    @property
    def changes(self):
        return [(alert.rule, alert.state) for alert in self.of(AlertChange)]

    @property
    def states(self):
        return list(dict.fromkeys(result.compensation.state for result in self.of(ForceResult)))

    @property
    def state(self):
        return json.dumps(self.monitor.snapshot(), allow_nan=False)

    @property
    def learnt(self):
        return self.monitor.snapshot()["parts"]["trend"]["response"]


@pytest.fixture(scope="module")
def first():
    return Bridge().run(0, LEARNT_H)


def weather(hours):
    return WEATHER(hours * HOUR_S)


def test_the_force_is_compensated_once_a_day_has_shown_how(first):
    assert (first.states, first.changes) == (["learning", "active"], [])
    results = [each for each in first.of(ForceResult) if each.compensation.state == "active"]
    assert results[0].t - T0 < 26 * HOUR_S
    assert {each.compensation.force_kn for each in first.of(ForceResult)[:100]} == {None}
    trend = first.of(Trend)[-1]
    errors = np.array([each.compensation.force_kn for each in results]) - trend.reference_kn
    assert np.ptp([each.force_kn for each in results]) > 200 and np.abs(errors).max() < 15
    assert np.all(np.abs(errors) < 2 * np.array([each.compensation.force_std_kn for each in results]))
    assert trend.kn_per_c == pytest.approx(4000 * PER_C, rel=0.15)
    assert trend.reference_kn == pytest.approx(4000 * (1 + PER_C * (trend.reference_c - 12)), rel=0.002)


def test_a_reading_without_a_time_belongs_to_the_latest_samples(first):
    bridge = Bridge(first.state, timed=False).run(LEARNT_H, LEARNT_H + 3)
    assert bridge.of(ForceResult)[-1].compensation.force_kn == pytest.approx(
        first.of(Trend)[-1].reference_kn, rel=0.004
    )


def test_a_burst_gives_its_trend_when_it_ends():
    sensors = [{"id": "a", "rate_hz": 50, "burst_period_s": 21600}]
    host = Host(make_monitor(sensors=sensors, temperature={"topic": "air"}))
    host.monitor.add_temperature(Temperature(7.0, T0), 0)
    trends = [event for _, event in host.play(blocks(0, 100)).wait(30).log if isinstance(event, Trend)]
    assert [(each.level_kn, each.temperature_c) for each in trends] == [(4000, 7)]


def test_a_cable_without_the_keys_has_none_of_it():
    bridge = Bridge(temperature=None, alerts={"force_change_percent": 5}).run(0, 3)
    assert {each.compensation for each in bridge.of(ForceResult)} == {None}
    assert not bridge.of(Trend) and "parts" not in bridge.monitor.snapshot()


def test_a_small_step_stays_one_alert_and_is_not_learnt(first):
    bridge = Bridge(first.state, share=lambda h: 1 - 0.023 * (h > 52)).run(LEARNT_H, 110)
    assert bridge.changes == [("force_change", "firing"), ("force_drift", "firing")]
    assert bridge.of(AlertChange)[0].t - T0 < 52.5 * HOUR_S
    assert bridge.learnt["gains"] == first.learnt["gains"] and bridge.learnt["days"] == first.learnt["days"]
    assert bridge.of(Trend)[-1].drift_percent == pytest.approx(-2.3, abs=0.2)


def test_nothing_is_learnt_from_degraded_estimates(first):
    bridge = Bridge(first.state, quality=lambda h: "degraded").run(LEARNT_H, 80)
    assert bridge.learnt == first.learnt and not bridge.of(Trend)


def test_a_burst_of_sun_is_no_change_of_the_cable(first):
    def air(hours):
        return weather(hours) + 9 * np.clip(2 * (hours - 53), 0, 1)

    assert Bridge(first.state, air=air).run(LEARNT_H, 58).changes == []
    blind = Bridge(air=air, temperature=None).run(LEARNT_H, 55)
    assert blind.changes == [("force_change", "firing")]


@pytest.mark.parametrize("hour", [52, 58, 64, 70])
@pytest.mark.parametrize("offset_c", [-8, 8])
def test_a_thermometer_that_jumps_raises_no_change(first, hour, offset_c):
    bridge = Bridge(first.state, shown=lambda h: weather(h) + offset_c * (h > hour))
    assert bridge.run(hour - 2, hour + 5).changes == []


def test_a_spike_does_not_reach_the_compensated_force(first):
    bridge = Bridge(first.state, shown=lambda h: 85 if h == 51 else weather(h)).run(LEARNT_H, 53)
    assert np.ptp([each.compensation.force_kn for each in bridge.of(ForceResult)]) < 30


def test_with_the_thermometer_silent_it_says_so_and_still_catches_a_step(first):
    def shown(hours):
        return np.nan if 51 < hours < 80 else weather(hours)

    bridge = Bridge(first.state, shown=shown).run(LEARNT_H, 85)
    assert bridge.changes == [("no_temperature", "firing"), ("no_temperature", "resolved")]
    silent = [each.compensation for each in bridge.of(ForceResult) if 52 * HOUR_S < each.t - T0 < 80 * HOUR_S]
    assert {(each.state, each.force_kn, each.temperature_c) for each in silent} == {("no_temperature", None, None)}
    assert bridge.of(ForceResult)[-1].compensation.state == "active"
    broken = Bridge(first.state, share=lambda h: 1 - 0.02 * (h > 55), shown=shown).run(LEARNT_H, 56)
    assert broken.changes == [("no_temperature", "firing"), ("force_change", "firing")]


def test_a_stuck_thermometer_is_given_up_and_raises_nothing_on_the_force(first):
    bridge = Bridge(first.state, shown=lambda h: weather(min(h, 54))).run(LEARNT_H, 105)
    assert bridge.changes == [("no_temperature", "firing")]
    assert "for a day" in bridge.of(AlertChange)[0].message


@pytest.mark.parametrize("back_h", [0, 0.5])
@pytest.mark.parametrize(("share", "changes"), [(1, []), (0.94, [("force_change", "firing")])])
def test_a_warmer_day_after_an_outage_is_no_change_and_hides_no_break(first, back_h, share, changes):
    def air(hours):
        return weather(hours) + 10

    bridge = Bridge(first.state, lambda h: share, air, lambda h: air(h) if h >= 74 + back_h else np.nan)
    assert bridge.run(74, 77).changes == changes


def test_a_slow_loss_is_not_absorbed_and_only_a_rebaseline_accepts_it(first):
    def share(hours):
        return 1 - 0.03 * np.clip((hours - LEARNT_H) / 72, 0, 1)

    bridge = Bridge(first.state, share).run(LEARNT_H, 170)
    assert sorted(bridge.changes) == [("force_change", "firing"), ("force_drift", "firing")]
    assert {each.reference_kn for each in bridge.of(Trend)} == {first.of(Trend)[-1].reference_kn}
    blind = Bridge(bridge.state, share, shown=lambda h: np.nan).run(170, 200)
    assert blind.changes == [("no_temperature", "firing")]
    assert [alert.state for alert in bridge.monitor.rebaseline()] == ["resolved"] * 2
    after = Bridge(bridge.state, share).run(170, 200)
    assert (after.changes, after.states) == ([], ["active"])
    trend = after.of(Trend)[-1]
    assert trend.reference_kn == pytest.approx(0.97 * 4000 * (1 + PER_C * (trend.reference_c - 12)), rel=0.003)


def test_a_corrected_mass_moves_the_reference_with_the_force(first):
    bridge = Bridge(first.state, lambda h: 1.1, mass_kg_per_m=66).run(LEARNT_H, 100)
    trend = bridge.of(Trend)[-1]
    assert bridge.changes == [] and abs(trend.drift_percent) < 0.5
    assert trend.reference_kn == pytest.approx(1.1 * first.of(Trend)[-1].reference_kn, rel=0.005)


def test_the_reference_outlasts_a_spell_without_the_keys(first):
    plain = Bridge(first.state, temperature=None, alerts={}).run(LEARNT_H, 51)
    assert Bridge(plain.state).run(51, 53).of(Trend)[-1].reference_kn == first.of(Trend)[-1].reference_kn


# As the first release with trends wrote it. Never edit this: every release must read it.
VERSION_1 = """{"hours": [[1780180200, 8.29, [12.5, 12.0, 11.0], true, true]], "taught_until": 1780174800.0,
"joined": true, "reference": [1780088400.0, 8.29405, 0.001, [12.0, 12.0, 12.0], false],
"anchor": [1780088400.0, 8.29405, 0.001, [12.0, 12.0, 12.0], false], "anchor_doubt_c": 0.0, "last_warm_day": null,
"thermometer": {"last": [1780180000.0, 12.5, [12.5, 12.0, 11.0], 12.0], "same_since": 1780180000.0, "settled_at": 0.0},
"response": {"gains": [-0.004, 0.0, 0.0], "covariance": [[1e-8, 0.0, 0.0], [0.0, 1e-8, 0.0], [0.0, 0.0, 1e-8]],
  "lessons": 2, "scatter": 0.001, "days": [[1780174800.0, 8.29, 0.001, [13.0, 13.0, 13.0], true]]},
"scale": 0.0, "kn_per_hz2": 6400000.0, "outdated": false, "lasting": -0.01, "absorbed": -0.01,
"applied": [1780180000.0, 12.5, [12.5, 12.0, 11.0], 12.0]}"""


def test_the_first_format_is_still_read_and_a_damaged_one_changes_nothing():
    empty = Bridge().monitor.snapshot()
    bridge = Bridge(json.dumps({**empty, "parts": {"trend": json.loads(VERSION_1)}}))
    assert json.loads(VERSION_1).items() <= bridge.monitor.snapshot()["parts"]["trend"].items()
    with pytest.raises(ValueError, match="saved trend cannot be read"):
        bridge.monitor.restore({**empty, "parts": {"trend": {"hours": 3}}})
    trend = bridge.run(LEARNT_H, 51).of(Trend)[-1]
    assert (trend.compensation, round(trend.reference_kn), round(trend.kn_per_c)) == ("active", 4000, -16)
