import numpy as np
import pytest

from shm_daemon.alerts.baseline import Baseline
from tests.support.forces import DAY_S, HOUR_S, clock, daily, make_rules, noise, show, states, traffic


def test_the_baseline_is_the_force_without_traffic():
    rng, times, baseline = np.random.default_rng(0), clock(HOUR_S), Baseline(0.05)
    for t, force in zip(times, 4000 * (1 + traffic(times, rng) + noise(times, rng)), strict=True):
        baseline.learn(t, 0.5, force, 16.0, changed=False)
    assert baseline.force_kn == pytest.approx(4000, rel=0.003)


@pytest.mark.parametrize("step", [-0.08, 0.08])
@pytest.mark.parametrize("phase", [np.pi / 2, -np.pi / 2])
def test_a_step_stays_firing_through_the_daily_cycle_until_it_is_undone(step, phase):
    rng, times = np.random.default_rng(4), clock(1.6 * DAY_S, 2.0)
    lasting = times < 1.5 * DAY_S
    change = traffic(times, rng) + noise(times, rng) + daily(times, phase) + step * (lasting & (times > HOUR_S))
    rules = make_rules(force_change_percent=5)
    assert states(show(rules, times[lasting], change[lasting])) == ["firing"]
    assert states(show(rules, times[~lasting], change[~lasting])) == ["resolved"]


def test_a_change_undone_as_slowly_as_drift_resolves_in_the_end():
    times = clock(4 * DAY_S, 10.0)
    change = daily(times) + np.interp(times / DAY_S, [1.1, 1.1001, 1.2, 1.7], [0, -0.08, -0.08, 0])
    assert states(show(make_rules(force_change_percent=5), times, change)) == ["firing", "resolved"]


def test_two_small_steps_in_quick_succession_add_up():
    times = clock(2 * HOUR_S, 1.0)
    change = -0.035 * (times > HOUR_S) - 0.035 * (times > 1.25 * HOUR_S)
    assert states(show(make_rules(force_change_percent=5), times, change)) == ["firing"]


def test_a_drop_during_an_outage_is_caught():
    rules, times = make_rules(force_change_percent=5), clock(900)
    assert show(rules, times, 0.0) == []
    assert states(show(rules, times + 10 * HOUR_S, -0.08)) == ["firing"]
