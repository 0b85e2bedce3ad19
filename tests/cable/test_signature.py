"""The lasting signature and its scale, through a monitor as the daemon runs it."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from shm_daemon.cable.damper import damper_effect
from shm_daemon.cable.tracker import CableTracker
from shm_daemon.config.members import AlertsConfig, CableConfig
from shm_daemon.model.blocks import Block
from shm_daemon.model.events import AlertChange, CableSignature, FatigueTotals, ForceResult
from shm_daemon.model.mechanics import Calibration, inharmonicity, mode_ratios
from shm_daemon.monitor.cable import CableMonitor
from shm_daemon.simulation.cable import ForeignLine, SimulatedSensor
from shm_daemon.simulation.loads import Loads
from shm_daemon.simulation.stay_scenarios import draw_kind
from shm_daemon.simulation.trial import good_percent, run_trial, score
from tests.support.cables import (
    FUNDAMENTAL_HZ,
    RATE_HZ,
    STAY,
    errors,
    foreign_only,
    simulate,
    track_all,
    track_once,
    window_of,
)

CHANGE = AlertsConfig(force_change_percent=2)
KNOWN = replace(STAY, known_modes=((1, 1.1),))
FAINT = [SimulatedSensor(RATE_HZ, 0.07, noise=6)]


@cache
def damped(seed=3):
    scenario = draw_kind("damper", seed)
    return scenario, scenario.record(900)


def monitor_of(cable, **keys):
    sizes = {
        "design_force_kn": cable.design_force_kn,
        "length_m": cable.length_m,
        "mass_kg_per_m": cable.mass_kg_per_m,
        "alerts": CHANGE,
    }
    return CableMonitor(CableConfig(id="S", sensors=[{"id": "a", "rate_hz": RATE_HZ}], **(sizes | keys)))


def play(monitor, samples, start, end):
    blocks = (Block("a", t, RATE_HZ, samples[t * RATE_HZ : (t + 1) * RATE_HZ]) for t in range(start, end))
    return [event for block in blocks for event in monitor.add(block, block.t + 1)]


def only(kind, events):
    return [event for event in events if isinstance(event, kind)]


def changes(events):
    return [each for each in only(AlertChange, events) if each.rule == "force_change"]


def test_the_damper_moves_and_damps_the_modes_as_the_frequency_equation_says():
    cable, modes = replace(STAY, bending_stiffness_knm2=300), np.arange(1.0, 12)
    size = np.array([54 / np.sqrt(4000 * 0.06)])
    shifts, dampings = damper_effect(3.6 / 120, size, inharmonicity(cable, FUNDAMENTAL_HZ, 300), modes)
    frequencies_hz = FUNDAMENTAL_HZ * mode_ratios(cable, FUNDAMENTAL_HZ, modes) * np.exp(shifts[0])
    np.testing.assert_allclose(frequencies_hz[[0, 2, 5, 10]], [1.0787, 3.2757, 6.6254, 12.2377], rtol=5e-4)
    np.testing.assert_allclose(dampings[0, [0, 2, 5, 10]], [0.0090, 0.0163, 0.0139, 0.0089], rtol=0.05)


@pytest.mark.parametrize("drawings", [False, True])
def test_a_damped_stay_holds_its_force_within_the_stated_error(drawings):
    scenario, record = damped(1)
    told = scenario.told_with_drawings if drawings else scenario.told
    trial = run_trial(told, record.samples, record.rates_hz, as_analyze=True, alerts=CHANGE)
    ours, last = score(trial.times, trial.force_kn, record.truth, record.seconds, scenario.string_hz), trial.results[-2]
    assert good_percent(trial.times, trial.good, record.seconds) >= 90
    assert ours.wander <= 0.6
    assert abs(ours.bias) <= (1.5 if drawings else 200 * last.force_model_std_kn / last.force_kn)
    assert not changes(trial.events)
    modes = {mode.number: mode for mode in only(CableSignature, trial.events)[-1].modes}
    assert 0.7 < np.median([modes[number].damping_percent for number in range(8, 16)]) < 1.8
    assert modes[12].strength_db["0"] > 5


def test_a_revision_is_announced_and_carries_the_baseline_and_fatigue_along():
    records = simulate(420, sensors=[SimulatedSensor(RATE_HZ, 0.07)])[0]
    keys = {"fatigue": {"steel_area_mm2": 7000, "range_mpa": 160, "cycles": 2e6, "slope": 3}}
    first = monitor_of(STAY, **keys)
    play(first, records, 0, 200)
    state = first.snapshot()
    # As if the first windows had suggested a model that gives 6% more, and the data were about to double.
    state["tracker"] |= {"drift": -0.03, "checked_cycles": 500, "cycles": 880}
    monitor = monitor_of(STAY, **keys)
    state["baseline"] |= {"force_kn": 4000 * np.exp(0.06), "floors": []}
    state["parts"]["fatigue"]["residue"] = []
    monitor.restore(json.loads(json.dumps(state)))
    events = play(monitor, records, 200, 420) + monitor.finish()

    (revision,) = only(CableSignature, events)[-1].revisions
    assert revision.force_factor == pytest.approx(np.exp(-0.06), rel=0.003)
    for result in only(ForceResult, events):
        assert result.force_kn == pytest.approx(4000 * (np.exp(0.06) if result.t < revision.t else 1), rel=0.01)
    assert min(result.t for result in only(ForceResult, events)) < revision.t
    assert not changes(events)
    assert (only(FatigueTotals, events)[-1].max_range_mpa or 0) < 10
    assert monitor.snapshot()["revisions"] == [{"t": revision.t, "force_factor": revision.force_factor}]


@pytest.mark.parametrize(
    "keys",
    [{}, {"damper": {"position_m": 3.6}, "bending_stiffness_knm2": 300}, {"ends": "clamped", "mass_kg_per_m": 70}],
    ids=["same", "drawings", "ends and mass"],
)
@pytest.mark.parametrize("saved_by", ["this release", "a release without signatures"])
def test_a_restart_under_any_keys_is_no_change_of_force_and_a_loss_still_is(saved_by, keys):
    scenario, record = damped()
    samples = record.samples[0]
    if saved_by == "this release":
        first = monitor_of(scenario.told, alerts={"force_change_percent": 2, "force_low_kn": 9000})
        play(first, samples, 0, 300)
        state = json.loads(json.dumps(first.snapshot()))
    else:
        state = json.loads(Path(__file__).with_name("state_without_signature.json").read_text())
    monitor = monitor_of(scenario.told, alerts={"force_change_percent": 2, "force_low_kn": 9000}, **keys)
    monitor.restore(state)
    assert not only(AlertChange, play(monitor, samples, 300, 600))
    assert set(monitor.snapshot()["episodes"]) == {"force_low"}

    # Played 3% slower, the cable has lost 6% of its force.
    spectrum = np.fft.rfft(samples[600 * RATE_HZ : 700 * RATE_HZ])
    slower = np.concatenate([samples[: 600 * RATE_HZ], np.fft.irfft(spectrum, 103 * RATE_HZ)])
    (alert,) = changes(play(monitor, slower, 600, 700))
    assert alert.state == "firing"
    assert alert.value < -2


def test_a_calibration_shrinks_the_error_of_the_model():
    records = simulate(60)
    plain = track_once(records)
    calibrated = track_once(records, replace(STAY, calibration=Calibration(4100, FUNDAMENTAL_HZ)))
    assert calibrated.model_std < plain.model_std / 3 < 0.02 / 3


@pytest.mark.parametrize("modes", [1, 2])
def test_a_known_frequency_numbers_one_or_two_modes_and_without_it_they_are_shown(modes):
    records = simulate(120, modes=modes)
    unknown = track_all(records)[-1]
    assert unknown.quality == "none"
    np.testing.assert_allclose(unknown.findings.peaks_hz, FUNDAMENTAL_HZ * np.arange(1, modes + 1), rtol=0.005)
    assert 4000 in [pytest.approx(reading.force_kn, rel=0.02) for reading in unknown.findings.readings]
    known = track_all(records, KNOWN)[-1]
    assert known.quality == "good"
    assert np.abs(errors(known)).max() < 0.02


@pytest.mark.parametrize("drop", [0.3, 0.55, 0.75])
@pytest.mark.parametrize("running", [False, True])
def test_a_known_frequency_hides_no_large_loss(drop, running):
    loads = Loads(4000, traffic=0, break_at_s=100 if running else -1, break_drop=drop)
    trial = run_trial(KNOWN, simulate(300, loads, modes=2), [RATE_HZ] * 2, alerts=CHANGE)
    after = [result for result in trial.results if result.t > 115 * running]
    assert all(result.force_kn < 4100 * (1 - drop) for result in after if result.quality == "good")
    assert changes(trial.events) or "modes_gone" in after[-1].reasons


def test_a_faint_cable_is_averaged_and_says_how_long():
    trial = run_trial(STAY, simulate(1300, sensors=FAINT), [RATE_HZ], alerts=CHANGE)
    late = [result for result in trial.results if result.t > 900]
    assert {result.quality for result in late} == {"good"}
    assert min(result.averaged_s for result in late) > 60
    assert max(abs(result.force_kn / 4000 - 1) for result in late) < 0.005
    assert not changes(trial.events)


@pytest.mark.parametrize("drop", [0.06, 0.4, 1.0])
def test_a_mean_does_not_outlive_the_force_of_a_faint_cable(drop):
    loads = Loads(4000, traffic=0, break_at_s=800, break_drop=drop % 1)
    (record,) = simulate(1700, loads, sensors=FAINT)
    if drop == 1:
        record[800 * RATE_HZ :] = np.random.default_rng(0).normal(record.mean(), record.std(), 900 * RATE_HZ)
    trial = run_trial(STAY, [record], [RATE_HZ], alerts=CHANGE)
    old = [result for result in trial.results if result.quality == "good" and result.force_kn > 3900]
    assert 780 < old[-1].t < 1400
    assert all(result.t - result.averaged_s < 800 for result in old if result.t > 815)
    fired = {alert.rule for alert in only(AlertChange, trial.events) if alert.state == "firing" and alert.t > 800}
    assert fired & {"force_change", "no_estimate"}
    assert drop == 0.06 or ("modes_gone" in trial.results[-1].reasons if drop == 1 else "force_change" in fired)


def test_a_whole_multiple_of_the_signature_is_refused_until_a_frequency_is_given():
    before = CableTracker(STAY)
    assert before.update(window_of(simulate(60))).quality == "good"
    doubled = window_of(simulate(60, Loads(16000, traffic=0), seed=1))
    for cable, reasons in [(STAY, ("contradicts_signature",)), (replace(STAY, known_modes=((1, 2.15),)), ())]:
        tracker = CableTracker(cable)
        tracker.restore(before.snapshot())
        assert tracker.update(doubled).reasons == reasons


def test_a_whole_fraction_of_the_signature_must_be_proved_and_the_old_signature_is_kept():
    tracker = CableTracker(STAY)
    tracker.update(window_of(simulate(60)))
    slack = simulate(500, Loads(1000, traffic=0), seed=1)
    tracks = [tracker.update(window_of(slack, start, start + 120)) for start in range(200, 381, 20)]
    assert (tracks[0].quality, tracks[0].reasons) == ("degraded", ("unproved",))
    assert tracks[-1].quality == "good"
    assert np.nanmedian(tracks[-1].force_kn) == pytest.approx(1000, rel=0.01)
    assert tracker.snapshot()["former"]["string_hz"] == pytest.approx(FUNDAMENTAL_HZ, rel=0.005)


def test_the_harmonics_of_a_machine_are_no_cable():
    records = foreign_only(120, [ForeignLine(1.08 * number, 1, 0) for number in range(1, 9)])
    assert {track.reasons for track in track_all(records)} == {("steady_tones",)}


def test_a_damped_stay_is_not_taken_for_the_odd_modes_of_half_its_fundamental():
    scenario, record = damped(1)
    events = play(monitor_of(replace(scenario.told, design_force_kn=None)), record.samples[0], 300, 420)
    forces = [result.force_kn for result in only(ForceResult, events) if result.force_kn]
    np.testing.assert_allclose(forces, scenario.loads.base_kn, rtol=0.1)
    assert forces


@pytest.mark.parametrize("seed", range(3))
def test_the_wandering_phase_of_one_mode_raises_no_alert_and_a_loss_does(seed):
    loads = Loads(4000, traffic=0, break_at_s=900, break_drop=0.07)
    records = simulate(1100, loads, sensors=[SimulatedSensor(10, 0.3)], seed=seed, modes=1, damping=0.003)
    assert 900 < changes(run_trial(KNOWN, records, [10], alerts=CHANGE).events)[0].t < 1050


def test_a_few_peaks_that_read_as_a_twelfth_of_the_design_force_are_not_good():
    def tracks(design_force_kn):
        records = (simulate(60, modes=6, damping=0.006, gains={1: 0}, seed=seed) for seed in range(6))
        return [track_once(each, replace(STAY, design_force_kn=design_force_kn)) for each in records]

    assert not any("unproved" in track.reasons for track in tracks(4000))
    assert any((track.quality, track.reasons) == ("degraded", ("unproved",)) for track in tracks(48000))
