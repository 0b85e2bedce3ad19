"""An open alert follows its cause, and only its cause ends it."""

import json

import numpy as np
import pytest

from tests.support.forces import DAY_S, HOUR_S, clock, daily, make_rules, noise, show, states, traffic
from tests.support.scripted import T0, Host, ScriptedTracker, blocks, make_monitor, sent, shaking

CHANGE = {"force_change_percent": 5}


def stepping(*steps, **alerts):
    """A cable at 4000 kN that steps to each force at its time."""

    def force(seconds):
        return np.array([4000.0, *(kn for _, kn in steps)])[np.searchsorted([t for t, _ in steps], seconds)]

    return Host(make_monitor(ScriptedTracker(force), alerts=alerts))


@pytest.mark.parametrize(
    ("alerts", "rule", "forces", "value"),
    [
        (CHANGE, "force_change", (3680, 2400), -40),
        (CHANGE, "force_change", (3680, 3520), -12),
        ({"force_low_kn": 3800}, "force_low", (3680, 2400), 2400),
        ({"force_high_kn": 4200}, "force_high", (4300, 4800), 4800),
    ],
)
def test_a_further_step_is_published_unacknowledged_with_a_capture(alerts, rule, forces, value):
    host = stepping((150, forces[0]), (400, forces[1]), **alerts).play(blocks(0, 300)).do("acknowledge", rule)
    first, seen, further = host.play(blocks(300, 600)).alerts
    assert (seen.acknowledged, further.acknowledged, further.id, further.revision) == (True, False, first.id, 2)
    assert further.value == further.worst == pytest.approx(value, rel=0.02) and further.t - T0 <= 420
    assert [capture.t for capture in host.captures] == [first.t, further.t]


def test_a_stronger_vibration_is_published_again():
    samples = np.concatenate([shaking(200, 0.5), shaking(100, 0.6), shaking(100, 2)])
    first, further = Host(make_monitor(alerts={"vibration_high_m_s2": 0.3})).deliver(sent(samples)).alerts
    assert (first.value, further.value) == pytest.approx((0.5, 2), rel=0.15) and further.t - T0 > 300


def test_the_present_and_the_worst_value_are_both_told():
    host = stepping((150, 2400), (300, 3400), (500, 4000), **CHANGE).play(blocks(0, 450))
    status = host.monitor.rule_statuses()[0]
    assert (status.value, status.worst) == pytest.approx((-15, -40), abs=0.1) and "15.0% below" in status.message
    _, seen, resolved = host.do("acknowledge", "force_change").play(blocks(450, 700)).alerts
    assert (seen.value, seen.worst, resolved.value, resolved.worst) == pytest.approx((-15, -40, 0, -40), abs=0.2)


def test_a_step_while_the_daemon_was_down_is_published_even_from_a_state_with_no_course():
    host = stepping((150, 3680), **CHANGE).play(blocks(0, 300)).do("acknowledge", "force_change")
    state = json.loads(json.dumps(host.monitor.snapshot()))
    del state["episodes"]["force_change"]["course"], state["baseline"]["step"]
    later = stepping((0, 2400), **CHANGE)
    later.monitor.restore(state)
    (further,) = later.play(blocks(400, 500)).alerts
    assert (further.id, further.acknowledged, round(further.value)) == (host.alerts[0].id, False, -40)


@pytest.mark.parametrize("alerts", [CHANGE, {**CHANGE, "force_change_warning_percent": 3, "clear_delay_s": 2}])
def test_a_drop_takes_over_from_a_rise_at_once(alerts):
    host = stepping((150, 4400), (600, 3200), **alerts).play(blocks(0, 550)).do("acknowledge", "force_change")
    rise, _, drop = host.play(blocks(550, 900)).alerts
    assert (drop.id, drop.state, drop.severity, drop.acknowledged) == (rise.id, "firing", "critical", False)
    assert drop.t - T0 <= 620 and drop.worst == pytest.approx(-20) and "is 20.0% below" in drop.message


def test_a_cold_spell_does_not_end_a_loss():
    times = clock(9 * DAY_S, 60.0)
    spell = np.interp(times / DAY_S, [2.5, 3, 7, 7.5], [0, 0.025, 0.025, 0])
    change = daily(times) + spell - 0.06 * (times > 1.5 * DAY_S)
    assert states(show(make_rules(**CHANGE), times, change)) == ["firing"]


def test_a_queue_that_lifts_a_broken_cable_within_its_limit_does_not_end_the_alert():
    rng, times = np.random.default_rng(0), clock(5 * HOUR_S, 2.0)
    change = (
        traffic(times, rng) + noise(times, rng) - 0.06 * (times > HOUR_S) + 0.035 * (abs(times - 3 * HOUR_S) < HOUR_S)
    )
    assert states(show(make_rules(**CHANGE), times, change)) == ["firing"]


def course(hours, *points):
    return np.interp(hours, *zip(*points, strict=True)) / 100


def stop_and_go(hours, percent, minutes, loaded):
    return percent / 100 * ((hours > 1) & (60 * hours % minutes < loaded))


HIDDEN = {
    "under a queue": lambda h: course(h, (1, 0), (1.01, 4), (4, 4), (4.01, 0)) - 0.06 * (h > 1.2),
    "under a queue on a cooling day": lambda h: (
        course(h, (1, 0), (1.01, 2.5), (4, 2.5), (4.01, 0)) + 0.006 * h - 0.06 * (h > 1.7)
    ),
    "as a queue comes": lambda h: course(h, (1, 0), (1.01, 4), (4, 4), (4.01, 0)) - 0.06 * (h > 1.01),
    "over minutes, under a queue": lambda h: course(h, (1, 0), (1.01, 4), (1.1, 4), (1.27, -3), (3, -3), (3.01, -7)),
    "after a queue that thinned out": lambda h: course(h, (1, 0), (1.01, 8), (1.5, 8), (4.5, 0)) - 0.07 * (h > 4.7),
    "after a queue that halved": lambda h: course(h, (1, 0), (1.01, 8), (1.5, 8), (1.51, 4.5), (3.5, 4.5), (3.51, -7)),
    "after short queues on a cooling day": lambda h: stop_and_go(h, 3, 20, 10) + 0.008 * h - 0.065 * (h > 5.5),
    "after long queues on a cooling day": lambda h: stop_and_go(h, 3, 10, 7) + 0.008 * h - 0.065 * (h > 5.5),
}


@pytest.mark.parametrize("when", HIDDEN)
def test_a_break_is_not_learnt_away(when):
    times = clock(7 * HOUR_S, 4.0)
    change = HIDDEN[when](times / HOUR_S) + noise(times, np.random.default_rng(0))
    last = show(make_rules(**CHANGE), times, change)[-1]
    assert last.state == "firing" and last.value < -5


@pytest.mark.parametrize("limit", [CHANGE, {"force_low_kn": 3800}])
def test_queues_do_not_keep_restarting_a_long_delay(limit):
    times = clock(2 * HOUR_S, 4.0)
    change = stop_and_go(times / HOUR_S, 3, 8, 2) - 0.065 * (times > HOUR_S)
    assert states(show(make_rules(**limit, delay_s=600), times, change)) == ["firing"]


def test_the_end_of_a_rush_hour_is_no_drop():
    times = clock(6 * HOUR_S, 4.0)
    change = course(times / HOUR_S, (1, 0), (1.01, 3), (3, 3), (3.01, 6), (5, 6), (5.05, 0))
    assert [(each.state, each.worst > 0) for each in show(make_rules(**CHANGE), times, change)] == [
        ("firing", True),
        ("resolved", True),
    ]


@pytest.mark.parametrize("break_h", [1, 30])
@pytest.mark.parametrize("leaving_h", [0.01, 2, 9])
def test_a_loss_that_only_seemed_undone_fires_again(leaving_h, break_h):
    hours = clock(2.5 * DAY_S, 60.0) / HOUR_S
    load = np.interp(hours - break_h, [0.1, 0.11, 3, 3 + leaving_h], [0, 0.06, 0.06, 0])
    change = load - 0.06 * (hours > break_h)
    assert states(show(make_rules(**CHANGE), hours * HOUR_S, change)) == ["firing", "resolved", "firing"]


def test_stop_and_go_traffic_on_a_warming_day_is_no_change():
    hours = clock(9 * HOUR_S, 10.0) / HOUR_S
    change = 0.035 * ((hours > 1) & (hours % 0.4 < 0.25)) - 0.012 * np.clip(hours - 1, 0, 6)
    assert show(make_rules(**CHANGE), hours * HOUR_S, change) == []


def test_a_limit_that_is_raised_past_the_loss_ends_the_alert():
    host, later = stepping((150, 3760), **CHANGE).play(blocks(0, 400)), stepping((0, 3760), force_change_percent=10)
    later.monitor.restore(host.monitor.snapshot())
    assert later.play(blocks(400, 700)).changes == [("force_change", "resolved")]


def test_the_baseline_outlasts_a_spell_without_its_limit():
    unwatched, later = stepping(), stepping((0, 3600), **CHANGE)
    unwatched.monitor.restore(stepping(**CHANGE).play(blocks(0, 200)).monitor.snapshot())
    later.monitor.restore(unwatched.play(blocks(200, 300)).monitor.snapshot())
    assert later.play(blocks(300, 380)).changes == [("force_change", "firing")]
