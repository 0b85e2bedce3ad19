import json
from dataclasses import replace

import numpy as np
import pytest

from shm_daemon.cable.tracker import CableTracker
from shm_daemon.model.blocks import Block, Window
from shm_daemon.model.reasons import CABLE_EXPLANATIONS
from shm_daemon.simulation.cable import ForeignLine, SimulatedSensor
from shm_daemon.simulation.loads import Loads
from shm_daemon.simulation.population import random_scenario
from shm_daemon.simulation.trial import run_trial
from tests.support.cables import (
    FUNDAMENTAL_HZ,
    RATE_HZ,
    STAY,
    errors,
    rms,
    simulate,
    track_all,
    track_once,
    window_of,
)

TRAFFIC = Loads(4000, seed=5)


def test_warm_starts_need_at_most_half_the_iterations_for_the_same_accuracy():
    records = simulate(260, TRAFFIC)
    warm = track_all(records)[1:]
    cold = [CableTracker(STAY).update(window_of(records, start, start + 60)) for start in range(10, 201, 10)]
    assert all(track.warm for track in warm)
    assert not any(track.warm for track in cold)
    assert sum(track.iterations for track in warm) <= sum(track.iterations for track in cold) / 2
    warm_error, cold_error = (
        rms(np.concatenate([errors(each, TRAFFIC) for each in tracks])) for tracks in (warm, cold)
    )
    assert warm_error <= 1.05 * cold_error < 0.005


def test_a_track_spans_its_window_and_obeys_the_string_formula():
    track = track_once(simulate(60))
    assert (track.quality, track.reasons, track.model) == ("good", (), "taut_string")
    assert (track.times[0], track.times[-1]) == (0, 60)
    assert 0 < np.diff(track.times).min() <= np.diff(track.times).max() < 0.5 / FUNDAMENTAL_HZ
    np.testing.assert_allclose(track.force_kn, 4 * 60 * 120**2 * track.frequency_hz**2 / 1e3)
    assert set(range(1, 11)) <= set(track.modes)
    np.testing.assert_allclose(track.mode_ratios[:10], range(1, 11), rtol=0.01)


@pytest.mark.parametrize("noise", [0, 1e-3, 0.3])
def test_steady_tones_that_share_a_phase(noise):
    times = np.arange(120 * RATE_HZ) / RATE_HZ

    def loads(t):
        return 4000 * (1 + 0.1 * np.sin(2 * np.pi * t / 45))

    phase = 2 * np.pi * np.cumsum(FUNDAMENTAL_HZ * np.sqrt(loads(times) / 4000)) / RATE_HZ
    record = sum(np.cos(mode * (phase + mode)) / mode for mode in range(1, 6))
    tracks = track_all([record + noise * np.random.default_rng(0).normal(size=len(times))])
    assert {track.quality for track in tracks} == {"good"}
    assert max(rms(errors(track, loads)[6:-6]) for track in tracks) < 0.003 + 0.01 * noise


@pytest.mark.parametrize("drop", [0.08, 0.25, 0.5, 0.64, 0.75, -0.3])
def test_a_sudden_change_of_any_size_is_followed(drop):
    loads = Loads(4000, traffic=0, break_at_s=95, break_drop=drop)
    tracks = track_all(simulate(240, loads))
    for track in (track for track in tracks if track.quality == "good"):
        # Before a fall to a quarter, the modes are every other one of those after it, so only the latter count.
        settled = (track.times > 110 if drop == 0.75 else np.abs(track.times - 95) > 6) & np.isfinite(track.force_kn)
        assert np.all(np.abs(track.force_kn[settled] / loads(track.times[settled]) - 1) < 0.03)
    assert np.nanmedian(tracks[-1].force_kn) == pytest.approx(4000 * (1 - drop), rel=0.01)
    assert tracks[-1].quality == "good"
    if drop < 0.6:
        assert tracks[6].force_kn[-10] == pytest.approx(4000 * (1 - drop), rel=0.02)


@pytest.mark.parametrize("seed", [399, 405, 440])
def test_modes_that_chance_to_lie_where_others_did_do_not_hide_a_large_loss(seed):
    scenario, drop = random_scenario(seed), np.random.default_rng(seed).uniform(0.15, 0.8)
    cycle_s = 1 / scenario.string_hz
    scenario = replace(scenario, loads=replace(scenario.loads, break_at_s=150 * cycle_s, break_drop=drop))
    trial = run_trial(scenario.told, scenario.record(270 * cycle_s), [sensor.rate_hz for sensor in scenario.sensors])
    good = [result for result in trial.results if result.quality == "good"]
    assert good[0].t < 150 * cycle_s
    assert all(result.force_kn < 0.6 * good[0].force_kn for result in good if result.t > 158 * cycle_s)


def test_the_force_ends_when_the_modes_do_and_returns_with_them():
    records = np.array(simulate(330))
    quiet = slice(100 * RATE_HZ, 220 * RATE_HZ)
    noise = 0.005 * np.random.default_rng(1).normal(size=records[:, quiet].shape)
    records[:, quiet] = records.mean(axis=1, keepdims=True) + noise
    tracks = track_all(records)
    for track in tracks:
        assert np.isnan(track.force_kn[(track.times > 108) & (track.times < 212)]).all()
        assert np.all(np.abs(errors(track)) < 0.03)
    assert tracks[14].quality == "none"
    assert tracks[-1].quality == "good"


def test_one_line_keeps_a_lock_but_makes_none():
    alone = simulate(240, gains={mode: 10 * (mode == 7) for mode in range(1, 11)}, seed=1)
    assert track_all(alone)[-1].quality == "none"
    records = np.concatenate([np.array(simulate(90, seed=1)), np.array(alone)], axis=1)
    last = track_all(records)[-1]
    assert (last.quality, last.reasons[0], last.modes) == ("degraded", "few_modes", (7,))
    assert rms(errors(last)) < 0.01


def test_a_lock_on_twice_the_fundamental_is_undone_when_the_odd_modes_show():
    even = simulate(100, modes=16, gains=dict.fromkeys(range(1, 17, 2), 0), seed=2)
    records = np.concatenate([np.array(even), np.array(simulate(80, modes=16, seed=2))], axis=1)
    assert rms(errors(track_all(records)[-1])) < 0.005


@pytest.mark.parametrize("hum_hz", [50.0, 47.0])
def test_a_steady_line_on_a_mode_does_not_hide_a_drop(hum_hz):
    cable = replace(STAY, length_m=120 * FUNDAMENTAL_HZ * 10 / hum_hz, mass_kg_per_m=60)
    loads = Loads(4000, traffic=0, break_at_s=20, break_drop=0.06)
    records = simulate(40, loads, cable, [SimulatedSensor(200)], foreign=(ForeignLine(hum_hz, 3, 0),))
    last = track_all(records, cable, length_s=12, hop_s=2, rate_hz=200)[-1]
    assert rms(errors(last, loads)) < 0.01


def test_sensors_may_differ_in_rate_start_unit_and_health():
    sensors = [SimulatedSensor(50), SimulatedSensor(31.25, 0.06), SimulatedSensor(200, 0.1)]
    slow, medium, fast = simulate(60, TRAFFIC, sensors=sensors)
    noise = np.random.default_rng(0).normal(size=3000)
    blocks = (
        Block("g", 0, 50, slow / 9.81 + 1),
        Block("counts", 4, 31.25, np.rint(4096 * medium[125:])),
        Block("dies", 0, 200, np.where(np.arange(12000) < 5000, fast, np.nan)),
        Block("noise", 0, 50, 1e3 * noise),
        Block("stuck", 0, 50, np.full(3000, 0.2)),
    )
    track = CableTracker(STAY).update(Window(0, 60, blocks))
    assert track.quality == "good"
    assert rms(errors(track, TRAFFIC)) < 0.005
    assert abs(track.sensor_snr["noise"]) < 0.6
    assert min(track.sensor_snr[name] for name in ("g", "counts", "dies")) > 5


def test_a_second_plane_adds_information_and_a_second_sensor_in_one_plane_does_not():
    def error_bar(*planes):
        sensors = [SimulatedSensor(RATE_HZ, 0.05, plane=plane) for plane in planes]
        return np.median(
            [np.nanmedian(track.force_std_kn) for track in track_all(simulate(200, TRAFFIC, sensors=sensors))]
        )

    assert error_bar(0, 0) == pytest.approx(error_bar(0), rel=0.2)
    assert error_bar(0, 1) < 0.88 * error_bar(0, 0)


def test_a_long_gap_has_no_force_and_does_not_end_the_lock():
    records = np.array(simulate(160))
    records[:, 80 * RATE_HZ : 105 * RATE_HZ] = np.nan
    tracks = track_all(records)
    assert all(track.warm for track in tracks[1:])
    assert all(np.isnan(track.force_kn[(track.times > 85) & (track.times < 100)]).all() for track in tracks)
    assert max(rms(errors(track)) for track in tracks) < 0.005


@pytest.mark.parametrize(
    ("records", "rate_hz", "reason"),
    [
        ([np.full(3000, np.nan)], 50, "no_signal"),
        ([np.zeros(3000)], 50, "no_signal"),
        ([np.arange(3000.0)], 50, "no_signal"),
        ([np.empty(0)], 50, "no_signal"),
        ([np.random.default_rng(0).normal(size=100)], 50, "too_short"),
        ([np.random.default_rng(0).normal(size=300)], 0.2, "rate_too_low"),
        ([np.random.default_rng(0).normal(size=3000) * 1e300], 50, "no_modes"),
    ],
)
def test_useless_windows_say_why(records, rate_hz, reason):
    track = track_once(records, rate_hz=rate_hz)
    assert (track.quality, track.reasons, len(track.times)) == ("none", (reason,), 0)
    assert reason in CABLE_EXPLANATIONS


def test_a_snapshot_carries_the_fundamental_and_stiffness_over_a_restart():
    stiff = replace(STAY, bending_stiffness_knm2=3000)
    records = simulate(200, cable=stiff)
    before = CableTracker(STAY)
    for start in range(0, 81, 20):
        learnt = before.update(window_of(records, start, start + 60))
    after = CableTracker(STAY)
    after.restore(json.loads(json.dumps(before.snapshot())))
    assert after.fundamental_hz == pytest.approx(FUNDAMENTAL_HZ, rel=0.005)
    assert after.snapshot() == before.snapshot()
    track = after.update(window_of(records, 140, 200))
    assert not track.warm
    assert track.bending_stiffness_knm2 == pytest.approx(learnt.bending_stiffness_knm2, rel=0.1)

    shortened = CableTracker(replace(STAY, length_m=60))
    shortened.restore(before.snapshot())
    assert shortened.snapshot() == {}
    with pytest.raises(ValueError, match="string_hz"):
        after.restore({**before.snapshot(), "string_hz": -1})


FAULTS = [
    lambda x, at, random: np.where(np.arange(len(x)) < at, x, np.nan),
    lambda x, at, random: np.where(np.arange(len(x)) < at, np.nan, x),
    lambda x, at, random: np.where(random.random(len(x)) < random.random(), np.nan, x),
    lambda x, at, random: np.where(np.arange(len(x)) < at, x, 0.0),
    lambda x, at, random: x * np.where(np.abs(np.arange(len(x)) - at) < 50, 1e9, 1),
    lambda x, at, random: x + 100 * (np.arange(len(x)) > at),
    lambda x, at, random: 1e-30 * x,
    lambda x, at, random: x,
]


@pytest.mark.parametrize("seed", range(12))
def test_mangled_windows_of_any_length_give_no_error_and_no_wrong_force(seed):
    random = np.random.default_rng(seed)
    records, tracker = simulate(160, TRAFFIC), CableTracker(STAY)
    assert tracker.update(window_of(records, 0, 60)).quality == "good"
    good = []
    for start in range(10, 101, 15):
        window = window_of(records, start, start + random.choice([60, 60, random.uniform(1, 30)]))
        blocks = tuple(
            replace(each, samples=FAULTS[random.integers(8)](each.samples, random.integers(len(each.samples)), random))
            for each in window.blocks
        )
        track = tracker.update(replace(window, blocks=blocks))
        if track.quality == "good":
            good.append(track)
    assert len(good) >= 3
    assert all(np.abs(errors(track, TRAFFIC)).max() < 0.06 for track in good)
