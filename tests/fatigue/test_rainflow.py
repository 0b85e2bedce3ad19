import numpy as np
import rainflow

from shm_daemon.fatigue.rainflow import MAX_RESIDUE, Point, Rainflow


def count(values):
    """Return the cycles as the package gives them, and the longest that the residue has been."""
    stream, cycles, longest = Rainflow(), [], 0
    for value in values:
        cycles += stream.add(Point(value, 0.0, None))
        longest = max(longest, len(stream.residue))
    return [(cycle.range_kn, cycle.weight) for cycle in cycles + stream.open_cycles()], longest


def expected(values):
    return [(size, weight) for size, _, weight, _, _ in rainflow.extract_cycles(values)]


def test_a_long_random_series_gives_the_package_s_cycles_in_order_and_a_short_residue():
    values = np.random.default_rng(0).normal(size=50_000).round(2).tolist()
    cycles, longest = count(values)
    assert cycles == expected(values)
    assert longest < 30


def test_a_swing_that_dies_away_for_ever_leaves_a_bounded_residue_and_the_same_count():
    values = [(-1) ** n / n for n in range(1, 1000)]
    assert count(values) == (expected(values), MAX_RESIDUE)
