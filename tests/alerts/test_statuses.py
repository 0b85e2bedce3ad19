from dataclasses import replace

import numpy as np
import pytest

from shm_daemon.alerts.cable_rules import RULES
from tests.support.scripted import T0, Host, ScriptedTracker, blocks, make_monitor

RATE_HZ = 5.0


class Doubted(ScriptedTracker):
    def __init__(self, reason, **keys):
        super().__init__(**keys)
        self.reason = reason

    def update(self, window):
        return replace(super().update(window), quality="degraded", reasons=(self.reason,))


def watch(tracker=None, sensor=None, **alerts):
    sensors = [{"id": "a", "rate_hz": RATE_HZ, **(sensor or {})}]
    keys = {"sensors": sensors, "window": {"length_s": 40, "hop_s": 20}}
    return Host(make_monitor(tracker, **keys, alerts=alerts or {"force_change_percent": 5}), tick_s=10)


def play(host, start, end):
    return host.play(blocks(start, end, rate=RATE_HZ, size=50))


def status(host, rule="force_change"):
    return next(each for each in host.monitor.rule_statuses() if each.rule == rule)


def breaking(seconds):
    return np.where(seconds < 300, 4000.0, 3200.0)


def test_a_rule_learns_is_armed_is_shelved_and_is_blind_without_data():
    host = watch()
    assert [each.state for each in host.monitor.rule_statuses()] == ["learning", *["not_set"] * len(RULES)]
    assert "baseline" in status(play(host, 0, 50)).cause
    assert status(play(host, 50, 150)).state == "armed"
    host.do("shelve", "force_change", 100).do("shelve", "sensor_stuck", 100)
    assert (status(host).state, status(host).shelved_until) == ("shelved", pytest.approx(250))
    assert status(host, "sensor_stuck").state == "shelved"
    assert (status(host.wait(200)).state, status(host).cause) == ("blind", "no samples arrive")
    assert host.changes == [("no_data", "firing")]


@pytest.mark.parametrize("reason", ["rate_uncertain", "uncertain", "few_modes"])
def test_a_cable_that_is_always_degraded_is_watched(reason):
    assert play(watch(Doubted(reason, force=breaking)), 0, 1000).changes == [("force_change", "firing")]


@pytest.mark.parametrize(
    ("tracker", "cause"),
    [
        (Doubted("lapsed"), "the force is in doubt (the modes were gone"),
        (Doubted("rate_uncertain", std_kn=400), "too uncertain"),
    ],
)
def test_a_rule_that_stays_blind_raises_an_alert_that_outlasts_a_restart_and_ends_with_its_cause(tracker, cause):
    first, host = play(watch(tracker, force_change_percent=5, force_low_kn=3000), 0, 400), watch(tracker)
    assert (first.alerts, status(first).state, status(first, "force_low").state) == ([], "blind", "blind")
    host.monitor.restore(first.monitor.snapshot())
    (alert,) = play(host, 400, 700).alerts
    assert (alert.rule, alert.severity) == ("rule_blind", "warning") and cause in alert.message
    healed = watch()
    healed.monitor.restore(host.monitor.snapshot())
    assert play(healed, 700, 1000).changes == [("rule_blind", "resolved")] and status(healed).state == "armed"


def test_glimpses_of_a_force_do_not_pass_for_watching():
    def force(seconds):
        return np.where(seconds % 200 < 10, 4000.0, np.nan)

    host = play(watch(ScriptedTracker(force), force_low_kn=3000, no_estimate_s=300, clear_delay_s=0), 0, 2000)
    assert host.changes == [("rule_blind", "firing")]


def test_no_estimate_speaks_for_the_rules_that_it_blinds():
    host = play(watch(ScriptedTracker(quality=lambda seconds: "good" if seconds > 1000 else "none")), 0, 900)
    assert (status(host).state, status(host).cause) == ("blind", "there is no force (the spectrum shows noise only)")
    assert play(host, 900, 1400).changes == [("no_estimate", "firing"), ("no_estimate", "resolved")]


def test_two_bursts_without_a_force_are_blindness():
    host = watch(ScriptedTracker(quality=lambda seconds: "none"), {"burst_period_s": 3600})
    host.tick_s = 60
    for start in (0, 3600):
        assert host.alerts == []
        play(host, start, start + 60).wait(3540)
    assert host.changes == [("rule_blind", "firing")] and host.alerts[0].t - T0 > 3600


def test_a_loss_on_a_shelf_is_past_the_limit():
    host = play(watch(ScriptedTracker(breaking)).do("shelve", "force_change", 1000), 0, 400)
    assert (host.alerts, status(host).past_limit, round(status(host).value)) == ([], True, -20)


def test_a_rule_that_goes_blind_with_its_alert_open_says_so():
    first, host = play(watch(ScriptedTracker(breaking)), 0, 400), watch(Doubted("lapsed", force=breaking))
    host.monitor.restore(first.monitor.snapshot())
    assert play(host, 400, 1100).changes == [("rule_blind", "firing")]


@pytest.mark.parametrize(("end_kn", "state"), [(3680, "armed"), (3795, "blind")])
def test_a_falling_force_leaves_a_rule_in_doubt_only_while_it_is_at_the_limit(end_kn, state):
    tracker = ScriptedTracker(lambda seconds: np.interp(seconds, [160, 170, 175], [4000, 3795, end_kn]))
    host = play(watch(tracker, force_change_percent=5, delay_s=30), 0, 190)
    assert (host.alerts, status(host).state) == ([], state)
