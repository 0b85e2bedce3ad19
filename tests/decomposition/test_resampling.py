import numpy as np
import pytest

from shm_daemon.decomposition.resampling import Spline

POSITIONS = np.random.default_rng(0).uniform(100, 400, 300)


@pytest.mark.parametrize(("frequency", "tolerance"), [(0.03, 1e-5), (0.2, 1e-3), (0.45, 1e-2), (0.5, 2e-2)])
def test_reads_a_periodic_tone_between_samples_and_beyond_the_period(frequency, tolerance):
    spline = Spline(np.cos(2 * np.pi * frequency * np.arange(100)), periodic=True)
    np.testing.assert_allclose(spline(POSITIONS), np.cos(2 * np.pi * frequency * POSITIONS), atol=tolerance)


def test_keeps_only_the_band_asked_for():
    index = np.arange(501)
    signals = np.outer([1, -2], np.cos(0.2 * index) + np.cos(2.0 * index))
    expected = np.outer([1, -2], np.cos(0.2 * POSITIONS))
    np.testing.assert_allclose(Spline(signals, band=0.15)(POSITIONS), expected, atol=0.01)
