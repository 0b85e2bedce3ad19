from shm_daemon.stored import from_data, to_data
from shm_daemon.structure.rules import StructureRules
from shm_daemon.structure.state import RulesState
from shm_daemon.structure.track import Estimate
from tests.support.structures import structure_config

GOOD, FAINT, MISSING = Estimate((), 2.0, 0.001), Estimate(("faint",), 2.0, 0.001), Estimate(("not_seen",))


def show(rules, *modes):
    rules.observe(0.0, 30.0, 60.0, dict(enumerate(modes, 1)), 0.0, "")


def test_readiness_tells_what_is_learnt_and_for_how_long_it_has_been_of_no_use():
    config = structure_config([20])
    rules = StructureRules(config, RulesState())
    show(rules, GOOD, GOOD, FAINT)
    show(rules, GOOD, MISSING, FAINT)
    show(rules, GOOD, FAINT, FAINT)
    assert rules.readiness([1, 2, 3]) == {1: (True, 0), 2: (False, 60)}
    rules = StructureRules(config, from_data(to_data(rules.state), RulesState, "modes"))
    show(rules, MISSING, MISSING, MISSING)
    assert rules.readiness([1, 2, 3]) == {1: (True, 30), 2: (False, 90)}
    show(rules, Estimate(("steady_tone",), 2.0, 0.001, forced=True), GOOD, MISSING)
    assert rules.readiness([1, 2, 3]) == {1: (True, 60), 2: (False, 0)}


def test_a_named_mode_that_is_never_found_is_not_ready():
    rules = StructureRules(structure_config([20], modes_hz=[2]), RulesState())
    show(rules, Estimate(("not_found",)))
    assert rules.readiness([1]) == {1: (False, 30)}
