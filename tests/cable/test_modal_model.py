from dataclasses import replace

import numpy as np
import pytest

from shm_daemon.model.mechanics import Cable, Calibration
from shm_daemon.simulation.cable import SimulatedSensor
from shm_daemon.simulation.loads import Loads
from tests.support.cables import FUNDAMENTAL_HZ, STAY, errors, rms, simulate, track_all, track_once

HANGER = Cable(12, 22, bending_stiffness_knm2=60, ends="clamped")
HANGER_LOADS = Loads(700, seed=2)


def track_hanger(told, cable=HANGER):
    records = simulate(40, HANGER_LOADS, cable, [SimulatedSensor(200)], modes=8)
    return track_all(records, told, length_s=8, hop_s=4, rate_hz=200)[-1]


@pytest.mark.parametrize("ends", ["pinned", "clamped"])
@pytest.mark.parametrize("told_knm2", [60, None, 20])
def test_stiffness_is_used_as_given_and_fitted_where_it_is_absent_or_wrong(told_knm2, ends):
    cable = replace(HANGER, ends=ends)
    track = track_hanger(replace(cable, bending_stiffness_knm2=told_knm2), cable)
    assert track.model == f"stiff_{ends}"
    assert track.bending_stiffness_knm2 == pytest.approx(60, rel=0 if told_knm2 == 60 else 0.06)
    assert rms(errors(track, HANGER_LOADS)) < 0.008


def test_calibration_removes_the_bias_of_wrong_ends_and_mass():
    told = Cable(12, 25)
    biased = track_hanger(told)
    assert errors(biased, HANGER_LOADS).mean() > 0.2
    jacked = Calibration(float(HANGER_LOADS(biased.times).mean()), float(biased.frequency_hz.mean()))
    track = track_hanger(replace(told, calibration=jacked))
    assert track.model == "stiff_pinned+calibrated"
    assert rms(errors(track, HANGER_LOADS)) < 0.008


def test_a_calibration_that_no_force_explains_is_reported():
    track = track_hanger(replace(HANGER, calibration=Calibration(700, 0.5)))
    assert (track.quality, track.reasons) == ("none", ("bad_calibration",))


@pytest.mark.parametrize("told", [True, False])
def test_a_first_mode_lifted_by_sag_is_modelled_or_dropped(told):
    cable, loads = Cable(480, 95, axial_stiffness_kn=2.4e6), Loads(6500, traffic=0)
    records = simulate(900, loads, cable, [SimulatedSensor(10, 0.1)], modes=12)
    last = track_all(records, cable if told else Cable(480, 95), length_s=240, hop_s=80, rate_hz=10)[-1]
    assert (last.model, 1 in last.modes) == (("taut_string+sag", True) if told else ("taut_string", False))
    assert rms(errors(last, loads)) < 0.003


def test_a_mode_that_a_damper_has_shifted_is_dropped():
    last = track_all(simulate(300, shifts={4: 0.025}), hop_s=30)[-1]
    assert 4 not in last.modes
    assert rms(errors(last)) < 0.003


def test_ratios_that_fall_are_followed_down_to_the_fundamental():
    track = track_once(simulate(120, modes=14, shifts={mode: -1.5e-4 * mode**2 for mode in range(1, 15)}), STAY)
    assert (track.model, track.bending_stiffness_knm2) == ("falling_ratios", None)
    assert np.nanmedian(track.frequency_hz) == pytest.approx(FUNDAMENTAL_HZ, rel=0.002)
