import numpy as np
import pytest

from shm_daemon.analysis.pipeline import cable_events
from shm_daemon.analysis.rows import ForceRow, ForceRows
from shm_daemon.config.members import CableConfig
from shm_daemon.readers.files import Record
from tests.support.scripted import T0, ScriptedTracker

CABLE = CableConfig(id="S1", length_m=120, mass_kg_per_m=60, sensors=[{"id": "unused", "rate_hz": 7}])


def rows_of(samples, tracker):
    chunks = np.array_split(samples, 7, axis=1)
    record = Record("test", ("a", "a"), 10.0, None, samples.shape[1] / 10, lambda: iter(chunks))
    maker = ForceRows()
    rows = [row for item in cable_events(record, CABLE, tracker) for row in maker.add(item)]
    return [*rows, *maker.finish()]


@pytest.mark.parametrize(
    ("seconds", "lost"),
    [(3, (0, 0)), (200, (0, 0)), (400, (0, 150)), (400, (250, 400)), (1600, (100, 1500)), (100, (0, 100))],
)
def test_rows_cover_the_record_whatever_is_lost(seconds, lost):
    samples = np.random.default_rng(0).normal(size=(2, 10 * seconds))
    samples[:, 10 * lost[0] : 10 * lost[1]] = np.nan
    tracker = ScriptedTracker(force=lambda t: np.where((lost[0] < t + T0) & (t + T0 < lost[1]), np.nan, 4000 + t + T0))
    tracker.quality = lambda _: "good" if np.isfinite(tracker.windows[-1].blocks[0].samples).any() else "none"
    rows = rows_of(samples, tracker)
    times = np.array([row.t for row in rows])
    assert times[0] == 0
    assert seconds - 0.51 <= times[-1] < seconds
    assert np.all((np.diff(times) > 0) & (np.diff(times) < 0.51))
    for row in rows:
        if lost[0] + 1 < row.t < lost[1] - 1:
            assert row.quality == "none"
        elif not lost[0] - 1 < row.t < lost[1] + 1:
            assert row.force_kn == pytest.approx(4000 + row.t)


def test_a_row_as_csv():
    assert ForceRow(86400.002, 0.5, "good", (), 4012.25, 11.0, 1.0775).as_csv() == "86400.002,4012.25,11,1.0775,good,\n"
    assert ForceRow(0.1 + 0.2, 0.5, "none", ("gap", "stale")).as_csv() == "0.3,,,,none,gap stale\n"
