import numpy as np

from shm_daemon.decomposition.outliers import find_flat_runs, find_impulses

INDEX = np.arange(1000)


def impulses(signal):
    return np.flatnonzero(find_impulses(signal[None], np.ones((1, 1000), dtype=bool), np.ones((1, 1))))


def test_finds_impulses_among_oscillations():
    signal = np.cos(0.7 * INDEX)
    signal[[100, 500, 501]] = [3.8, -3.8, 1e9]
    np.testing.assert_array_equal(impulses(signal), [100, 500, 501])


def test_a_burst_of_vibration_is_no_impulse():
    burst = 20 * np.cos(0.7 * INDEX) * ((INDEX > 400) & (INDEX < 500))
    assert impulses(burst + np.random.default_rng(0).normal(0, 0.1, 1000)).size == 0


def test_a_held_value_is_a_loss_but_silence_and_coarse_steps_are_not():
    held, silent, coarse = np.cos(0.7 * INDEX), np.cos(0.7 * INDEX) * (INDEX > 300), np.round(3 * np.cos(0.1 * INDEX))
    held[200:220] = held[200]
    flags = find_flat_runs(np.array([held, silent, coarse]))
    np.testing.assert_array_equal(np.flatnonzero(flags), np.arange(200, 220))
