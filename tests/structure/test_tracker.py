import numpy as np
import pytest
from scipy import signal

from shm_daemon.simulation.cable import SimulatedSensor
from shm_daemon.simulation.structure import SimulatedMode, SimulatedStructure
from shm_daemon.structure.tracker import StructureTracker
from tests.support.structures import structure_config, window_of

QUIET = SimulatedSensor(20, noise=0.3)


def track_of(records, rates_hz, **keys):
    return StructureTracker(structure_config(rates_hz, **keys)).update(window_of(records, rates_hz))


def simulated(modes, sensors, seed=0, impacts_per_s=0.0, **keys):
    records = SimulatedStructure(modes, sensors, seed, impacts_per_s).advance(60)
    return track_of(records, [sensor.rate_hz for sensor in sensors], **keys)


def found(track):
    return [each.frequency_hz for each in track.modes.values()]


def test_frequencies_and_signed_amplitudes_survive_loss_spikes_and_unlike_rates():
    modes = [SimulatedMode(3.0, (0.5, 1.0, 0.7)), SimulatedMode(7.0, (1.0, 0.0, -0.6)), SimulatedMode(17, (0, 1, -0.8))]
    track = simulated(modes, [SimulatedSensor(rate, noise=0.3, loss=0.1, spikes=0.005) for rate in (20, 50, 64)])
    assert found(track) == pytest.approx([3.0, 7.0, 17.0], rel=0.01)
    assert track.modes[1].amplitudes == pytest.approx({"a": 0.5, "b": 1, "c": 0.7}, abs=0.08)
    assert track.modes[2].amplitudes == pytest.approx({"a": 1, "b": 0, "c": -0.6}, abs=0.08)
    assert track.modes[3].amplitudes == pytest.approx({"a": None, "b": 1, "c": -0.8}, abs=0.08)
    assert (track.missing_fraction, track.outlier_fraction) == pytest.approx((0.1, 0.005), rel=0.6)


def test_the_error_bar_fits_a_second_order_oscillator():
    random, angle, damping = np.random.default_rng(0), 2 * np.pi * 4.0, 0.02
    oscillator = signal.bilinear([1, 0, 0], [1, 2 * damping * angle, angle**2], 400)
    sigmas = []
    for _ in range(25):
        motion = signal.resample_poly(signal.lfilter(*oscillator, random.normal(size=26000)), 1, 20)[100:]
        (mode,) = track_of([motion + random.normal(0, 0.2, 1200)], [20]).modes.values()
        sigmas.append(np.log(mode.frequency_hz / 4.0) / mode.error)
    assert 0.6 < np.sqrt(np.mean(np.square(sigmas))) < 1.35


@pytest.mark.parametrize(("upper_hz", "shapes"), [(5.12, [(1, 1), (1, -1)]), (5.4, [(1,), (1,)])])
def test_close_modes_are_told_apart(upper_hz, shapes):
    modes = [SimulatedMode(5.0, shapes[0]), SimulatedMode(upper_hz, shapes[1])]
    assert found(simulated(modes, [QUIET] * len(shapes[0]))) == pytest.approx([5.0, upper_hz], rel=0.008)


def test_impacts_alone_show_the_modes():
    modes = [SimulatedMode(3.0, (1, 0.6), 0.01, level=0.0), SimulatedMode(6.5, (1, -1), 0.02, level=0.0)]
    assert found(simulated(modes, [QUIET] * 2, impacts_per_s=0.1)) == pytest.approx([3.0, 6.5], rel=0.005)


def test_a_dead_and_a_roaring_sensor_have_no_amplitude():
    sensors = [QUIET, QUIET, QUIET, SimulatedSensor(20, noise=300)]
    records = SimulatedStructure([SimulatedMode(4.0, (1, -0.5, 1, 0))], sensors).advance(60)
    records[2][:] = 9.81
    track = track_of(records, [20] * 4)
    assert track.modes[1].amplitudes == pytest.approx({"a": 1, "b": -0.5, "d": None}, abs=0.05)
    assert track.sensor_snr["d"] < 0.7 < 5 < track.sensor_snr["a"]


@pytest.mark.parametrize("kind", ["white", "drifting", "filtered", "burst", "hum", "folded hum", "machine"])
def test_what_is_no_mode_gives_none(kind):
    random, t = np.random.default_rng(1), np.arange(60 * 128) / 128
    noise = random.normal(size=len(t))
    tone_hz = {"hum": 50.03, "folded hum": 128 - 100.04, "machine": 23.3}.get(kind, 0.0)
    samples = {
        "drifting": noise.cumsum(),
        "filtered": signal.sosfilt(signal.butter(6, [5, 20], "band", fs=128, output="sos"), noise),
        "burst": noise * (1 + 50 * (np.abs(t - 30) < 1)),
    }.get(kind, noise + 20 * np.sin(2 * np.pi * tone_hz * t))
    samples[np.repeat(random.random(len(t) // 16) < 0.05, 16) & bool(tone_hz)] = np.nan
    assert not track_of([samples], [128]).modes
    if kind != "machine":
        named = track_of([samples], [128], modes_hz=[12, 28, 49])
        assert [mode.reasons for mode in named.modes.values()] == [("not_found",)] * 3


def test_a_mode_beside_loud_hum_is_found():
    modes = [SimulatedMode(48.0, (1.0,)), SimulatedMode(50.01, (1.0,), 0.0, level=10)]
    assert found(simulated(modes, [SimulatedSensor(128, noise=0.3)])) == pytest.approx([48.0], rel=0.004)


def test_named_modes_keep_their_order_and_say_why_they_are_missing():
    modes = [SimulatedMode(3.0, (1,)), SimulatedMode(4.4, (1,)), SimulatedMode(6.0, (1,), damping=0.0)]
    track = simulated(modes, [QUIET], modes_hz=[6.2, 2.8, 8.0, 15.0, 0.2])
    assert found(track)[:2] == pytest.approx([6.0, 3.0], rel=0.01)
    reasons = [("steady_tone",), (), ("not_found",), ("rate_too_low",), ("too_short",)]
    assert [mode.reasons for mode in track.modes.values()] == reasons


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_do_not_matter(scale):
    records = SimulatedStructure([SimulatedMode(4.0, (1, 0.5))], [QUIET] * 2).advance(60)
    plain, scaled = (track_of([factor * each for each in records], [20, 20]).modes[1] for factor in (1, scale))
    assert scaled.frequency_hz == pytest.approx(plain.frequency_hz, rel=1e-5)
    assert scaled.amplitudes == pytest.approx(plain.amplitudes, rel=1e-3)


@pytest.mark.parametrize("samples", [np.zeros(1200), np.full(1200, np.nan), np.full(1200, np.inf)])
def test_no_signal(samples):
    assert track_of([samples], [20]).reasons == ("no_signal",)
