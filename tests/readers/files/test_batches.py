"""Files from a logger that pauses after each batch of rows."""

import numpy as np
import pytest

from shm_daemon.readers.files import open_record
from tests.support.cables import track_once
from tests.support.nodes import FORCE_KN, sampled, stay, true_times


@pytest.mark.parametrize(("size", "pause_s", "lost"), [(50, 0.06, []), (50, 0.03, [40, 41, 42, 43]), (50, 0.0, [])])
def test_a_pause_after_each_batch_is_bridged(tmp_path, size, pause_s, lost):
    config, times = stay(100), np.delete(true_times(40, 100, size, pause_s), lost, axis=0)
    rows = np.column_stack([np.repeat(times[:, 0], size), sampled(config, times).ravel()])[7:]
    np.savetxt(tmp_path / "a.csv", rows, "%.5f", ",", header="time_s,acc", comments="")
    record = open_record(tmp_path / "a.csv")
    assert record.rate_hz == pytest.approx(100, rel=0.005)
    assert any("pauses between" in note for note in record.notes) == (pause_s > 0)
    track = track_once(np.hstack(list(record.chunks())), config.cables[0].properties, record.rate_hz)
    assert np.nanmedian(track.force_kn) == pytest.approx(FORCE_KN, rel=0.005)


def test_rows_with_their_true_times_keep_them_through_varying_pauses(tmp_path):
    config, times = stay(100), true_times(40, 100, 50, (0.005, 0.06))
    rows = np.column_stack([times.ravel(), sampled(config, times).ravel()])
    np.savetxt(tmp_path / "a.csv", rows, "%.5f", ",", header="time_s,acc", comments="")
    record = open_record(tmp_path / "a.csv")
    force_kn = track_once(np.hstack(list(record.chunks())), config.cables[0].properties, record.rate_hz).force_kn
    assert np.quantile(force_kn, [0.05, 0.95]) == pytest.approx(2 * [FORCE_KN], rel=0.003)
