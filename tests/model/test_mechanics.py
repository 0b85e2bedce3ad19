import math

import numpy as np
import pytest

from shm_daemon.model import mechanics
from shm_daemon.model.mechanics import Cable

MODES = np.arange(1.0, 9.0)


@pytest.mark.parametrize(
    ("length_m", "frequency_hz", "force_kn"), [(75.61, 1.621, 3466), (87.45, 1.465, 3787), (82.99, 1.527, 3706)]
)
def test_string_formula_gives_the_forces_of_the_zhishan_stays(length_m, frequency_hz, force_kn):
    cable = Cable(length_m, 57.687)
    assert mechanics.string_force_kn(cable, frequency_hz) == pytest.approx(force_kn, abs=0.6)
    assert mechanics.string_frequency_hz(cable, force_kn) == pytest.approx(frequency_hz, rel=1e-4)


@pytest.mark.parametrize(
    ("xi", "ratio", "error_percent"),
    [(20, 1.12478, 26.5), (50, 1.04374, 8.9), (100, 1.020915, 4.2), (200, 1.010226, 2.1), (500, 1.004036, 0.8)],
)
def test_clamped_fundamental(xi, ratio, error_percent):
    cable = Cable(30, 40, bending_stiffness_knm2=2000 * (30 / xi) ** 2, ends="clamped")
    string_hz = mechanics.string_frequency_hz(cable, 2000)
    found = mechanics.mode_ratios(cable, string_hz, [1])[0]
    assert found == pytest.approx(ratio, abs=6e-6)
    assert 100 * (mechanics.string_force_kn(cable, found * string_hz) / 2000 - 1) == pytest.approx(
        error_percent, abs=0.05
    )
    assert mechanics.force_from_mode_kn(cable, found * string_hz) == pytest.approx(2000)


@pytest.mark.parametrize("xi", [0.5, 5, 41, 300])
def test_clamped_modes_are_roots_of_the_frequency_equation(xi):
    product = mechanics.clamped_ratios(xi, MODES) * math.pi * xi
    beta = np.sqrt(np.sqrt(xi**4 / 4 + product**2) - xi**2 / 2)
    alpha = np.hypot(beta, xi)
    equation = 2 * alpha * beta * (1 / np.cosh(alpha) - np.cos(beta)) + xi**2 * np.tanh(alpha) * np.sin(beta)
    np.testing.assert_allclose(equation / (alpha**2 + beta**2), 0, atol=1e-8)
    np.testing.assert_array_equal(np.floor(beta / math.pi), MODES)


def test_pinned_modes_follow_the_beam_string_formula():
    cable = Cable(60, 45, bending_stiffness_knm2=700)
    string_hz = mechanics.string_frequency_hz(cable, 2500)
    frequencies = string_hz * mechanics.mode_ratios(cable, string_hz, MODES)
    force = mechanics.string_force_kn(cable, frequencies / MODES) - (MODES * math.pi / 60) ** 2 * 700
    np.testing.assert_allclose(force, 2500)


@pytest.mark.parametrize(("lambda_squared", "ratio"), [(0.1, 1.0041), (1, 1.0402), (4 * math.pi**2, 2.0)])
def test_sag_lifts_the_first_mode_and_spares_the_even_ones(lambda_squared, ratio):
    ratios = mechanics.sagging_ratios(lambda_squared, MODES)
    assert ratios[0] == pytest.approx(ratio, abs=5e-5)
    np.testing.assert_array_equal(ratios[1::2], MODES[1::2])


def test_irvine_parameter_follows_the_geometry():
    level = Cable(480, 95, axial_stiffness_kn=2.2e6)
    weight_kn = 95 * 9.80665 * 480 / 1e3
    effective_length = 480 * (1 + 8 * (weight_kn / (8 * 6500)) ** 2)
    expected = (weight_kn / 6500) ** 2 * 2.2e6 * 480 / (6500 * effective_length)
    assert mechanics.irvine_parameter(level, 6500) == pytest.approx(expected)
    hanging = Cable(480, 95, axial_stiffness_kn=2.2e6, inclination_deg=90)
    np.testing.assert_allclose(mechanics.mode_ratios(hanging, 0.27, MODES), MODES, rtol=1e-9)


def test_no_force_explains_a_frequency_below_that_of_the_bare_beam():
    assert math.isnan(mechanics.force_from_mode_kn(Cable(2, 20, bending_stiffness_knm2=100, ends="clamped"), 5.0))
