from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import welch

from shm_daemon.model.mechanics import Cable
from shm_daemon.simulation.loads import StayLoads, Traffic
from shm_daemon.simulation.stay import Accelerometer, Sampler, SimulatedStay
from shm_daemon.simulation.stay_modes import Attachment, Plane, Stay
from shm_daemon.simulation.stay_scenarios import KINDS, draw_kind, random_damped_stay, random_stay
from shm_daemon.simulation.trial import good_percent, score

FORCE_KN = 4000
CABLE = Cable(120, 60, bending_stiffness_knm2=300)
SAGGING = Stay(replace(CABLE, axial_stiffness_kn=1.5e6, inclination_deg=35))
DAMPED = Stay(CABLE, (Attachment(3.6, damping_kns_per_m=54),), damping=0)
STRING_HZ = DAMPED.string_hz(FORCE_KN)
# Roots of the exact equation of a stiff cable with this damper: by mode, the frequency and the damping ratio.
DAMPED_MODES = {1: (1.0787, 0.0090), 3: (3.2757, 0.0163), 6: (6.6254, 0.0139), 11: (12.2377, 0.0089)}
WIND_ONLY = StayLoads(FORCE_KN, 1, Traffic(swing=0), wind_m_per_s=10, deck_m_per_s2=0)


def poles_hz(stay, plane=0, force_kn=FORCE_KN):
    poles = Plane(stay, plane, force_kn, 30).modes(force_kn, 25).poles / (2 * np.pi)
    return poles[poles.imag > -5 * poles.real]


def peak_hz(samples, near_hz, rate_hz=50):
    """The centre of the power within 4% of a frequency, weighted towards the top."""
    hz, power = welch(samples, rate_hz, nperseg=4096)
    near = np.abs(hz / near_hz - 1) < 0.04
    return np.average(hz[near], weights=power[near] ** 2)


def test_a_damper_gives_the_exact_frequencies_and_damping():
    poles = poles_hz(DAMPED)
    for mode, (hz, damping) in DAMPED_MODES.items():
        assert poles[mode - 1].imag == pytest.approx(hz, rel=3e-4)
        assert -poles[mode - 1].real / abs(poles[mode - 1]) == pytest.approx(damping, rel=0.02)


def test_pinned_stiff_modes():
    n = np.arange(1, 16)
    expected = n * STRING_HZ * np.sqrt(1 + (n * np.pi / 120) ** 2 * 300 / FORCE_KN)
    assert poles_hz(Stay(CABLE)).imag[:15] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("xi", "ratio"), [(20, 1.12478), (100, 1.020915), (500, 1.004036)])
def test_clamped_ends(xi, ratio):
    cable = replace(CABLE, bending_stiffness_knm2=FORCE_KN * (120 / xi) ** 2, ends="clamped")
    assert poles_hz(Stay(cable))[0].imag / STRING_HZ == pytest.approx(ratio, rel=5e-4)


@pytest.mark.parametrize(("irvine", "ratio"), [(0.1, 1.0041), (1, 1.0402), (4 * np.pi**2, 2.0)])
def test_sag_lifts_the_first_mode_in_its_own_plane_only(irvine, ratio):
    stay = Stay(Cable(120, 60, axial_stiffness_kn=irvine * FORCE_KN / (60 * 9.81 * 120 / (1e3 * FORCE_KN)) ** 2))
    assert poles_hz(stay).imag[:2] / STRING_HZ == pytest.approx([ratio, 2], rel=2e-4)
    assert poles_hz(stay, plane=1)[0].imag == pytest.approx(STRING_HZ, rel=1e-5)


def test_a_stiff_bushing_shortens_a_string():
    stay = Stay(Cable(120, 60), (Attachment(2.4, stiffness_kn_per_m=1e8),))
    assert poles_hz(stay)[0].imag == pytest.approx(STRING_HZ / 0.98, rel=2e-4)


def test_the_frequencies_change_with_the_force_as_the_modes_say():
    plane = Plane(replace(SAGGING, attachments=DAMPED.attachments), 0, FORCE_KN, 30)
    before, after = plane.modes(FORCE_KN, 15), plane.modes(FORCE_KN + 4, 15)
    assert (after.poles - before.poles).imag == pytest.approx(4 * before.rad_per_s_per_kn, rel=0.01, abs=1e-9)


def test_under_wind_the_peaks_are_the_damped_modes():
    (samples,) = SimulatedStay(DAMPED, WIND_ONLY, [Accelerometer(50, 0.07)]).advance(1800)
    for hz, _ in DAMPED_MODES.values():
        assert peak_hz(samples, hz) == pytest.approx(hz, rel=0.003)


@pytest.mark.parametrize(
    ("change", "factor"),
    [
        ({"break_at_s": 100, "break_drop": 0.08}, 0.92),
        ({"break_at_s": 100, "break_drop": 0.6}, 0.4),
        ({"slow_factor": lambda seconds: np.interp(seconds, [0, 100], [1, 1.1])}, 1.1),
    ],
)
def test_the_peaks_and_the_truth_follow_the_force(change, factor):
    simulation = SimulatedStay(SAGGING, replace(WIND_ONLY, **change), [Accelerometer(50)])
    simulation.advance(150)
    (samples,) = simulation.advance(400)
    assert simulation.force_kn.mean() == pytest.approx(factor * FORCE_KN, rel=1e-3)
    for hz in poles_hz(SAGGING, force_kn=factor * FORCE_KN).imag[[3, 7]]:
        assert peak_hz(samples, hz) == pytest.approx(hz, rel=0.002)


def test_the_truth_is_the_loads_and_a_little_ringing():
    loads = StayLoads(FORCE_KN, 2)
    simulation = SimulatedStay(SAGGING, loads, [Accelerometer(50)])
    simulation.advance(200)
    steady_kn = loads(np.arange(200 * 50) / 50)
    assert np.ptp(steady_kn) > 0.02 * FORCE_KN
    assert 1e-4 < np.std(simulation.force_kn / steady_kn) < 2e-3


def test_pieces_equal_the_whole_and_the_seed_decides():
    sensors = [Accelerometer(50, loss=0.1, spikes=0.01), Accelerometer(31.25, plane=1)]
    loads = StayLoads(FORCE_KN, 3, break_at_s=25.3)
    whole, pieces, other = (SimulatedStay(SAGGING, replace(loads, seed=seed), sensors) for seed in (3, 3, 4))
    expected = whole.advance(60)
    parts = [(*pieces.advance(seconds), pieces.force_kn) for seconds in (0.01, 0.99, 19.4, 0, 39.6)]
    for index, each in enumerate([*expected, whole.force_kn]):
        np.testing.assert_array_equal(np.concatenate([part[index] for part in parts]), each)
    assert [len(each) for each in expected] == [3000, 1875]
    assert not np.array_equal(other.advance(60)[1], expected[1])


def test_at_rest_a_sensor_gives_gravity_noise_and_gaps():
    sensors = [Accelerometer(50, noise_ug=300, loss=0.1), Accelerometer(50, plane=1)]
    upright, across = SimulatedStay(SAGGING, replace(WIND_ONLY, wind_m_per_s=0), sensors).advance(300)
    assert (np.nanmean(upright), across.mean()) == pytest.approx((9.81 * np.cos(np.radians(35)), 0), abs=1e-3)
    assert (np.nanstd(upright), across.std()) == pytest.approx((300 * 9.81e-6 * 5, 25 * 9.81e-6 * 5), rel=0.03)
    assert np.isnan(upright).mean() == pytest.approx(0.1, abs=0.04)


@pytest.mark.parametrize(("hz", "gain"), [(0.5, 1), (22, 0)])
def test_a_sensor_passes_slow_motion_on_time_and_stops_what_would_alias(hz, gain):
    sampler = Sampler(Accelerometer(31.25, noise_ug=0), 100, -500, np.random.default_rng(0))
    displacement_m = np.sin(2 * np.pi * hz * np.arange(-500, 1000) / 100) / (2 * np.pi * hz) ** 2
    samples = sampler.sample(displacement_m, np.zeros(1500))
    assert samples == pytest.approx(-gain * np.sin(2 * np.pi * hz * np.arange(len(samples)) / 31.25), abs=0.02)


def test_a_kind_is_drawn_by_its_name_and_seed():
    assert all(draw_kind(name, 0) == draw_kind(name, 0) != draw_kind(name, 1) for name in KINDS)
    damped, faint = draw_kind("damper", 0), draw_kind("faint", 0)
    assert damped.told.damper_position_m is None
    assert damped.told_with_drawings.damper_position_m == damped.stay.attachments[0].position_m
    assert faint.told.known_modes[0][1] == pytest.approx(faint.string_hz, rel=0.021)


@pytest.mark.parametrize("draw", [random_stay, random_damped_stay])
@pytest.mark.parametrize("seed", range(3))
def test_a_random_stay_moves_plausibly(draw, seed):
    scenario = draw(seed)
    record = scenario.record(30)
    assert all(1e-3 < np.nanstd(samples) < 3 for samples in record.samples)
    assert record.force_kn == pytest.approx(scenario.loads(record.times), rel=0.05)


def test_a_score_keeps_a_constant_error_apart_from_a_creeping_one():
    times = np.arange(1230.0)
    force_kn = FORCE_KN * np.exp(0.03 + 0.02 * (times - 615) / 1200)
    force_kn[500:600] = np.nan
    found = score(times, force_kn, lambda t: np.full(len(t), FORCE_KN), 1230, string_hz=1)
    assert (found.scatter, found.wander, found.bias) == pytest.approx((2 / 12**0.5, 1.8, 3), rel=0.01)
    assert good_percent(times, times < 922, 1230) == pytest.approx(50, abs=0.2)
    assert np.isnan(score(times, np.full(1230, np.nan), np.ones_like, 1230, 1).scatter)
