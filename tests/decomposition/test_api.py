import doctest
import re
import subprocess
import sys

import numpy as np
import pytest
from scipy import signal

import shm_daemon
from benchmarks.chirp_in_noise import frequency_error, make_signals
from shm_daemon import decompose
from shm_daemon.decomposition import api, gauss_newton
from shm_daemon.decomposition.api import check_signals

FS = 100.0
TIME = np.arange(801) / FS
TONE = np.cos(np.arange(100.0))
SWELL = 1 + 0.5 * np.cos(2 * np.pi * 0.3 * TIME)


def wave(frequency, shift=0.0):
    frequency = np.broadcast_to(frequency, TIME.shape)
    return np.cos(2 * np.pi * (np.cumsum(frequency) - (frequency + frequency[0]) / 2) / FS + shift)


def noise(channels, sigma, seed=0):
    return np.random.default_rng(seed).normal(0, sigma, (channels, len(TIME)))


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(np.broadcast_to(truth, found.shape))


def total(result):
    return sum(component.signals for component in result.components) + result.outliers + result.residual


def test_ten_noisy_signals_give_the_chirp_that_none_gives_alone():
    records = [make_signals(seed)[1:] for seed in range(1000, 1009)]
    together = np.median([frequency_error(signals, truth, 1) for signals, truth in records])
    unprompted = np.median([frequency_error(signals, truth, None) for signals, truth in records])
    alone = np.median([frequency_error(signals[0], truth, 1) for signals, truth in records])
    assert max(together, unprompted) < 0.02
    assert alone > 5 * together


@pytest.mark.parametrize(
    "frequency",
    [40 - 4 * TIME, 5 * 1.25**TIME, 20 + 4 * np.sin(2 * np.pi * 0.2 * TIME)],
    ids=["down", "exponential", "sinusoidal"],
)
def test_finds_any_smooth_frequency_in_channels_of_differing_phase_and_sign(frequency):
    clean = np.array([sign * wave(frequency, shift) for sign in (1, -1) for shift in (0, 1, 2)])
    (component,) = decompose(SWELL * clean + noise(6, 1.5), FS).components
    assert error(component.frequency, frequency) < 0.02
    assert np.all(np.diff(component.phase) > 0)


@pytest.mark.parametrize("frequency", [1.27, 13.37, 48.6])
def test_a_clean_tone_is_flat(frequency):
    (component,) = decompose(3 * wave(frequency, 1), FS).components
    np.testing.assert_allclose(component.frequency, frequency, rtol=1e-4)
    np.testing.assert_allclose(component.envelopes, 3, rtol=1e-2)
    np.testing.assert_allclose(np.cos(component.phase), wave(frequency, 1), atol=1e-2)


@pytest.mark.parametrize(("first", "second", "amplitude"), [(13.37, 17.4, 0.9), (2.9, 2.23, 0.5), (7.1, 31.3, 0.01)])
def test_two_clean_tones_are_flat_and_the_stronger_comes_first(first, second, amplitude):
    strong, weak = decompose(wave(first) + amplitude * wave(second, 2), FS).components
    np.testing.assert_allclose(strong.frequency, first, rtol=1e-4)
    np.testing.assert_allclose(weak.frequency, second, rtol=1e-4)


def test_a_neighbour_that_was_not_asked_for_stays_in_the_residual():
    result = decompose(wave(13.37) + 0.8 * wave(17.4), FS, 1)
    (component,) = result.components
    np.testing.assert_allclose(component.frequency, 13.37, rtol=1e-4)
    assert error(result.residual[0], 0.8 * wave(17.4)) < 1e-3


@pytest.mark.parametrize("tone", [12.0, 23.0], ids=["beside", "crossing"])
def test_a_chirp_does_not_swap_with_a_tone(tone):
    chirp = 15 + 2 * TIME
    steady, rising = decompose(wave(tone) + 0.7 * wave(chirp) + noise(1, 0.1), FS).components
    np.testing.assert_allclose(steady.frequency, tone, rtol=2e-3)
    np.testing.assert_allclose(rising.frequency, chirp, rtol=2e-3)


@pytest.mark.parametrize("envelope", [SWELL, 3 * np.exp(-TIME / 2)], ids=["swelling", "decaying"])
def test_amplitude_modulation_goes_to_the_envelope(envelope):
    result = decompose(envelope * wave(20.3) + noise(1, 0.02), FS)
    (component,) = result.components
    np.testing.assert_allclose(component.frequency, 20.3, rtol=1e-3)
    assert error(component.envelopes[0], envelope) < 0.03
    assert not result.outliers.any()


@pytest.mark.parametrize(
    "colour",
    [
        lambda white: white,
        lambda white: white.cumsum(axis=1),
        lambda white: signal.lfilter(*signal.butter(6, 0.3), white),
        lambda white: white[0] + 0.2 * white,
    ],
    ids=["white", "red", "filtered", "shared"],
)
def test_noise_has_no_component(colour):
    signals = colour(noise(4, 1))
    result = decompose(signals, FS)
    assert result.components == ()
    np.testing.assert_allclose(total(result), signals, atol=1e-12)


def test_returns_as_many_components_as_asked_for():
    assert len(decompose(noise(2, 1)[:, :200], FS, 2).components) == 2


def test_impulses_are_reported_and_ordinary_noise_is_not():
    rng = np.random.default_rng(3)
    clean = np.array([SWELL * wave(11.3, shift) for shift in range(4)])
    hit = rng.random(clean.shape) < 0.1
    impulses = hit * rng.choice([-1, 1], clean.shape) * rng.uniform(0.5, 8, clean.shape)
    signals = clean + impulses + noise(4, 0.05)
    result = decompose(signals, FS)
    (component,) = result.components
    assert error(component.signals, clean) < 0.02
    np.testing.assert_array_equal(result.outliers != 0, hit)
    assert error(result.outliers, impulses) < 0.02
    np.testing.assert_allclose(total(result), signals, atol=1e-12)
    assert not decompose(signals, FS, 1, robust=False).outliers.any()


@pytest.mark.parametrize("run", [10, 30])
def test_lost_runs_are_bridged(run):
    clean = np.array([SWELL * wave(11.3 + 0.1 * TIME, shift) for shift in range(2)])
    lost = (np.arange(len(TIME)) + np.array([[40], [55]])) % 100 < run
    signals = np.where(lost, np.nan, clean + noise(2, 0.05))
    result = decompose(signals, FS)
    (component,) = result.components
    assert error(component.signals[lost], clean[lost]) < 0.04
    np.testing.assert_allclose(total(result)[~lost], signals[~lost], atol=1e-12)
    assert not result.residual[lost].any()
    assert not result.outliers.any()


def test_a_loss_hidden_as_zeros_is_an_outlier():
    lost = np.arange(len(TIME)) % 100 >= 90
    result = decompose(np.where(lost, 0, 9.8 + wave(11.3)), FS)
    assert error(result.components[0].signals[0], wave(11.3)) < 1e-3
    np.testing.assert_array_equal(result.outliers[0] != 0, lost)


def test_a_periodic_record_is_right_up_to_its_ends():
    frequency = 20 + 3 * np.sin(2 * np.pi * TIME / 4)
    envelope = 1 + 0.4 * np.sin(2 * np.pi * TIME / 8)
    (component,) = decompose((envelope * wave(frequency))[:-1], FS, periodic=True).components
    np.testing.assert_allclose(component.frequency, frequency[:-1], rtol=1e-3)
    np.testing.assert_allclose(component.envelopes[0], envelope[:-1], rtol=2e-3)


@pytest.mark.parametrize(
    ("initial", "count", "expected"),
    [
        (10.5, 1, [10]),
        (np.full(len(TIME), 9.7), None, [10, 25]),
        ([10, np.full(len(TIME), 24.0)], 2, [10, 25]),
    ],
    ids=["number", "array", "one each"],
)
def test_initial_frequencies_choose_the_components_and_their_order(initial, count, expected):
    result = decompose(0.2 * wave(10) + wave(25) + noise(1, 0.05), FS, count, initial_frequency=initial)
    np.testing.assert_allclose([component.frequency.mean() for component in result.components], expected, rtol=1e-3)


def test_a_number_is_enough_to_start_a_chirp():
    (component,) = decompose(wave(10 + 3 * TIME) + noise(1, 0.2), FS, 1, initial_frequency=22).components
    assert error(component.frequency, 10 + 3 * TIME) < 1e-3


def test_is_repeatable_at_any_scale_and_offset_and_leaves_its_input_alone():
    signals = SWELL * wave(10 + TIME) + noise(2, 0.3)
    signals[0, 100:120] = np.nan
    signals.flags.writeable = False
    scales = np.array([[1e-9], [4e12]])
    first, again, scaled = (decompose(each, FS).components[0] for each in (signals, signals, (signals + 50) * scales))
    np.testing.assert_array_equal(again.signals, first.signals)
    np.testing.assert_allclose(scaled.frequency, first.frequency, rtol=1e-7)
    np.testing.assert_allclose(scaled.envelopes, first.envelopes * scales, rtol=1e-6)


def test_useless_channels_do_not_outvote_a_good_one():
    frequency = 12 + np.sin(TIME)
    dead = np.outer([np.nan, 7.0], np.ones(len(TIME)))
    signals = np.vstack([wave(frequency) + noise(1, 0.2, seed=1), noise(6, 1e6), dead])
    result = decompose(signals, FS)
    (component,) = result.components
    assert error(component.frequency, frequency) < 3e-3
    assert not component.signals[-2:].any()
    np.testing.assert_array_equal(result.residual[-2:, 0], [0, 7])


def test_constant_signals_have_no_component():
    result = decompose(np.ones((2, 100)), FS)
    assert result.components == ()
    np.testing.assert_array_equal(result.residual, 1)


@pytest.mark.parametrize("convert", [list, lambda values: values.astype(np.int16), np.ma.masked_array])
def test_takes_lists_integers_and_masked_arrays(convert):
    result = decompose(convert(np.round(30000 * wave(13.37)[:257])), FS, 1)
    assert result.residual.shape == result.components[0].envelopes.shape == (1, 257)
    np.testing.assert_allclose(result.components[0].frequency, 13.37, rtol=1e-4)


@pytest.mark.parametrize("module", [api, gauss_newton])
def test_docstring_examples(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted
    assert not outcome.failed


def test_the_package_loads_numpy_only_on_demand():
    script = "import shm_daemon, sys; sys.exit('numpy' in sys.modules or 'scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
    assert isinstance(decompose(np.ones(40), FS), shm_daemon.Decomposition)
    assert "Component" in dir(shm_daemon)
    assert not hasattr(shm_daemon, "compose")


@pytest.mark.parametrize(
    ("name", "value", "quoted"),
    [
        ("signals", np.append(TONE, -np.inf), "-inf at sample 100 of channel 0"),
        ("signals", TONE + 0j, "complex128"),
        ("signals", "record.csv", "'record.csv'"),
        ("signals", None, "None"),
        ("signals", [[1, 2], [3]], "[[1, 2], [3]]"),
        ("signals", [], "(0,)"),
        ("signals", TONE[:31], "got 31"),
        ("signals", np.ones((100, 3)), "(100, 3); pass its transpose"),
        ("signals", np.ones((2, 2, 50)), "(2, 2, 50)"),
        ("signals", TONE * np.nan, "not NaN, got 0"),
        ("signals", np.ones(100), "no channel that varies"),
        ("fs", 0, "got 0"),
        ("fs", np.inf, "got inf"),
        ("fs", np.nan, "got nan"),
        ("fs", "50", "got '50'"),
        ("fs", True, "got True"),
        ("components", 0, "got 0"),
        ("components", 1.5, "got 1.5"),
        ("components", True, "got True"),
        ("components", 26, "got 26"),
        ("initial_frequency", 25, "25 Hz, got 25"),
        ("initial_frequency", -1, "got -1"),
        ("initial_frequency", np.nan, "got nan"),
        ("initial_frequency", 0.1, "got 0.1"),
        ("initial_frequency", [5, 9], "got 2"),
        ("initial_frequency", [], "got 0"),
        ("initial_frequency", np.full(99, 5.0), "got 99"),
        ("initial_frequency", [np.full(99, 5.0)], "got (99,)"),
        ("initial_frequency", "low", "'low'"),
        ("periodic", "yes", "got 'yes'"),
        ("robust", None, "got None"),
    ],
)
def test_an_error_names_the_argument_and_quotes_the_value(name, value, quoted):
    with pytest.raises(ValueError, match=f"(?s)^{name} .*{re.escape(quoted)}"):
        decompose(**{"signals": TONE, "fs": 50, "components": 1, name: value})


def test_a_masked_sample_is_lost():
    np.testing.assert_array_equal(np.isnan(check_signals(np.ma.masked_greater(TONE, 0.9)))[0], TONE > 0.9)
