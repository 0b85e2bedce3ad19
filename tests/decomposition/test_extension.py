import numpy as np
import pytest

from shm_daemon.decomposition.extension import extend

INDEX = np.arange(1024)
WHOLE = np.array([np.cos(2 * np.pi * 101 * INDEX / 1024 + k) + 0.5 * np.cos(np.pi * INDEX / 2 - k) for k in range(4)])
RECORD = WHOLE[:, :512]
OBSERVED = np.ones(RECORD.shape, dtype=bool)


def test_continues_tones_past_the_end_and_through_a_gap():
    observed = OBSERVED.copy()
    observed[:, 200:260] = False
    extension = extend(np.where(observed, RECORD, np.nan), observed, 1024, robust=False, iterations=60)
    np.testing.assert_allclose(extension.completed, WHOLE, atol=0.02)
    np.testing.assert_array_equal(extension.completed[:, :200], RECORD[:, :200])
    assert not extension.outliers.any()


def test_separates_impulses_from_tones_and_noise():
    rng = np.random.default_rng(0)
    impulses = (rng.random(RECORD.shape) < 0.02) * rng.choice([-6, 6], RECORD.shape)
    extension = extend(RECORD + impulses + rng.normal(0, 0.05, RECORD.shape), OBSERVED, 1024)
    np.testing.assert_array_equal(extension.outliers != 0, impulses != 0)
    assert np.std(extension.completed[:, :512] - RECORD) < 0.1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_scales_with_its_input_and_keeps_its_precision(dtype):
    small, large = (extend((scale * RECORD).astype(dtype), OBSERVED, 1024).completed for scale in (1, 1024))
    assert small.dtype == dtype
    np.testing.assert_allclose(large / 1024, small, atol=1e-4)


def test_silence_stays_silent():
    np.testing.assert_array_equal(extend(0 * RECORD, OBSERVED, 1024).completed, 0 * WHOLE)
