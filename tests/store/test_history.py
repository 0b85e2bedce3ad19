import sqlite3
from contextlib import closing

import numpy as np
import pytest

from shm_daemon.model.events import ForceResult, Series
from shm_daemon.store import reader
from shm_daemon.store.database import Database, open_for_reading
from shm_daemon.store.history import to_record
from shm_daemon.store.records import Changes

DAY = 20_000 * 86400
NAME = "S1'; DROP TABLE results; --"
MB = 1_000_000


def reading(name, t0, force_kn, quality="good"):
    force = np.array(force_kn, dtype=float)
    series = Series(t0, 0.5, force, np.full(len(force), 10.0), force / 4000)
    values = {"force_kn": 4000.0, "force_std_kn": 10.0, "frequency_hz": 1.0, "missing_fraction": 0.0}
    rest = {"model": None, "bending_stiffness_knm2": None, "outlier_fraction": 0.0, "warm": True, "iterations": 1}
    return to_record(
        ForceResult(
            cable=name, t=series.end, quality=quality, reasons=(), modes=(1, 2), series=series, **values, **rest
        )
    )


def steady(t0, count, names="AB"):
    return [reading(name, t0 + 30 * number, [4000] * 60) for number in range(count) for name in names]


@pytest.fixture
def store(tmp_path):
    with closing(Database(tmp_path)) as database:
        yield database


def test_rollups_keep_peaks_and_quality_and_count_a_replay_once(store, tmp_path):
    force = np.random.default_rng(1).normal(4000, 20, 14_400)
    force[[777, 9000]], force[100:200] = (5000, 3000), np.nan
    parts = [reading(NAME, DAY + n / 2, force[n : n + 25], "good" if n else "degraded") for n in range(0, 14_400, 25)]
    for some in (parts[:100], steady(DAY, 200), parts[50:]):
        store.write(Changes(forces=some), 100 * MB)
    with closing(open_for_reading(tmp_path)) as db:
        for step_s in (60, 3600, 86400):
            spans = force.reshape(-1, min(2 * step_s, len(force)))
            found = list(reader.rollups(db, NAME, step_s, DAY + 1, DAY + 7200))
            assert [each.start for each in found] == list(range(DAY, DAY + 7200, step_s))
            for key, reduce in (("min_kn", np.nanmin), ("mean_kn", np.nanmean), ("max_kn", np.nanmax)):
                assert [getattr(each, key) for each in found] == pytest.approx(reduce(spans, axis=1))
            assert (sum(each.known_s for each in found), sum(each.degraded_s for each in found)) == (7150, 12.5)
        found = list(reader.results(db, NAME, DAY + 25, DAY + 1000))
        assert [each.t - DAY for each in found] == np.arange(25, 1000, 12.5).tolist()
        series = np.concatenate([np.frombuffer(each.series_kn, "<f4") for each in found])
        np.testing.assert_allclose(series, force[25:1975], rtol=1e-6)
        assert not list(reader.results(db, "unknown", 0, 2e9))


def test_the_quota_takes_the_oldest_results_and_strays_and_leaves_the_rollups(store, tmp_path):
    store.write(Changes(forces=steady(4e9, 100)), MB)
    for hour in range(24):
        store.write(Changes(forces=steady(DAY + 3600 * hour, 120)), MB)
    with closing(open_for_reading(tmp_path)) as db:
        times = [each.t - DAY for each in reader.results(db, "A", 0, 1e10)]
        assert times[-1] == 86400 and 3600 < times[0] < 80_000 and set(np.diff(times)) == {30}
        assert len(list(reader.rollups(db, "A", 3600, DAY, DAY + 86400))) == 24
    store.close()
    assert store.path.stat().st_size < MB


def hours_kept(folder, start, hours):
    with closing(open_for_reading(folder)) as db:
        return [n for n in range(hours) if list(reader.results(db, "A", start + 3600 * n, start + 3600 * (n + 1)))]


def write_hours(store, start, hours):
    for hour in hours:
        store.write(Changes(forces=steady(start + 3600 * hour, 119)), 1.3 * MB)


@pytest.mark.parametrize(("wrong", "released"), [(0, 0), (DAY - 400 * 86400, 6), (0, 8), (4e9, 0)])
def test_a_wrong_clock_costs_a_full_store_only_its_oldest_rows(store, tmp_path, wrong, released):
    """The first ``released`` hours are as a release with no slots left them."""
    write_hours(store, DAY, range(released))
    if released:
        with closing(sqlite3.connect(store.path)) as db, db:
            db.execute("DELETE FROM usage WHERE part LIKE 'slot%'")
    write_hours(store, DAY, range(released, 8))
    before = hours_kept(tmp_path, DAY, 8)
    assert 4 < len(before) < 8
    write_hours(store, wrong, range(2))
    after = hours_kept(tmp_path, DAY, 8)
    assert len(after) >= len(before) - 3 and after == before[-len(after) :]
    assert released == 8 or hours_kept(tmp_path, wrong, 2) == [0, 1]
    write_hours(store, DAY, range(8, 16))
    assert hours_kept(tmp_path, wrong, 2) == []
    assert hours_kept(tmp_path, DAY, 16)[-4:] == [12, 13, 14, 15]


def test_a_store_that_is_full_of_the_future_makes_room_for_the_present(store, tmp_path):
    write_hours(store, 4e9, range(8))
    write_hours(store, DAY, [0, 3, 4])
    assert hours_kept(tmp_path, DAY, 5) == [0, 3, 4]


def test_a_lower_quota_shrinks_the_file(store):
    store.write(Changes(forces=steady(DAY, 4000)), 100 * MB)
    store.close()
    assert store.path.stat().st_size > 2 * MB
    store.write(Changes(forces=steady(DAY + 120_000, 1)), MB)
    store.close()
    assert store.path.stat().st_size <= MB


def test_a_reader_and_the_writer_do_not_wait_for_each_other(store, tmp_path):
    store.write(Changes(forces=steady(DAY, 10)), MB)
    with closing(open_for_reading(tmp_path)) as db:
        rows = reader.results(db, "A", 0, 2e9)
        next(rows)
        store.write(Changes(forces=steady(DAY + 300, 10)), MB)
        assert len(list(rows)) == 9
        assert len(list(reader.results(db, "A", 0, 2e9))) == 20
