"""Against the real counter's totals."""

import math

import numpy as np
import pytest

from shm_daemon.config.members import FatigueConfig
from shm_daemon.fatigue.counter import FatigueCounter
from shm_daemon.model.events import ForceResult, Series
from shm_daemon.report.gains import fatigue_gain
from shm_daemon.report.period import YEAR_S
from shm_daemon.store.measures import from_event
from tests.support.longterm import totals
from tests.support.web import T

CURVE = FatigueConfig(steel_area_mm2=6000, range_mpa=160, slope=5)
PLAIN = FatigueConfig(steel_area_mm2=6000, range_mpa=11, cycles=1e9, slope=3)
HOUR_S, DAY_S = 3600, 86400


def count(curves, seed=1):
    """The totals after each hour of the same traffic, with a restart whenever the curve changes."""
    rng, counter, found = np.random.default_rng(seed), FatigueCounter("A", curves[0]), []
    for hour, curve in enumerate(curves):
        if hour and curve != curves[hour - 1]:
            saved, counter = counter.snapshot(), FatigueCounter("A", curve)
            counter.restore(saved)
        force = 4000 + rng.gamma(3, 25, 240) * (np.arange(240) % 2)
        series = Series(T + HOUR_S * hour, 15, force, np.ones(240), force / 4000)
        counter.add(
            ForceResult(
                cable="A",
                t=series.end,
                force_kn=4000,
                force_std_kn=1,
                frequency_hz=1,
                quality="good",
                reasons=(),
                modes=(1,),
                model=None,
                bending_stiffness_knm2=None,
                missing_fraction=0,
                outlier_fraction=0,
                series=series,
                warm=True,
                iterations=1,
                bandwidth_hz=0.3,
            )
        )
        found += from_event(counter.totals())
    return found


def measures(*events):
    return [measure for event in events for measure in from_event(event)]


@pytest.mark.parametrize("seed", range(4))
def test_a_period_gains_the_difference_of_its_totals(seed):
    found = count([CURVE] * 20, seed)
    period = fatigue_gain(found[9:], T + 10.5 * HOUR_S, CURVE)
    assert period.damage == pytest.approx(found[-1].damage - found[9].damage, rel=1e-9, abs=0)
    assert (period.cycles, period.counted_s) == (found[-1].cycles - found[9].cycles, 10 * HOUR_S)
    assert sum(period.histogram.values()) == pytest.approx(period.cycles, abs=2)
    assert not (period.damage_is_estimated or period.partial or period.restarted) and period.life_years is None
    assert fatigue_gain(found, T, CURVE).damage == pytest.approx(found[-1].damage, rel=1e-9, abs=0)


@pytest.mark.parametrize("change", [{"range_mpa": 120}, {"range_mpa": 200}, {"slope": 4}, {"steel_area_mm2": 5000}])
def test_a_new_curve_or_area_for_the_past_is_no_damage_of_the_period(change):
    curve = CURVE.model_copy(update=change)
    true, found = count([curve] * 30), count([CURVE] * 21 + [curve] * 9)
    period = fatigue_gain(found[19:], T + 20.5 * HOUR_S, curve)
    assert period.damage_is_estimated and period.total_damage == found[-1].damage
    assert period.damage == pytest.approx(true[-1].damage - true[19].damage, rel=0.25, abs=0)
    assert period.cycles == pytest.approx(true[-1].cycles - true[19].cycles)


def test_a_count_that_begins_anew_adds_to_the_period_and_not_to_the_total():
    found = measures(totals(T - 1, T - 9e4, 500), totals(T + 4000, T - 9e4, 600), totals(T + 9000, T + 5000, 30))
    period = fatigue_gain(found, T, PLAIN)
    assert (period.cycles, period.counted_s, period.restarted) == (130, 8001, True)
    assert (period.damage, period.total_damage) == pytest.approx((130e-9, 30e-9))


def test_a_second_count_of_the_same_time_is_left_out():
    live = [totals(T + HOUR_S * n, T, 100 * n) for n in range(1, 6)]
    replay = [totals(T + HOUR_S * n + 60, T + 30, 100 * n) for n in range(1, 4)]
    period = fatigue_gain(sorted(measures(*live, *replay), key=lambda each: each.t), T, PLAIN)
    assert (period.cycles, period.last.t, period.restarted) == (500, T + 5 * HOUR_S, False)


def test_without_the_totals_at_its_start_a_period_does_not_inherit_the_years_before():
    period = fatigue_gain(measures(totals(T + 600, T - 1e8, 1e6), totals(T + 1200, T - 1e8, 1e6 + 7)), T, PLAIN)
    assert (period.cycles, period.partial) == (7, True)


@pytest.mark.parametrize(("cycles", "years"), [(1e8, 9 * 7 * DAY_S / YEAR_S), (0, math.inf), (2e9, 0)])
def test_the_life_is_what_is_left_at_the_rate_of_the_counted_time(cycles, years):
    assert fatigue_gain(measures(totals(T + 7 * DAY_S, T, cycles)), T, PLAIN).life_years == pytest.approx(years)
