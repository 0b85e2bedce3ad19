import os

import numpy as np
import pytest

from shm_daemon.model.blocks import Block
from shm_daemon.model.events import Capture
from shm_daemon.readers.files import open_record
from shm_daemon.store.captures import CaptureFile, render, save

T0 = 1_780_000_000.25
SAMPLES = np.random.default_rng(1).normal(size=(2, 3000))


def capture(*blocks, cable="S1"):
    return Capture(cable, "force_low", "0123456789", T0, blocks)


@pytest.mark.parametrize("names", [("a", "b"), ("=1+1", 'x,"y";z'), ("time", "-1"), ("7", "8"), ("斜拉索 [g]", "id")])
def test_the_samples_read_back_exactly_whatever_the_names(tmp_path, names):
    first = SAMPLES[0].copy()
    first[10:20] = np.nan
    blocks = Block(names[0], T0, 50.01, first), Block(names[1], T0 + 2 / 50.01, 50.01, SAMPLES[1, 2:])
    (file,) = render(capture(*blocks, cable="..\\" + "索" * 120))
    path = save(tmp_path, file, 1e6)
    assert path.parent == tmp_path and "\\" not in path.name
    assert all(cell[0] not in '=+-@"' for cell in path.read_text().splitlines()[0].split(","))
    record = open_record(path, None, None)
    assert (record.start, record.rate_hz) == pytest.approx((T0, 50.01), abs=1e-4)
    expected = [first, [np.nan, np.nan, *SAMPLES[1, 2:]]]
    np.testing.assert_array_equal(np.concatenate(list(record.chunks()), axis=1), expected)


def test_sensors_with_different_rates_get_a_file_each(tmp_path):
    files = render(capture(Block("a", T0, 50, SAMPLES[0]), Block("b", T0, 100, SAMPLES[1])))
    assert [open_record(save(tmp_path, file, 1e6), None, None).rate_hz for file in files] == pytest.approx([50, 100])
    assert len(list(tmp_path.iterdir())) == 2


def test_the_quota_takes_the_oldest_captures_and_nothing_else(tmp_path):
    (tmp_path / "notes.csv").write_bytes(bytes(5000))
    for number in range(5):
        path = save(tmp_path, CaptureFile(f"2026010{9 - number}T000000Z_S1.csv", bytes(400)), 1000)
        os.utime(path, (number, number))
    with pytest.raises(ValueError, match="captures_mb"):
        save(tmp_path, CaptureFile("20260110T000000Z_S1.csv", bytes(1001)), 1000)
    assert sorted(path.name[:9] for path in tmp_path.iterdir()) == ["20260105T", "20260106T", "notes.csv"]


def test_the_newest_captures_stay_after_the_clock_of_the_host_has_gone_back(tmp_path):
    os.utime(save(tmp_path, CaptureFile("20260109T000000Z_S1.csv", bytes(400)), 1000), (4e9, 4e9))
    for day in (8, 7):
        save(tmp_path, CaptureFile(f"2026010{day}T000000Z_S1.csv", bytes(400)), 1000)
    assert sorted(path.name[:9] for path in tmp_path.iterdir()) == ["20260107T", "20260108T"]
