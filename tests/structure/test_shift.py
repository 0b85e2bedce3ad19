import numpy as np
import pytest

from shm_daemon.config.members import StructureAlertsConfig
from shm_daemon.structure.rules import ShiftRule
from shm_daemon.structure.state import ShiftState

HOP_S, WINDOW_S = 10.0, 60.0


def rule_with(**keys):
    return ShiftRule("deck", StructureAlertsConfig(**keys), ShiftState(1))


def show(rule, percents, error=0.001, doubt=0.0):
    changes = []
    for step, percent in enumerate(percents):
        changes += rule.observe(step * HOP_S, HOP_S, WINDOW_S, 2 * (1 + percent / 100), error, doubt)
    return [(change.state, change.severity) for change in changes]


def test_levels_delay_and_hysteresis():
    rule = rule_with(mode_shift_warning_percent=2, mode_shift_percent=4)
    assert show(rule, [0] * 10 + [-5] * 11 + [0] * 10) == []
    assert show(rule, [-2.5] * 12) == [("firing", "warning")]
    assert show(rule, [4.5] * 12) == [("firing", "critical")]
    assert show(rule, [3.2] * 100) == []
    assert show(rule, [1.6] * 100) == [("resolved", "critical")]
    assert show(rule, [1.4] * 24) == [("resolved", "warning")]


def test_a_slow_drift_does_not_move_the_reference():
    rule = rule_with(mode_shift_percent=2)
    assert show(rule, np.linspace(0, -3, 3000)) == [("firing", "critical")]
    assert rule.state.reference_hz == pytest.approx(2, rel=1e-4)


def test_a_drop_while_the_reference_is_learnt_is_not_learnt():
    rule = rule_with(mode_shift_percent=2)
    assert show(rule, [0] * 10 + [-4] * 60, error=0.007) == [("firing", "critical")]
    assert rule.state.reference_hz == pytest.approx(2)


def test_estimates_that_scatter_as_far_as_the_limit_are_averaged():
    rule = rule_with(mode_shift_percent=1.5)
    scatter = np.convolve(np.random.default_rng(0).normal(size=20000), np.ones(6) / np.sqrt(6), "valid")
    assert show(rule, scatter, error=0.01) == []
    assert show(rule, scatter[:200] - 3, error=0.01) == [("firing", "critical")]


def test_a_shift_that_the_clock_could_explain_does_not_count():
    rule = rule_with(mode_shift_percent=2)
    show(rule, [0] * 10)
    assert show(rule, [-3] * 100, doubt=0.02) == []


@pytest.mark.parametrize(("lift", "hours"), [(2.5, 0), (3.4, 0), (4.5, 6)])
def test_cold_that_lifts_a_dropped_mode_part_of_the_way_does_not_resolve_the_alert(lift, hours):
    rule = rule_with(mode_shift_percent=5)
    assert show(rule, [0] * 10 + [-6] * 20) == [("firing", "critical")]
    assert show(rule, [*np.linspace(-6, lift - 6, 360 * hours), *[lift - 6] * 8640]) == []
    assert show(rule, [-1] * 24) == [("resolved", "critical")]
