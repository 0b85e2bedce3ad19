import numpy as np
import pytest

from shm_daemon.config.conflicts import find_conflicts
from tests.support.scripted import T0, Host, ScriptedTracker, blocks, make_monitor

LEVELS = {"force_low_warning_kn": 3900, "force_low_kn": 3700, "clear_delay_s": 10}


def start(*steps, **alerts):
    """A cable at 4000 kN that steps to each force at its time."""

    def force(seconds):
        return np.array([4000.0, *(kn for _, kn in steps)])[np.searchsorted([t for t, _ in steps], seconds)]

    return Host(make_monitor(ScriptedTracker(force), alerts=alerts or LEVELS))


def story(host):
    return [(alert.state, alert.severity) for alert in host.alerts]


@pytest.mark.parametrize(
    "alerts", [LEVELS, {"force_change_warning_percent": 3, "force_change_percent": 7, "clear_delay_s": 10}]
)
def test_an_episode_escalates_and_eases_under_one_id(alerts):
    host = start((100, 3800), (150, 3600), (200, 3800), (250, 4000), **alerts).play(blocks(0, 300))
    assert story(host) == [
        ("firing", "warning"),
        ("firing", "critical"),
        ("firing", "warning"),
        ("resolved", "warning"),
    ]
    assert len({(alert.id, alert.since) for alert in host.alerts}) == 1
    assert [alert.revision for alert in host.alerts] == [0, 1, 2, 3]
    assert host.alerts[0].limit != host.alerts[1].limit


def test_a_fall_through_both_limits_is_one_critical_message():
    host = start((100, 3600), (200, 4000)).play(blocks(0, 250))
    assert story(host) == [("firing", "critical"), ("resolved", "critical")]


def test_an_acknowledgement_lasts_until_the_alert_gets_worse():
    host = start((100, 3800), (150, 3600)).play(blocks(0, 130))
    host.do("acknowledge", "force_low").do("acknowledge", "force_low").play(blocks(130, 200))
    assert [(alert.severity, alert.acknowledged) for alert in host.alerts] == [
        ("warning", False),
        ("warning", True),
        ("critical", False),
    ]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (("acknowledge", "force_low"), "nothing to acknowledge"),
        (("acknowledge", "force_high"), "no rule 'force_high'; its rules are force_low, no_data"),
        (("shelve", "typo", 10), "no rule 'typo'"),
        (("shelve", "force_low", -1), "not -1"),
        (("shelve", "force_low", float("nan")), "not nan"),
        (("rebaseline",), "has no baseline"),
    ],
)
def test_a_command_that_cannot_be_done_says_why(command, cause):
    with pytest.raises(ValueError, match=cause):
        start().do(*command)


def test_an_alert_that_begins_on_a_shelf_is_announced_when_that_expires():
    host = start((100, 3600)).play(blocks(0, 70)).do("shelve", "force_low", 100).play(blocks(70, 169))
    assert host.alerts == []
    (alert,) = host.play(blocks(169, 200)).alerts
    assert (alert.state, alert.shelved, alert.revision) == ("firing", False, 0)
    assert alert.since == pytest.approx(T0 + 100, abs=0.5, rel=0)


def test_an_alert_that_comes_and_goes_on_a_shelf_is_never_announced():
    assert start((100, 3600), (130, 4000)).do("shelve", "force_low", 170).play(blocks(0, 200)).alerts == []


def test_an_open_alert_shows_its_shelf_and_still_resolves():
    host = start((70, 3600), (150, 4000)).play(blocks(0, 100)).do("shelve", "force_low", 1000)
    host.do("shelve", "force_low", 0).do("shelve", "force_low", 1000).play(blocks(100, 200))
    assert [(alert.state, alert.shelved, alert.shelved_until) for alert in host.alerts] == [
        ("firing", False, None),
        ("firing", True, 1100),
        ("firing", False, None),
        ("firing", True, 1100),
        ("resolved", True, 1100),
    ]


def test_a_host_clock_that_goes_back_does_not_prolong_a_shelf():
    monitor = make_monitor(alerts={"no_data_s": 1})
    monitor.tick(0, T0)
    monitor.shelve("no_data", 20)
    rules = {now: [getattr(event, "rule", None) for event in monitor.tick(now, now)] for now in range(1, 30)}
    assert [now for now in rules if "no_data" in rules[now]] == [21]


def test_a_shelved_no_data_still_withdraws_the_force():
    host = start().play(blocks(0, 70)).do("shelve", "no_data", 1000).wait(100)
    assert (host.results[-1].reasons, host.alerts) == (("no_data",), [])


def test_a_rebaseline_accepts_the_new_force_and_guards_it():
    host = start((100, 3600), (400, 3300), force_change_percent=5).play(blocks(0, 200)).do("rebaseline")
    assert [alert.state for alert in host.play(blocks(200, 400)).alerts] == ["firing", "resolved"]
    first, resolved, second = host.play(blocks(400, 430)).alerts
    assert first.id == resolved.id != second.id
    assert "baseline of 3600 kN" in second.message


def test_a_warning_limit_must_be_milder_than_the_critical_one():
    limits = {
        "force_low_kn": 3400,
        "force_low_warning_kn": 3300,
        "vibration_high_m_s2": 2,
        "vibration_high_warning_m_s2": 1,
    }
    (problem,) = find_conflicts({"cables": [{"alerts": limits}]})
    assert problem.cause == "3400 must be below force_low_warning_kn, which is 3300"
