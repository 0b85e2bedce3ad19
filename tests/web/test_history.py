import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from shm_daemon.store.database import FILE_NAME, Database
from shm_daemon.store.records import Changes, ForceRecord
from shm_daemon.web import history
from tests.support.web import T, alert, reading

HOUR, DAY = 3600, 86400
# Two hours from a time that is on no roll-up's edge, with a peak and a dip of one value each, and a gap.
START = T + 5 * HOUR + 1234
END = START + 2 * HOUR
GAP = (START + 3000, START + 4200)


def results():
    force = np.full(4 * HOUR, 4000.0)
    force[[200, -50, -20]] = 5500, 5000, 3000
    force[6000:8400] = np.nan
    return [reading("A", START + n / 2, force[n : n + 10]) for n in range(0, len(force), 10) if np.isfinite(force[n])]


RESULTS = results()


def store(folder, readings, **changes):
    with closing(Database(folder)) as database:
        database.write(Changes(forces=readings, **changes), 1e9)
    return folder


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The last half minute, with its peak and dip, has not been written."""
    return store(tmp_path_factory.mktemp("store"), [*RESULTS[:-6], reading("B", START, [9000])])


def points(folder, seconds, end=END, kept=RESULTS[-20:]):
    return history.read(folder, history.View("A", seconds, end, kept))["points"]


@pytest.mark.parametrize("seconds", [60, HOUR, DAY, 7 * DAY, 31 * DAY, 366 * DAY])
def test_every_view_keeps_the_peaks_and_has_what_is_not_yet_written(folder, seconds):
    found = points(folder, seconds)
    assert (min(found["min_kn"]), max(found["max_kn"])) == (3000, 5500 if seconds > HOUR else 5000)
    assert len(found["start"]) <= history.POINTS + 1
    assert found["start"] == sorted(found["start"])


def test_what_is_both_stored_and_in_memory_counts_once(folder):
    (mean,) = points(folder, 366 * DAY, kept=RESULTS)["mean_kn"]
    assert mean == pytest.approx(4000 + 1500 / 12_000, abs=0.001)


@pytest.mark.parametrize("end", [START - 1, GAP[1] - 1])
def test_a_time_with_no_force_stays_empty_though_its_hour_and_day_have_one(folder, end):
    assert points(folder, 900, end)["start"] == []


def test_a_view_of_the_past_reaches_its_end_though_the_series_lags_its_result(tmp_path):
    late = replace(RESULTS[0], t=START + 99)
    assert points(store(tmp_path, [late]), 60, START + 5, [])["end"][-1] == START + 5


def test_coarser_rows_stand_in_for_those_that_retention_dropped(tmp_path):
    store(tmp_path, RESULTS)
    for dropped, width_s in (("results WHERE minute * 60", 60), ("rollups WHERE step_s = 60 AND start", HOUR)):
        with closing(sqlite3.connect(tmp_path / FILE_NAME)) as db, db:
            db.execute(f"DELETE FROM {dropped} < ?", (END - 1800,))
        found = points(tmp_path, 2 * HOUR)
        peak = found["max_kn"].index(5500)
        assert found["end"][peak] - found["start"][peak] == width_s
        assert found["end"][-1] - found["start"][-1] < 10


def test_after_a_restart_the_view_ends_where_the_cables_history_does(folder):
    assert history.read(folder, history.View("A", 600, None))["end"] == pytest.approx(END, abs=60)


def test_the_alerts_of_the_view_come_with_their_ends(tmp_path):
    past = [
        alert("A", since=since, state=state, t=since + 9) for since in (T, START) for state in ("firing", "resolved")
    ]
    view = history.View("A", 2 * HOUR, END, (), [alert("A", "no_data", since=END - 5)])
    found = history.read(store(tmp_path, [], alerts=[*past, alert("B", since=START)]), view)["alerts"]
    assert [(each["rule"], each["resolved"]) for each in found] == [("no_data", None), ("force_low", START + 9)]


def test_without_a_sound_store_it_gives_the_latest_and_says_what_is_missing(tmp_path):
    (tmp_path / FILE_NAME).write_text("not a database" * 100)
    for place, cause in ((None, "no state_dir"), (tmp_path, "cannot be read"), (tmp_path / "gone", "cannot be read")):
        answer = history.read(place, history.View("A", DAY, END, RESULTS[-20:]))
        assert cause in answer["note"] and max(answer["points"]["max_kn"]) == 5000


def test_memory_is_bounded_but_outlasts_a_write(monkeypatch):
    monkeypatch.setattr(history, "SITE_RESULTS", 4)
    kept = history.RecentResults()
    for second, result in enumerate(RESULTS[:200]):
        kept.add(result, second)
    assert kept.of("A", ForceRecord) == RESULTS[139:200]
