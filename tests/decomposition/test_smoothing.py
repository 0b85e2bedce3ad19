import numpy as np
import pytest

from shm_daemon.decomposition.smoothing import SLOPE_DECAY, Noise, Smoother, likeliest_bandwidth

STEPS = np.arange(176)


def white(count, variance=1.0):
    return Noise(np.full(count, variance), np.full(count + 1, 1e-9))


def test_banded_solves_agree_with_the_dense_posterior():
    random = np.random.default_rng(0)
    noise = Noise(random.uniform(0.5, 2, 176), random.uniform(0.5, 2, 177))
    relative, observed, bandwidth = random.uniform(0.3, 3, 174), random.normal(size=176), 0.3
    difference, memory = np.diff(np.eye(177), axis=0), np.exp(-SLOPE_DECAY * bandwidth)
    covariance = np.diag(noise.diffusion) + difference * noise.jitter @ difference.T
    slope = np.diff(np.eye(176), axis=0)
    whitener = slope[1:] - memory * slope[:-1]
    wave = np.exp(1j * bandwidth)
    level = abs((wave - 1) * (wave - memory)) ** 2 * (noise.typical[0] + abs(wave - 1) ** 2 * noise.typical[1])
    posterior = np.linalg.inv(np.linalg.inv(covariance) + whitener.T / (level * relative) @ whitener)

    smoother = Smoother(noise, bandwidth, relative)
    np.testing.assert_allclose(smoother.smooth(observed), posterior @ np.linalg.solve(covariance, observed), atol=1e-9)
    np.testing.assert_allclose(smoother.variance()[[0, 86, -6, -1]], np.diag(posterior)[[0, 86, -6, -1]], rtol=1e-6)
    np.testing.assert_allclose(smoother.variance()[12:-6], np.diag(posterior)[12:-6], rtol=0.35)


def test_the_bandwidth_is_narrow_for_a_steady_curve_and_wide_for_a_lively_one():
    noise = np.random.default_rng(1).normal(size=176)
    lively = 5 * np.sin(STEPS / 4) + noise
    assert likeliest_bandwidth(noise, white(176)) < 0.05
    assert likeliest_bandwidth(lively, white(176)) > 0.3
    assert likeliest_bandwidth(lively, white(176), near=0.1) == likeliest_bandwidth(lively, white(176))


def test_local_roughness_keeps_a_step_sharp_and_the_rest_quiet():
    truth = np.where(STEPS < 88, 0.0, 10.0)
    observed = truth + np.random.default_rng(2).normal(size=176)
    bandwidth = likeliest_bandwidth(observed, white(176))
    plain = adapted = Smoother(white(176), bandwidth)
    for _ in range(3):
        adapted = Smoother(white(176), bandwidth, adapted.local_roughness(observed))
    assert np.std(adapted.smooth(observed) - truth) < 0.9 * np.std(plain.smooth(observed) - truth)


def test_the_variance_of_a_long_curve_is_level_inside():
    variance = Smoother(white(5000), 0.2).variance()
    assert variance[100:-100] == pytest.approx(variance[2500], rel=1e-3)
    assert variance[-1] > 2 * variance[2500]
