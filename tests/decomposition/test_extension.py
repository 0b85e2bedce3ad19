import numpy as np
import pytest

from shm_daemon.decomposition.extension import extend, find_flat_runs, find_impulses

INDEX = np.arange(1024)
WHOLE = np.array([np.cos(2 * np.pi * 101 * INDEX / 1024 + k) + 0.5 * np.cos(np.pi * INDEX / 2 - k) for k in range(4)])
RECORD = WHOLE[:, :512]
SAMPLES = np.arange(1000)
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


def impulses(signal):
    return np.flatnonzero(find_impulses(signal[None], np.ones((1, 1000), dtype=bool), np.ones((1, 1))))


def test_finds_impulses_among_oscillations():
    signal = np.cos(0.7 * SAMPLES)
    signal[[100, 500, 501]] = [3.8, -3.8, 1e9]
    np.testing.assert_array_equal(impulses(signal), [100, 500, 501])


def test_a_burst_of_vibration_is_no_impulse():
    burst = 20 * np.cos(0.7 * SAMPLES) * ((SAMPLES > 400) & (SAMPLES < 500))
    assert impulses(burst + np.random.default_rng(0).normal(0, 0.1, 1000)).size == 0


def test_a_held_value_is_a_loss_but_silence_and_coarse_steps_are_not():
    held, silent, coarse = (
        np.cos(0.7 * SAMPLES),
        np.cos(0.7 * SAMPLES) * (SAMPLES > 300),
        np.round(3 * np.cos(0.1 * SAMPLES)),
    )
    held[200:220] = held[200]
    flags = find_flat_runs(np.array([held, silent, coarse]))
    np.testing.assert_array_equal(np.flatnonzero(flags), np.arange(200, 220))
