import time
from dataclasses import replace

import pytest

from shm_daemon.config.site import Config
from shm_daemon.model.events import RuleStatus
from shm_daemon.model.topics import Message
from shm_daemon.status.live_state import DaemonHealth, LiveState
from shm_daemon.status.verdict import judge
from shm_daemon.store.records import Result
from tests.support.commands import cable
from tests.support.web import T, alert, reading, reported

LIMITS = {"force_low_kn": 3000, "force_low_warning_kn": 3500, "force_high_kn": 5000}


def config(**keys):
    return Config.model_validate({"site": "test", "cables": [cable("A", alerts=LIMITS, **keys), cable("B")]})


def live_state_with(force=4000, quality="good", t=T, waited_s=0.0, lag_s=0.0, alerts=()):
    live_state = LiveState(config(), lambda: DaemonHealth(True, 0.0, 0, alerts=alerts))
    for name in "AB":
        result = reported(reading(name, t, [force], quality=quality), age_s=waited_s, stale_after_s=600)
        live_state.note(result, time.monotonic() - lag_s)
    return live_state


@pytest.mark.parametrize(
    ("case", "state"),
    [
        ({}, "ok"),
        ({"t": 1000.0}, "ok"),
        ({"t": 9e9}, "ok"),
        ({"t": 9e9, "waited_s": 601}, "stale"),
        ({"waited_s": 301, "lag_s": 301}, "stale"),
        ({"quality": "degraded"}, "degraded"),
        ({"quality": "none"}, "no_force"),
        ({"force": 3400}, "past_limit"),
        ({"force": 5100}, "past_limit"),
        ({"force": 5100, "lag_s": 601}, "stale"),
        ({"alerts": [alert("A", "no_data", "warning")]}, "warning"),
        ({"alerts": [alert("A", "no_data", "warning"), alert("A")], "lag_s": 601}, "critical"),
        ({"alerts": [alert("B")]}, "ok"),
    ],
)
def test_the_state_goes_by_the_hosts_clock_the_limits_and_the_alerts(case, state):
    assert judge(live_state_with(**case).snapshot()).cables[0].state == state


@pytest.mark.parametrize(
    ("rules", "state"),
    [
        ([RuleStatus("force_low", "armed"), RuleStatus("force_drift", "learning")], "ok"),
        ([RuleStatus("force_change", "learning"), RuleStatus("force_high", "armed")], "learning"),
        ([RuleStatus("force_low", "armed"), RuleStatus("force_change", "blind")], "blind"),
        ([RuleStatus("force_low", "armed"), RuleStatus("no_data", "shelved")], "shelved"),
        ([RuleStatus("force_change", "shelved", past_limit=True)], "past_limit"),
    ],
)
def test_a_cable_is_well_only_while_its_rules_watch_it(rules, state):
    live_state = live_state_with()
    live_state.note_rules({"A": rules})
    assert [(each.state, each.rules) for each in judge(live_state.snapshot()).cables] == [
        (state, rules),
        ("no_limits", []),
    ]


def test_a_force_turns_stale_with_no_further_result():
    moment = live_state_with().snapshot()
    status = judge(replace(moment, now=moment.now + 601)).cables[0]
    assert status.stale and status.state == "stale" and status.age_s >= 601


def test_a_faulty_sensor_is_not_well_even_with_its_alert_shelved():
    live_state = live_state_with()
    live_state.note(Result(Message("", b'{"sensor": "A-b", "state": "stuck", "faults": ["stuck"]}'), "A", "A-b"), 0.0)
    status = judge(live_state.snapshot()).cables[0]
    assert status.state == "degraded"
    assert [sensor["state"] for sensor in status.sensors] == ["unknown", "stuck"]


def test_a_changed_cable_loses_its_force_and_the_others_keep_theirs():
    live_state = live_state_with()
    live_state.reconfigure(config(length_m=99))
    assert [(each.state, each.force_kn) for each in judge(live_state.snapshot()).cables] == [
        ("waiting", None),
        ("no_limits", 4000),
    ]
