from shm_daemon.alerts.episodes import Episodes
from shm_daemon.model.snapshot import from_data, to_data
from shm_daemon.structure.rules import StructureRules
from shm_daemon.structure.state import RulesState
from shm_daemon.structure.track import ModeEstimate
from tests.support.structures import structure_config

GOOD, FAINT, MISSING = ModeEstimate((), 2.0, 0.001), ModeEstimate(("faint",), 2.0, 0.001), ModeEstimate(("not_seen",))


def show(rules, *modes):
    rules.observe(0.0, 30.0, 60.0, dict(enumerate(modes, 1)), 0.0, "")


def states(rules, *numbers):
    return [sight.status.state for sight in rules.sights(numbers)]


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
    assert [bool(sight.seen_s) for sight in rules.sights([1, 2])] == [False, True]


def test_a_named_mode_that_is_never_found_is_blind():
    config = structure_config([20], modes_hz=[2], alerts={"mode_shift_percent": 2, "no_estimate_s": 30})
    rules = StructureRules(config, RulesState())
    show(rules, ModeEstimate(("not_found",)))
    assert states(rules, 1) == ["blind"]


def test_a_further_shift_is_told():
    rules, episodes = StructureRules(structure_config([20]), RulesState()), Episodes("D")
    told = []
    for index, hz in enumerate([2.0] * 10 + [1.92] * 20 + [1.7] * 20):
        told += episodes.take(rules.observe(30.0 * index, 30.0, 60.0, {1: ModeEstimate((), hz, 0.001)}, 0.0, ""))
    assert [(round(each.value), each.news) for each in told] == [(-4, True), (-15, True)]
