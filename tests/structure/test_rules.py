import numpy as np
import pytest

from shm_daemon.alerts.episodes import Episodes
from shm_daemon.config.members import StructureAlertsConfig
from shm_daemon.model.snapshot import from_data, to_data
from shm_daemon.structure.rules import ShiftRule, StructureRules
from shm_daemon.structure.state import RulesState, ShiftState
from shm_daemon.structure.track import ModeEstimate
from tests.support.structures import structure_config

GOOD, FAINT, MISSING = ModeEstimate((), 2.0, 0.001), ModeEstimate(("faint",), 2.0, 0.001), ModeEstimate(("not_seen",))

HOP_S, WINDOW_S = 10.0, 60.0


def show(rules, *modes):
    rules.observe(0.0, 30.0, 60.0, dict(enumerate(modes, 1)), 0.0, ())


def states(rules, *numbers):
    return [each.status.state for each in rules.readiness(numbers)]


def test_a_mode_is_blind_once_it_has_long_been_of_no_use_even_across_a_restart():
    config = structure_config([20], alerts={"mode_shift_percent": 2, "no_estimate_s": 60})
    rules = StructureRules(config, RulesState())
    for second in (GOOD, MISSING, FAINT):
        show(rules, GOOD, second, FAINT)
    show(rules, MISSING, MISSING, MISSING)
    assert states(rules, 1, 2, 3) == ["armed", "learning", "learning"]
    rules = StructureRules(config, from_data(to_data(rules.state), RulesState, "modes"))
    show(rules, ModeEstimate(("steady_tone",), 2.0, 0.001, forced=True), GOOD, MISSING)
    assert states(rules, 1, 2) == ["blind", "learning"]
    assert [bool(each.judged_s) for each in rules.readiness([1, 2])] == [False, True]


def test_a_named_mode_that_is_never_found_is_blind():
    config = structure_config([20], modes_hz=[2], alerts={"mode_shift_percent": 2, "no_estimate_s": 30})
    rules = StructureRules(config, RulesState())
    show(rules, ModeEstimate(("not_found",)))
    assert states(rules, 1) == ["blind"]


def test_a_further_shift_is_told():
    rules, episodes = StructureRules(structure_config([20]), RulesState()), Episodes("D")
    told = []
    for index, hz in enumerate([2.0] * 10 + [1.92] * 20 + [1.7] * 20):
        told += episodes.take(rules.observe(30.0 * index, 30.0, 60.0, {1: ModeEstimate((), hz, 0.001)}, 0.0, ()))
    assert [(round(each.value), each.news) for each in told] == [(-4, True), (-15, True)]


def rule_with(**keys):
    return ShiftRule("deck", StructureAlertsConfig(**keys), ShiftState(1))


def show_shifts(rule, percents, error=0.001, rate_error=0.0):
    changes = []
    for step, percent in enumerate(percents):
        changes += rule.observe(step * HOP_S, HOP_S, WINDOW_S, 2 * (1 + percent / 100), error, rate_error)
    return [(change.state, change.severity) for change in changes]


def test_limits_delay_and_hysteresis():
    rule = rule_with(mode_shift_warning_percent=2, mode_shift_percent=4)
    assert show_shifts(rule, [0] * 10 + [-5] * 11 + [0] * 10) == []
    assert show_shifts(rule, [-2.5] * 12) == [("firing", "warning")]
    assert show_shifts(rule, [4.5] * 12) == [("firing", "critical")]
    assert show_shifts(rule, [3.2] * 100) == []
    assert show_shifts(rule, [1.6] * 100) == [("resolved", "critical")]
    assert show_shifts(rule, [1.4] * 24) == [("resolved", "warning")]


def test_a_slow_drift_does_not_move_the_reference():
    rule = rule_with(mode_shift_percent=2)
    assert show_shifts(rule, np.linspace(0, -3, 3000)) == [("firing", "critical")]
    assert rule.state.reference_hz == pytest.approx(2, rel=1e-4)


def test_a_drop_while_the_reference_is_learnt_is_not_learnt():
    rule = rule_with(mode_shift_percent=2)
    assert show_shifts(rule, [0] * 10 + [-4] * 60, error=0.007) == [("firing", "critical")]
    assert rule.state.reference_hz == pytest.approx(2)


def test_estimates_that_scatter_as_far_as_the_limit_are_averaged():
    rule = rule_with(mode_shift_percent=1.5)
    scatter = np.convolve(np.random.default_rng(0).normal(size=20000), np.ones(6) / np.sqrt(6), "valid")
    assert show_shifts(rule, scatter, error=0.01) == []
    assert show_shifts(rule, scatter[:200] - 3, error=0.01) == [("firing", "critical")]


def test_a_shift_that_the_clock_could_explain_does_not_count():
    rule = rule_with(mode_shift_percent=2)
    show_shifts(rule, [0] * 10)
    assert show_shifts(rule, [-3] * 100, rate_error=0.02) == []


@pytest.mark.parametrize(("lift", "hours"), [(2.5, 0), (3.4, 0), (4.5, 6)])
def test_cold_that_lifts_a_dropped_mode_part_of_the_way_does_not_resolve_the_alert(lift, hours):
    rule = rule_with(mode_shift_percent=5)
    assert show_shifts(rule, [0] * 10 + [-6] * 20) == [("firing", "critical")]
    assert show_shifts(rule, [*np.linspace(-6, lift - 6, 360 * hours), *[lift - 6] * 8640]) == []
    assert show_shifts(rule, [-1] * 24) == [("resolved", "critical")]
