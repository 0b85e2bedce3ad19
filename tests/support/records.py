"""Samples to put in files, and the way to read them back."""

import numpy as np

from shm_daemon.readers.files import open_record

COUNT = 300
SIGNALS = np.round(np.random.default_rng(0).normal(0, 0.2, (2, COUNT)), 4)
TIMES = np.arange(COUNT) / 50
EPOCH = 1_780_000_000  # 2026-05-28 20:26:40
G = 9.80665


def read(path, **options):
    record = open_record(path, **options)
    return record, np.hstack(list(record.chunks()))


def assert_reads(path, expected=SIGNALS, rate=50, **options):
    """The file holds ``expected`` at ``rate``. Returns its record."""
    record, samples = read(path, **options)
    np.testing.assert_allclose(record.rate_hz, rate, rtol=1e-6)
    np.testing.assert_allclose(samples, expected, atol=1e-6)
    np.testing.assert_allclose(record.duration_s * rate, samples.shape[1], atol=0.01)
    return record
