import json

import numpy as np
import pytest

from shm_daemon.model.events import AlertChange
from tests.support.scripted import T0, Host, ScriptedTracker, blocks, make_monitor, sent, shaking

ALERTS = {"force_change_percent": 5, "force_low_kn": 3000, "clear_delay_s": 10}

# As the first release wrote it. Never edit this: every release must read it.
VERSION_1 = """{"version": 1, "cable": "S1",
"mechanics": {"length_m": 120.0, "mass_kg_per_m": 60.0, "ends": "pinned", "inclination_deg": 0.0},
"alarms": {"force_low/critical": {"firing": true, "since": 1780000002.0, "evidence_s": 0.0, "contrary_s": 0.0}},
"episodes": {"force_low": {"id": "the-id", "since": 1780000002.0, "acknowledged": true, "announced": 2,
  "causes": [{"severity": "critical", "message": "S1: low", "value": 2900.0, "limit": 3000.0, "sensors": []}]}},
"shelves": {"no_data": {"seconds": 100.0, "until": 1780000300.0}},
"baseline": {"force_kn": 4400.0, "floors": [[1780000062.0, 4400.0]], "epochs": 20, "changed": false, "ratio": 1.0,
  "stepped_at": null, "day_start": 1780000062.0, "day_sum_kn": 4400.0, "day_count": 1, "usual_kn": null,
  "kn_per_hz2": 4000.0, "outdated": false},
"rates": {"a": {"nominal_hz": 50.0, "measured_hz": 50.0}}, "tracker": {"fundamental_hz": 1.0}}"""


def steady(force_kn, hz=1.0):
    return ScriptedTracker(lambda seconds: np.full(len(seconds), float(force_kn)), true_hz=hz)


def before(tracker, seconds=200, **keys):
    return Host(make_monitor(tracker, **{"alerts": ALERTS, **keys})).play(blocks(0, seconds))


def after(host, tracker, **keys):
    monitor = make_monitor(tracker, **{"alerts": ALERTS, **keys})
    monitor.restore(json.loads(json.dumps(host.monitor.snapshot(), allow_nan=False)))
    return Host(monitor)


def test_the_first_format_is_still_read_and_unknown_fields_are_ignored():
    monitor = make_monitor(steady(4000), alerts=ALERTS)
    monitor.restore({**json.loads(VERSION_1), "added_later": 1})
    assert monitor.snapshot() == json.loads(VERSION_1)
    dropped, resolved = Host(monitor).play(blocks(1000, 1070)).alerts
    assert (dropped.rule, resolved.id, resolved.state, resolved.revision) == ("force_change", "the-id", "resolved", 2)


def test_a_drop_while_the_daemon_was_down_fires():
    assert after(before(steady(4000)), steady(3680, 0.959)).play(blocks(5000, 5070)).changes == [
        ("force_change", "firing")
    ]


def test_an_open_alert_keeps_its_id_and_acknowledgement_and_is_not_announced_again():
    first = before(steady(2900)).do("acknowledge", "force_low")
    assert after(first, steady(2900)).play(blocks(300, 400)).alerts == []
    (resolved,) = after(first, steady(3050)).play(blocks(300, 400)).alerts
    assert (resolved.id, resolved.state, resolved.acknowledged) == (first.alerts[0].id, "resolved", True)


def test_a_pending_alert_fires_under_the_id_that_it_would_have_had():
    alerts = {"force_low_kn": 3000, "delay_s": 100}
    (restarted,) = (
        after(before(steady(2900), 70, alerts=alerts), steady(2900), alerts=alerts).play(blocks(80, 140)).alerts
    )
    assert restarted.id == before(steady(2900), alerts=alerts).alerts[0].id


def test_an_open_no_data_resolves_only_with_data():
    first = before(steady(4000)).wait(100)
    second = after(first, steady(4000)).wait(100)
    assert second.alerts == []
    assert [(alert.id, alert.state) for alert in second.play(blocks(400, 402)).alerts] == [
        (first.alerts[0].id, "resolved")
    ]


def test_a_shelf_expires_on_the_wall_clock_across_a_restart():
    first = before(steady(2900))
    first.monitor.tick(200, T0 + 200)
    monitor = after(first.do("shelve", "force_low", 500), steady(2900)).monitor
    alerts = [
        [event for event in monitor.tick(now, T0 + 699 + now) if isinstance(event, AlertChange)] for now in (0, 1)
    ]
    assert [[alert.shelved for alert in each] for each in alerts] == [[], [False]]


def test_a_removed_rule_resolves_even_after_a_second_restart():
    first = before(steady(2900))
    (resolved,) = after(after(first, steady(2900), alerts={}), steady(2900), alerts={}).wait(2).alerts
    assert (resolved.id, resolved.state) == (first.alerts[0].id, "resolved")


def test_a_sensor_keeps_its_fault_and_a_removed_one_resolves_it():
    rates = {"a": 50, "b": 50}
    first = Host(make_monitor(rates=rates)).deliver(sent(shaking(100)) + sent(np.zeros(5000), "b"))
    assert [(each.sensor, each.state) for each in after(first, None, rates=rates).wait(2).health] == [("b", "stuck")]
    assert after(first, None).wait(2).changes == [("sensor_stuck", "resolved")]


def test_a_measured_rate_serves_for_a_burst_in_one_message():
    tracker = ScriptedTracker()
    after(Host(make_monitor()).deliver(sent(shaking(70), true_rate=np.float64(51))), tracker).play(
        blocks(100, 200, size=5000)
    )
    assert tracker.windows[0].blocks[0].rate_hz == pytest.approx(51, rel=1e-5)


@pytest.mark.parametrize(
    "keys", [{"length_m": 126}, {"mass_kg_per_m": 66}, {"calibration": {"force_kn": 4400, "frequency_hz": 1}}]
)
def test_corrected_mechanics_raise_no_change_and_hide_none(keys):
    first = after(before(steady(4000)), None, **keys)
    assert after(first, steady(4400), **keys).play(blocks(300, 700)).alerts == []
    weaker = steady(4400 * 0.92, 0.92**0.5)
    assert after(first, weaker, **keys).play(blocks(300, 370)).changes == [("force_change", "firing")]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "version 2"),
        ({"version": "one"}, "cannot be read"),
        ({"cable": "S2"}, "of cable 'S2'"),
        ({"baseline": {"force_kn": -1}}, "baseline.force_kn"),
        ({"alarms": {"no_data/warning": {"since": float("nan")}}}, "not finite"),
        ({"episodes": {"no_data": {"id": "x", "since": 0, "causes": []}}}, "causes"),
    ],
)
def test_a_state_that_cannot_be_read_is_refused_whole(change, cause):
    monitor = make_monitor(alerts=ALERTS)
    fresh = monitor.snapshot()
    with pytest.raises(ValueError, match=cause):
        monitor.restore({**json.loads(VERSION_1), **change})
    assert monitor.snapshot() == fresh
