import numpy as np
import pytest

from shm_daemon.decomposition.projection import PhaseSpace, phase_spaces

TIMES = np.arange(1000) / 1000


@pytest.mark.parametrize("size", [2, 3, 6, 20, 150])
def test_every_space_holds_the_polynomials_of_its_degree(size):
    values = (TIMES - 0.3) ** min(size - 1, 5)
    space = PhaseSpace(size)
    coefficients, fitted = space.fit(TIMES, values[None], np.full(1000, 1e6), turn=1e4)
    np.testing.assert_allclose(fitted[0], values, atol=1e-6)
    np.testing.assert_allclose(space.evaluate(coefficients[0], TIMES[::7]), values[::7], atol=1e-6)


@pytest.mark.parametrize("size", [16, 150])
def test_a_periodic_space_bridges_a_gap_across_the_ends(size):
    values = np.sin(2 * np.pi * TIMES + 1)
    weights = np.where(np.abs(TIMES - 0.5) < 0.48, 1e3, 0)
    _, fitted = PhaseSpace(size, periodic=True).fit(TIMES, np.where(weights, values, 99)[None], weights, turn=1e3)
    np.testing.assert_allclose(fitted[0], values, atol=1e-3)


def test_the_ladder_starts_at_a_steady_tone():
    assert [space.size for space in phase_spaces(10, periodic=False)] == [2, 3, 4, 5, 7, 9]
    assert [space.size for space in phase_spaces(4, periodic=True)] == [1, 3, 4]
