"""Real files from loggers. The expected values were read off their headers and first rows."""

import numpy as np
import pytest

from shm_daemon.readers.files import open_record

G = 9.80665
FILES = {
    "Sample_UFF58b_bin.uff": (1 / 1.52588e-5, (1, 79292), [-0.01475526]),
    "time-history-not-all-columns-filled.uff": (20000, (1, 13), [-3.81956]),
    "long_single_header_multi_ch.lvm": (1 / 0.000977, (3, 16384), [0.05253 * G, 0.234571, 0.24444]),
    "multi_time_column.lvm": (51200, (2, 3), [-0.035229, 0.532608 * G]),
    "short.lvm": (25600, (2, 10), [0.914018, 1.204792]),
    "with_empty_fields.lvm": (1000, (3, 7), [-0.011923, 7.254639, -0.011923]),
    "raw1.tdms": (50000, (7, 2000), [-0.18402661, 1.03030488]),
    "raw_timestamps.tdms": (1000, (1, 128), [0.0]),
}


@pytest.mark.parametrize("name", FILES)
def test_a_real_file_is_read(records, name):
    rate_hz, shape, first = FILES[name]
    record = open_record(records / "loggers" / name)
    samples = np.hstack(list(record.chunks()))
    assert record.rate_hz == pytest.approx(rate_hz, rel=1e-6)
    assert samples.shape == shape
    assert record.duration_s == pytest.approx(shape[1] / rate_hz, rel=1e-6)
    assert np.isfinite(samples).all()
    assert samples[: len(first), 0] == pytest.approx(first, abs=1e-7)


def test_no_file_is_passed_over(records):
    assert {path.name for path in (records / "loggers").iterdir() if path.stem != "LICENSE"} == set(FILES)
