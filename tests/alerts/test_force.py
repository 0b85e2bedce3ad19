import numpy as np
import pytest

from tests.support.forces import clock, daily, make_rules, noise, show, states, traffic


def test_a_high_force_must_outlast_the_delay():
    times = clock(600)
    change = 0.1 * ((abs(times - 50) < 2) | (abs(times - 60) < 2) | ((times > 100) & (times <= 120)))
    fired, resolved = show(make_rules(force_high_kn=4200), times, change)
    assert (fired.rule, fired.since, fired.limit, fired.value) == ("force_high", 100, 4200, pytest.approx(4400))
    assert fired.message == "S1: force 4400 kN is above the limit of 4200 kN"
    assert resolved.message == "S1: force 4000 kN is back below the limit of 4200 kN"


def test_the_force_must_come_back_past_the_hysteresis():
    rules, times = make_rules(force_low_kn=3800, hysteresis_percent=2, clear_delay_s=10), clock(100)
    assert states(show(rules, times, -0.08)) == ["firing"]
    assert show(rules, times + 100, -0.04) == []
    assert states(show(rules, times + 200, -0.02)) == ["resolved"]


def test_a_value_within_its_own_noise_neither_fires_nor_resolves():
    rules, times = make_rules(force_low_kn=3800), clock(400)
    assert show(rules, times, -0.08, std=0.03) == []
    assert states(show(rules, times + 400, -0.08, "degraded")) == ["firing"]
    assert show(rules, times + 800, 0.0, std=0.03) == []


def test_missing_values_count_towards_neither_delay():
    rules, times = make_rules(force_low_kn=3800, delay_s=10, clear_delay_s=10), clock(300)
    ends = (times < 4) | (times >= 296)
    assert show(rules, times, np.where(ends, -0.08, np.nan)) == []
    assert states(show(rules, clock(3) + 1000, -0.08)) == ["firing"]
    assert show(rules, times + 2000, np.where(ends, 0.0, np.nan)) == []


def test_overlapping_tracks_count_each_instant_once():
    rules = make_rules(force_low_kn=3800, delay_s=30)
    fired = [end for end in range(10, 50) if show(rules, clock(end + 0.1), -0.08)]
    assert fired == [30]


@pytest.mark.parametrize("limit", [{"force_low_kn": 3850}, {"force_low_kn": 3720}, {"force_change_percent": 5}])
def test_a_broken_cable_under_traffic_fires_once(limit):
    rng, times = np.random.default_rng(1), clock(6 * 3600)
    change = traffic(times, rng) + noise(times, rng) - 0.08 * (times > 600)
    assert states(show(make_rules(**limit), times, change)) == ["firing"]


@pytest.mark.parametrize("seed", range(100))
def test_a_drop_under_traffic_is_caught_within_a_minute(seed):
    rng, times = np.random.default_rng(seed), clock(353)  # 7 s of the minute go to the hop and the window's edge
    change = traffic(times, rng) + noise(times, rng) - 0.08 * (times > 300)
    (fired,) = show(make_rules(force_change_percent=5), times, change)
    assert fired.since >= 300 and fired.value < -5 and "below its baseline" in fired.message


def test_a_lasting_rise_fires_and_resolves_when_it_is_over():
    rng, times = np.random.default_rng(2), clock(8000)
    change = traffic(times, rng) + noise(times, rng) + 0.08 * ((times > 1000) & (times < 5000))
    rules = make_rules(force_change_percent=5)
    parts = np.split(np.arange(len(times)), np.searchsorted(times, [1200, 1320, 5000, 5500]))
    assert [states(show(rules, times[part], change[part])) for part in parts] == [[], ["firing"], [], ["resolved"], []]


def test_traffic_and_the_daily_cycle_raise_no_alert():
    rng, times = np.random.default_rng(3), clock(2 * 86400, 1.0)
    change = traffic(times, rng) + noise(times, rng) + daily(times)
    assert show(make_rules(force_change_percent=5), times, change) == []


def test_a_degraded_track_may_fire_but_gives_no_baseline():
    rules, times = make_rules(force_change_percent=5), clock(600)
    assert show(rules, times, 0.2, "degraded") == []
    assert show(rules, times + 600, 0.0) == []
    assert states(show(rules, times + 1200, -0.08, "degraded")) == ["firing"]
