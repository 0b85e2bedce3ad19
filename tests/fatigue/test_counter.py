import json
import math
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
import rainflow
from hypothesis import given, settings
from hypothesis import strategies as st

from shm_daemon.config.members import FatigueConfig
from shm_daemon.fatigue.counter import GATE, FatigueCounter
from shm_daemon.fatigue.damage import damage_per_cycle
from shm_daemon.fatigue.filters import MAX_SPANS, PROBATION_S
from shm_daemon.model.events import ForceResult, Series

CURVE = FatigueConfig(steel_area_mm2=1000, range_mpa=160, slope=3)  # A kN is an MPa.
START = 1_780_000_000.0
DAY_S = 86400.0
YEAR_2099 = 4_080_000_000.0
VEHICLE = [4000.0, 4100.0, 4200.0, 4100.0]


def result(t0, force, std=0.0, dt=1.0, quality="good", reasons=(), bandwidth_hz=0.1):
    force = np.array(force, dtype=float)
    series = Series(t0, dt, force, std + 0 * force, 1 + 0 * force)
    return ForceResult(
        cable="S1",
        t=series.end,
        force_kn=None,
        force_std_kn=None,
        frequency_hz=None,
        quality=quality,
        reasons=reasons,
        modes=(),
        model=None,
        bending_stiffness_knm2=None,
        missing_fraction=0,
        outlier_fraction=0,
        series=series,
        warm=True,
        iterations=1,
        bandwidth_hz=bandwidth_hz,
    )


def traffic(vehicles, scale=1.0):
    """Each vehicle is one cycle of 200 kN."""
    return scale * np.array([*VEHICLE * vehicles, 4000.0])


def counted(*results, curve=CURVE):
    counter = FatigueCounter("S1", curve)
    for each in results:
        counter.add(each)
    return counter


def restarted(counter, curve=CURVE, **options):
    fresh = FatigueCounter("S1", curve)
    fresh.restore(json.loads(json.dumps(counter.snapshot(), allow_nan=False)), **options)
    return fresh


def in_turn(*pieces):
    """One result for each piece, end to end."""
    starts = START + np.cumsum([0, *map(len, pieces)])
    return [result(start, piece) for start, piece in zip(starts, pieces, strict=False)]


FORCES = st.sampled_from([math.nan, 4000, 4010, 4020, 4100]) | st.floats(3900, 4200)
VALUES = st.tuples(FORCES, st.sampled_from([0, 0, 1, 10]), st.sampled_from(["", "", "cut", "restart"]))


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.lists(VALUES, min_size=1, max_size=60), st.booleans())
def test_the_count_is_the_rainflow_package_s_above_the_gate(values, gated):
    force, std = np.array([value[:2] for value in values], dtype=float).T * [[1], [gated]]
    counter = FatigueCounter("S1", CURVE)
    for first, last in pairwise([0, *(index for index, value in enumerate(values) if value[2]), len(values)]):
        counter = restarted(counter) if values[first][2] == "restart" else counter
        counter.add(result(START + first, force[first:last], std[first:last]))
        counter.totals()
    force, std = force[np.isfinite(force)], std[np.isfinite(force)]
    if not len(force):
        assert counter.totals() is None
        return
    cycles = [
        (size, count)
        for size, _, count, start, end in rainflow.extract_cycles(force)
        if size > GATE * math.hypot(std[start], std[end])
    ]
    bins = Counter()
    for size, count in cycles:
        bins[math.floor(10 * math.log10(size))] += count
    totals = counter.totals()
    assert {round(10 * math.log10(low)): count for low, _, count in totals.histogram} == bins
    assert (totals.cycles, totals.counted_s) == (bins.total(), len(force))
    assert totals.damage == pytest.approx(sum(n * (size / 160) ** 3 / 2e6 for size, n in cycles), rel=1e-9, abs=0)
    assert totals.max_range_mpa == max((size for size, _ in cycles), default=None)


def test_noise_does_not_count():
    totals = counted(result(START, np.random.default_rng(0).normal(4000, 5, 200), std=5)).totals()
    assert (totals.cycles, totals.damage, totals.max_range_mpa) == (0, 0, None)
    assert totals.noise_mpa == pytest.approx(GATE * 5 * 2**0.5)


def test_totals_come_soon_and_then_ever_more_rarely():
    counter = counted(result(START - 5, [np.nan] * 5))
    due = [t for t in range(0, 2500, 5) if counter.add(result(START + t, traffic(1)))]
    assert due[0] == 0
    assert np.diff(due).tolist() == [10, 20, 40, 80, 160, 320, 600, 600, 600]
    # The rest is handed out although the force has gone, and only once.
    assert sum(bool(counter.add(result(START + t, [np.nan] * 5))) for t in range(2500, 5000, 5)) == 1


def test_a_replay_after_a_restart_counts_only_what_is_new():
    counter = restarted(counted(result(START, traffic(100))))
    before = counter.totals()
    assert counter.add(result(START + 0.3, traffic(50))) is None
    assert counter.totals() == before
    counter.add(result(START, traffic(150)))
    assert counter.totals() == counted(result(START, traffic(150))).totals()


@pytest.mark.parametrize("wrong", [YEAR_2099, 0.0, START - DAY_S])
def test_counting_goes_on_during_and_after_a_wrong_clock(wrong):
    counter = counted(result(START, traffic(10)))
    assert counter.add(result(wrong, traffic(10))).cycles == 20
    counter = restarted(counter)
    counter.add(result(START, traffic(10)))
    counter.add(result(START + 100, traffic(10)))
    totals = counter.totals()
    assert (totals.cycles, totals.since, totals.t) == (30, START, START + 141)


@pytest.mark.parametrize("wrong", [YEAR_2099, 0.0])
def test_a_count_that_began_on_a_wrong_clock_is_dated_by_the_right_one(wrong):
    totals = counted(result(wrong, traffic(10)), result(START, traffic(10))).totals()
    assert START - 41 <= totals.since <= START


def test_a_live_step_back_is_no_replay():
    counter = counted(result(START, traffic(100)))
    counter.shift(-300)
    counter.add(result(START + 101, traffic(10)))
    assert counter.totals().cycles == 110


def test_bursts_and_wild_clocks_leave_a_small_state_that_knows_the_past_and_not_the_future():
    bursts = [result(START + 3600 * hour, traffic(1)) for hour in range(50)]
    wild = [result(START + year * 365 * DAY_S, [4000]) for year in range(1, 40)]
    counter = counted(*bursts, *wild)
    assert len(counter.snapshot()["spans"]) == MAX_SPANS
    before = counter.totals().cycles
    for each in [*bursts, *(result(START + day * DAY_S, traffic(1)) for day in range(3, 103))]:
        counter.add(each)
    assert counter.totals().cycles == before + 100


@pytest.mark.parametrize("scale", [0.25, 0.7, 0.85, 1.3, 4])
def test_a_wrong_lock_adds_neither_its_steps_nor_its_swings(scale):
    first, wrong, still_wrong, last = in_turn(traffic(200), traffic(50, scale), traffic(50, scale), traffic(20))
    counter = restarted(counted(first, wrong))
    counter.add(still_wrong)
    counter.add(last)
    totals = counter.totals()
    assert (totals.cycles, totals.max_range_mpa, totals.counted_s) == (220, 200, 882)


def test_a_new_force_that_lasts_is_counted_without_its_step():
    waiting = round(PROBATION_S / len(VEHICLE))
    totals = counted(*in_turn(traffic(200), traffic(waiting + 100, 0.7))).totals()
    assert (totals.cycles, totals.max_range_mpa) == (pytest.approx(300, abs=1), 200)


def test_a_wrong_first_lock_soon_gives_way():
    totals = counted(*in_turn([16000] * 20, traffic(100))).totals()
    assert (totals.cycles, totals.max_range_mpa) == (pytest.approx(70, abs=1), 200)


def test_a_heavy_load_counts_when_it_is_seen_to_come():
    train = 4000 + 1600 * np.sin(np.linspace(0, np.pi, 41))
    assert counted(*in_turn(traffic(200), train)).totals().max_range_mpa == pytest.approx(1600)
    train[:15] = np.nan
    totals = counted(*in_turn(traffic(200), train, traffic(10))).totals()
    assert (totals.cycles, totals.max_range_mpa) == (pytest.approx(210, abs=1), 200)


@pytest.mark.parametrize(("quality", "reason"), [("degraded", "stale"), ("degraded", "jumped"), ("none", "gap")])
def test_known_values_count_whatever_the_quality(quality, reason):
    assert counted(result(START, traffic(2), quality=quality, reasons=(reason,))).totals().cycles == 2


def test_an_uncertain_value_is_a_gap_and_does_not_hide_the_cycle_around_it():
    totals = counted(result(START, [4000, 4200, 4300, 4000], std=np.array([1, 1, 170, 1]))).totals()
    assert (totals.cycles, totals.max_range_mpa, totals.counted_s) == (1, 200, 3)


def test_the_bandwidth_is_that_at_the_cycles():
    quiet = result(START, [4000] * 1000, bandwidth_hz=0.01)
    assert counted(quiet).totals().bandwidth_hz == pytest.approx(0.01)
    busy = result(START + 1000, traffic(2), bandwidth_hz=0.2)
    assert counted(quiet, busy).totals().bandwidth_hz == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("keys", "tolerance"),
    [
        ({"steel_area_mm2": 6900}, 1e-9),
        ({"slope": 5}, 0.003),
        ({"steel_area_mm2": 1500, "second_slope": 5, "knee_cycles": 5e6, "cutoff_cycles": 1e8}, 0.01),
    ],
)
def test_another_curve_or_area_prices_the_past_anew(keys, tolerance):
    force, curve = np.random.default_rng(1).uniform(3900, 4200, 3000), CURVE.model_copy(update=keys)
    totals = restarted(counted(result(START, force)), curve).totals()
    cycles = rainflow.count_cycles(force * 1000 / curve.steel_area_mm2)
    assert totals.damage == pytest.approx(sum(n * damage_per_cycle(curve, size) for size, n in cycles), rel=tolerance)
    assert (totals.cycles, totals.max_range_mpa) == (sum(n for _, n in cycles), pytest.approx(cycles[-1][0]))


def test_a_corrected_mass_makes_no_cycle():
    counter = restarted(counted(result(START, traffic(10))), same_mechanics=False)
    counter.add(result(START + 100, traffic(10, 1.08)))
    assert (counter.totals().cycles, counter.totals().max_range_mpa) == (20, pytest.approx(216))


# Never edit this: it is what the first release has stored.
VERSION_1 = """{"version": 1, "steel_area_mm2": 2000.0, "since": 1780000000.0, "t": 1780000600.0,
"sums": {"counted_s": 590.0, "max_range_kn": 320.0, "noise_kn": {"total": 11800.0, "weight": 590.0},
"bandwidth_hz": {"total": 29.5, "weight": 590.0}, "cycle_bandwidth_hz": {"total": 4.9152e6, "weight": 4.9152e7}},
"histogram": [[80.0, 4.0], [160.0, 1.0]], "residue": [[4000.0, 3.0, null], [4160.0, 4.0, 0.1]],
"spans": [[1780000000.0, 1780000600.0]],
"steps": {"last_kn": 4160.0, "level_kn": 4050.0, "level_s": 590.0, "astray_s": null}}"""


def test_version_1_is_read_whole():
    counter = FatigueCounter("S1", CURVE.model_copy(update={"steel_area_mm2": 2000.0}))
    counter.restore(json.loads(VERSION_1) | {"from_a_later_release": 1})
    assert counter.snapshot().items() >= json.loads(VERSION_1).items()
    counter.add(result(START + 598, [3900, 3900, 4000], std=3))
    totals = counter.totals()
    assert (totals.since, totals.t, totals.counted_s, totals.cycles) == (START, START + 601, 591, 6)
    assert (totals.damage, totals.bandwidth_hz) == (pytest.approx((5 / 8 + 1) / 2e6), pytest.approx(0.1))
    assert (totals.max_range_mpa, round(totals.noise_mpa)) == (160, 10)


@pytest.mark.parametrize(
    "damaged",
    [
        None,
        {},
        *(
            json.loads(VERSION_1) | keys
            for keys in (
                {"version": 2},
                {"steel_area_mm2": 0},
                {"histogram": [[80, -1]]},
                {"histogram": [[math.nan, 1]]},
                {"residue": [[4000]]},
                {"spans": [[0, math.inf]]},
                {"sums": {"counted_s": "long"}},
            )
        ),
    ],
)
def test_an_unreadable_snapshot_changes_nothing(damaged):
    counter = counted(result(START, traffic(3)))
    before = counter.snapshot()
    with pytest.raises(ValueError, match="the saved fatigue count"):
        counter.restore(damaged)
    assert counter.snapshot() == before
