import numpy as np
import pytest
from scipy import signal

from shm_daemon.decomposition.first_guess import find_frequency, integrate

TIME = np.arange(1500) / 1500


def guess(signals):
    return find_frequency(signals, signals.var(axis=1))


@pytest.mark.parametrize(("frequency", "straight"), [(0.4 - 0.2 * TIME, True), (0.2 + 0.04 * np.sin(15 * TIME), False)])
def test_follows_a_path_with_no_more_segments_than_it_needs(frequency, straight):
    found = guess(np.cos(integrate(frequency)) + np.random.default_rng(0).normal(0, 1, (3, 1500)))
    assert found.significant
    assert (found.segments == 1) == straight
    assert np.median(np.abs(found.frequency / frequency - 1)) < 0.02


def test_finds_a_faint_tone_above_loud_slow_noise():
    noise = signal.lfilter([1], [1, -0.98], np.random.default_rng(0).normal(size=(1, 1500)))
    found = guess(noise + 0.4 * np.cos(2 * np.pi * 450 * TIME))
    assert found.significant
    np.testing.assert_allclose(found.frequency, 0.3, rtol=0.01)


def test_noise_is_seldom_significant():
    records = np.random.default_rng(0).normal(size=(100, 2, 128))
    assert sum(guess(record).significant for record in records) <= 2
