import pytest
from pydantic import ValidationError

from shm_daemon.config.loader import explain_errors
from shm_daemon.config.members import FatigueConfig
from shm_daemon.fatigue.damage import damage_per_cycle

KEYS = {"steel_area_mm2": 6900, "range_mpa": 100, "slope": 3}
KNEE_MPA = 100 * (2 / 5) ** (1 / 3)
CUTOFF_MPA = KNEE_MPA * (5 / 100) ** (1 / 5)
TWO_SLOPES = {"knee_cycles": 5e6, "second_slope": 5, "cutoff_cycles": 1e8}


@pytest.mark.parametrize(
    ("keys", "range_mpa", "life"),
    [
        ({}, 10, 2e9),
        ({"cycles": 1e7}, 200, 1.25e6),
        ({"second_slope": 6}, 200, 2.5e5),
        ({"second_slope": 6}, 50, 1.28e8),
        (TWO_SLOPES, 80, 2e6 / 0.8**3),
        (TWO_SLOPES, 50, 5e6 * (KNEE_MPA / 50) ** 5),
        (TWO_SLOPES, CUTOFF_MPA * (1 + 1e-9), 1e8),
        (TWO_SLOPES, CUTOFF_MPA * (1 - 1e-9), float("inf")),
        ({"cutoff_cycles": 1e7}, 50, float("inf")),
    ],
)
def test_the_life_at_a_range(keys, range_mpa, life):
    assert damage_per_cycle(FatigueConfig(**KEYS | keys), range_mpa) == pytest.approx(1 / life, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"knee_cycles": 5e6}, "knee_cycles needs a second_slope"),
        ({"second_slope": 2}, "second_slope (2) must be at least slope (3)"),
        (TWO_SLOPES | {"knee_cycles": 1e6}, "knee_cycles (1e+06) must be at least cycles (2e+06)"),
        (TWO_SLOPES | {"cutoff_cycles": 3e6}, "cutoff_cycles (3e+06) must be at least knee_cycles (5e+06)"),
        ({"slope": "-0.33"}, "must be at least 1,"),
        ({"cycles": "2"}, "must be at least 1000"),
        ({"steel_area_mm2": "0.0069"}, "must be at least 0.1"),
        ({"range_mpa": "160e6"}, "must be at most 10000"),
    ],
)
def test_a_curve_that_cannot_be_is_refused(keys, cause):
    with pytest.raises(ValidationError) as error:
        FatigueConfig(**KEYS | keys)
    (problem,) = explain_errors(error.value, FatigueConfig)
    assert cause in problem.cause
