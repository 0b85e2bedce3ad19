from functools import partial

import numpy as np
import pytest

from shm_daemon.decomposition import gauss_newton
from shm_daemon.decomposition.envelopes import demodulate, fourier_envelopes
from shm_daemon.decomposition.gauss_newton import fit_component, monotone_share
from tests.decomposition.direct import direct_envelopes

TIME = np.arange(400) / 400
MIDDLE = slice(40, -40)
CASES = pytest.mark.parametrize(("periodic", "gap"), [(True, 0), (False, 0), (True, 15), (False, 15)])


def record(periodic, gap):
    """Return two channels, where they are observed, and their true phase and complex envelopes."""
    phase = 2 * np.pi * (40 * TIME + (0 if periodic else 4.3 * TIME**2)) + np.sin(2 * np.pi * TIME)
    envelopes = np.outer([1, 0.5j], 1 + 0.3 * np.cos(2 * np.pi * (1 if periodic else 1.3) * TIME))
    observed = np.ones(envelopes.shape, dtype=bool)
    observed[0, 150 : 150 + gap] = False
    return (envelopes * np.exp(1j * phase)).real, observed, phase, envelopes


@CASES
def test_fast_envelopes_match_direct_least_squares(periodic, gap):
    signals, observed, phase, truth = record(periodic, gap)
    view = demodulate(signals, observed, phase, periodic)
    turns = (phase - phase[0]) / (2 * np.pi)
    direct = direct_envelopes(signals, observed, phase, view)(4, turns)
    fast = fourier_envelopes(phase, view)(4, turns)
    np.testing.assert_allclose(direct, truth, atol=1e-3)
    np.testing.assert_allclose(fast[:, MIDDLE], direct[:, MIDDLE], atol=5e-3)
    np.testing.assert_allclose(fast, direct, atol=3e-2)


@CASES
def test_the_fast_iteration_ends_where_the_direct_one_does(periodic, gap, monkeypatch):
    signals, observed, phase, _ = record(periodic, gap)
    noisy = (signals + np.random.default_rng(0).normal(0, 0.02, signals.shape)) * observed
    guess = phase + 1.5 * np.sin(np.pi * TIME) ** 2
    fast = fit_component(noisy, observed, guess, periodic=periodic)
    monkeypatch.setattr(gauss_newton, "fourier_envelopes", partial(direct_envelopes, noisy, observed))
    direct = fit_component(noisy, observed, guess, periodic=periodic)
    np.testing.assert_allclose(np.diff(direct.phase)[MIDDLE], np.diff(phase)[MIDDLE], rtol=3e-3)
    np.testing.assert_allclose(np.diff(fast.phase)[MIDDLE], np.diff(direct.phase)[MIDDLE], rtol=3e-3)
    np.testing.assert_allclose(fast.signals[:, MIDDLE], direct.signals[:, MIDDLE], atol=0.03)


def test_a_warm_start_needs_no_continuation():
    signals, observed, phase, _ = record(False, 0)
    fit = fit_component(signals, observed, phase + 0.5 * np.sin(9 * TIME), continuation=False)
    np.testing.assert_allclose(np.diff(fit.phase), np.diff(phase), rtol=2e-3)


def test_smoothness_follows_the_data():
    signals, observed, phase, _ = record(False, 0)
    noise = np.random.default_rng(0).normal(size=signals.shape)
    clean, noisy = (fit_component(signals + sigma * noise, observed, phase) for sigma in (0.001, 1))
    assert clean.size > noisy.size
    assert clean.band > noisy.band


@pytest.mark.parametrize(("rate", "change", "share"), [(1, -0.2, 1), (1, -2, 0.25), (np.pi - 0.2, 1, 0.1)])
def test_a_step_keeps_the_frequency_between_zero_and_nyquist(rate, change, share):
    assert monotone_share(rate * np.arange(5.0), change * np.arange(5.0)) == pytest.approx(share)
