import numpy as np
import pytest
from scipy.signal import lfilter

from shm_daemon.decomposition.narrowband import Lines, share_phase

POINTS = 400
SENSITIVITY = 2.0 * np.arange(1, 9)
TRUTH = 0.01 * np.exp(-0.5 * ((np.arange(POINTS - 1) - 200) / 15) ** 2)


def lines(gains=1.0, offsets=0.0, seed=0):
    random = np.random.default_rng(seed)
    drive, noise = (random.normal(size=(2, 8, POINTS)) + 1j * random.normal(size=(2, 8, POINTS))) / np.sqrt(2)
    decay = 0.002 * SENSITIVITY
    drive[:, 1:] *= np.sqrt(1 - np.exp(-2 * decay))[:, None]
    moving = np.array([lfilter([1], [1, -np.exp(-rate)], row) for rate, row in zip(decay, drive, strict=True)])
    steps = SENSITIVITY[:, None] * (TRUTH + np.reshape(offsets, (-1, 1)))
    envelopes = moving * np.exp(1j * np.cumsum(np.pad(steps, ((0, 0), (1, 0))), axis=1)) + 0.1 * noise
    gains = np.broadcast_to(gains, 8)[:, None]
    precision = np.broadcast_to(100 / gains**2, envelopes.shape)
    return Lines(
        gains * envelopes, precision, gains[:, 0] ** 2, decay, SENSITIVITY, np.reshape(offsets, -1) == np.zeros(8)
    )


def solve(given):
    return share_phase(given, np.zeros(POINTS - 1), None, continuation=True)


def test_the_shared_frequency_is_found_within_its_error_bar():
    results = [solve(lines(seed=seed)) for seed in range(10)]
    misses = np.array([(each.log_frequency - TRUTH) / np.sqrt(each.smoother.variance()) for each in results])
    assert 0.88 < np.mean(np.abs(misses) < 2) < 0.995
    assert np.std([each.log_frequency - TRUTH for each in results]) < 0.001


def test_a_loud_line_has_no_more_weight_than_a_quiet_one():
    np.testing.assert_allclose(
        solve(lines(gains=[1, 1, 1000, 1, 1, 1, 1, 0.01])).log_frequency, solve(lines()).log_frequency, atol=1e-6
    )


def test_a_line_that_is_not_trusted_is_measured_and_has_no_weight():
    result = solve(lines(offsets=[0, 0, 0, 0, 0, 0.01, 0, 0]))
    assert result.offset[5] == pytest.approx(0.01, abs=0.003)
    assert abs(np.mean(result.log_frequency - TRUTH)) < 5e-4
