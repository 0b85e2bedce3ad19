import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from shm_daemon.store import reader, views
from shm_daemon.store.database import FILE_NAME, Database, LostError, open_for_reading
from shm_daemon.store.measures import (
    CompensationMeasure,
    FatigueMeasure,
    Mean,
    ModeMeasure,
    StructureMeasure,
    TrendMeasure,
)
from shm_daemon.store.reader import EACH
from shm_daemon.store.records import Changes
from shm_daemon.util.units import DAY_S, HOUR_S
from tests.support.longterm import compensated, modal, totals, trend, write
from tests.support.web import T, reading

MB = 1_000_000


@pytest.fixture
def db(tmp_path):
    write(tmp_path)
    with closing(open_for_reading(tmp_path)) as connection:
        yield connection


def read(db, kind, step_s, cable="A"):
    return list(reader.measures(db, kind, cable, step_s, 0, 1e10))


def forget(folder, step_s, before):
    with closing(sqlite3.connect(folder / FILE_NAME)) as db, db:
        db.execute("DELETE FROM measures WHERE step_s = ? AND start < ?", (step_s, before))


def test_each_mean_covers_only_the_time_that_had_a_value(db, tmp_path):
    first = trend(T + 600, np.float64(4000), temperature_c=10.0, drift_percent=-1.0, reference_kn=4000.0)
    second = replace(trend(T + 900, 4030, temperature_c=float("nan"), reference_kn=3900.0), seconds=300)
    write(tmp_path, events=[first], forces=[compensated(T, 4000, 10), compensated(T + 60, 4100, None)])
    write(tmp_path, events=[second], forces=[compensated(T + 120, 4020, 14)])
    for step_s in (HOUR_S, DAY_S):
        (whole,) = read(db, TrendMeasure, step_s)
        assert (whole.level_kn, whole.temperature_c) == (Mean(4010, 900), Mean(10, 600))
        assert (whole.begin, whole.t, whole.reference_kn, whole.drift_percent) == (T, T + 900, 3900, None)
        (force,) = read(db, CompensationMeasure, step_s)
        assert (force.seconds, force.force_kn, force.temperature_c) == (180, Mean(4010, 120), Mean(12, 120))
    assert read(db, TrendMeasure, EACH)[0].event("A") == first
    assert [each.state for each in read(db, CompensationMeasure, EACH)] == ["active", "no_temperature", "active"]


def test_modes_are_rolled_up_one_by_one(db, tmp_path):
    for minute, (hz, quality) in enumerate([(0.5, "good"), (None, "none"), (0.6, "degraded")], 1):
        write(tmp_path, events=[modal(T + 60 * minute, hz, quality)])
    one, two = read(db, ModeMeasure, DAY_S, "deck")
    assert (one.number, one.min_hz, one.max_hz, one.degraded_s, two.reference_hz) == (1, 0.5, 0.6, 60, 1.0)
    assert (two.frequency_hz.value, two.frequency_hz.seconds) == pytest.approx((1.1, 120))
    assert one.amplitudes["right"] == Mean(0.5, 60)
    assert [(s.seconds, s.known_s, s.degraded_s) for s in read(db, StructureMeasure, HOUR_S, "deck")] == [
        (180, 120, 60)
    ]


def test_a_shape_that_changes_its_sign_does_not_cancel(db, tmp_path):
    for minute, shape in enumerate([{"a": 1.0, "b": -0.9}, {"a": -0.9, "b": 1.0}], 1):
        result = modal(T + 60 * minute, 0.5)
        write(tmp_path, events=[replace(result, modes=(replace(result.modes[0], amplitudes=shape),))])
    (mode,) = read(db, ModeMeasure, HOUR_S, "deck")
    assert [each.value for each in mode.amplitudes.values()] == pytest.approx([0.95, -0.95])


def test_each_fatigue_count_keeps_its_last_totals_to_the_last_bit(db, tmp_path):
    bins = tuple((10 ** (n / 10), 10 ** (n / 10 + 0.1), 1e9 + n / 2) for n in range(30))
    old, new = replace(totals(T + 1200, T - 1e6, 9), histogram=bins), totals(T + 2400, T + 1800, 2)
    write(tmp_path, events=[totals(T + 600, T - 1e6, 5), old, new])
    assert [each.event("A") for each in read(db, FatigueMeasure, DAY_S)] == [old, new]


@pytest.mark.parametrize("shift_s", [0, -170, 290])
@pytest.mark.parametrize("dropped", [(), (EACH,), (EACH, HOUR_S)])
def test_a_replay_adds_nothing_even_at_other_times_or_after_retention(db, tmp_path, shift_s, dropped):
    times = T + 180 + 600 * np.arange(300)
    write(tmp_path, events=[trend(t) for t in times] * 2)
    for step_s in dropped:
        forget(tmp_path, step_s, T + DAY_S)
    write(tmp_path, events=[trend(t + shift_s, 1.0) for t in times[:-1]])
    assert [day.level_kn for day in read(db, TrendMeasure, DAY_S)] == [Mean(4000, s) for s in (DAY_S, DAY_S, 7200)]


@pytest.mark.parametrize("order", [1, -1])
def test_an_empty_result_does_not_displace_another_of_the_same_time(db, tmp_path, order):
    """When the data stop at the end of a window, one more result comes with that window's time."""
    whole = compensated(T, 4000, 10)
    empty = replace(whole, series_t0=whole.series_t0 + order, series_kn=b"", minutes=())
    write(tmp_path, forces=[whole, empty][::order])
    assert [each.force_kn for each in read(db, CompensationMeasure, DAY_S)] == [Mean(4000, 60)]


def test_a_gap_can_be_filled_later(db, tmp_path):
    for hours in ((0, 1, 5), (2, 3, 4)):
        write(tmp_path, events=[trend(T + HOUR_S * hour + 600 * n + 300) for hour in hours for n in range(6)])
    assert read(db, TrendMeasure, DAY_S)[0].seconds == pytest.approx(6 * HOUR_S, abs=600)


def test_coarser_rows_stand_in_for_dropped_ones(db, tmp_path):
    write(tmp_path, events=[trend(T + 300 + 600 * n, n) for n in range(3 * 144)])
    assert reader.MEASURES.kept_from(db, EACH) == reader.MEASURES.kept_from(db, HOUR_S) == -np.inf
    forget(tmp_path, EACH, T + 2 * DAY_S + 1000)
    forget(tmp_path, HOUR_S, T + 5000)
    found = views.measures(db, TrendMeasure, "A", EACH, T - DAY_S, T + 3 * DAY_S)
    assert [each.seconds for each in found] == [DAY_S] + [HOUR_S] * 25 + [600] * 138
    assert reader.latest(db, TrendMeasure, "A").level_kn == Mean(431, 600)
    assert reader.latest(db, TrendMeasure, "A", T + DAY_S + 4000).t == T + DAY_S + 3300
    assert reader.latest(db, TrendMeasure, "A", T) is reader.latest(db, FatigueMeasure, "A") is None


def test_the_work_of_a_read_does_not_grow_with_the_rest_of_the_history(db, tmp_path):
    work = []
    db.set_progress_handler(lambda: work.append(work.pop() + 1), 100)
    for times in (T + 600 * np.arange(12), T - 600 * np.arange(2, 500)):
        work.append(0)
        write(tmp_path, events=[trend(t) for t in times], forces=[reading("A", t, [1]) for t in times])
        assert len(list(reader.measures(db, TrendMeasure, "A", EACH, T, T + DAY_S))) == 12
        assert len(list(reader.rollups(db, "A", 60, T, T + DAY_S))) == 12
    assert work[1] < 1.5 * work[0]


def test_the_measures_take_room_only_where_they_are_used_and_stay_within_the_quota(tmp_path):
    kept = {}
    for name, make in {
        "plain": lambda t: reading("A", t, [1, 1], dt=30),
        "all": lambda t: compensated(t, 1, 5),
    }.items():
        with closing(Database(tmp_path / name)) as store:
            for day in range(4):
                times = (T + DAY_S * day + 60 * np.arange(1440)).tolist()
                store.write(Changes(forces=[make(t) for t in times]), 0.5 * MB)
        with closing(open_for_reading(tmp_path / name)) as db:
            booked = dict(db.execute("SELECT part, bytes FROM usage"))
            kept[name] = len(list(reader.results(db, "A", 0, 1e10))), len(read(db, CompensationMeasure, DAY_S))
        assert any("measures" in part for part in booked) == (name == "all")
        assert sum(booked.values()) <= 0.83 * 0.5 * MB
    assert kept["plain"][0] > kept["all"][0] > 0 and (kept["plain"][1], kept["all"][1]) == (0, 5)


def test_a_row_that_cannot_be_read_counts_as_damage(tmp_path):
    write(tmp_path, events=[trend(T + 600)])
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as db, db:
        db.execute("UPDATE measures SET body = x'7801'")
    with pytest.raises(LostError, match="set aside"):
        write(tmp_path, events=[trend(T + 1200)])
