"""Faults in the samples give the right force or none, through the whole monitor."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import resample_poly

from shm_daemon.config.members import AlertsConfig
from shm_daemon.dsp.repeats import Repeats
from shm_daemon.model.blocks import Block
from shm_daemon.model.events import AlertChange
from shm_daemon.simulation.cable import SimulatedSensor
from shm_daemon.simulation.loads import Loads
from shm_daemon.simulation.trial import run_trial
from tests.support.cables import FUNDAMENTAL_HZ, RATE_HZ, STAY, simulate, track_all, track_once

TOLD = replace(STAY, design_force_kn=4000)
SOUND, OTHER = (each - each.mean() for each in simulate(240))
ALERTS = AlertsConfig(force_change_percent=5)


def monitored(*records, cable=TOLD, rate_hz=RATE_HZ):
    """Run the monitor, and check that every force that it gives is right."""
    trial = run_trial(cable, records, [rate_hz] * len(records), alerts=ALERTS)
    forces = np.array([*trial.force_kn, *(each.force_kn for each in trial.results if each.quality != "none")])
    assert not np.any(np.abs(forces / 4000 - 1) > 0.02)
    return trial


def alerts(trial):
    return [(each.rule, each.state, each.sensors) for each in trial.events if isinstance(each, AlertChange)]


def looped(record, buffer_s, start_s, end_s, noise=0.0):
    size, start, end = (round(seconds * RATE_HZ) for seconds in (buffer_s, start_s, end_s))
    copies = np.resize(record[start - size : start], end - start)
    return np.concatenate(
        [record[:start], copies + np.random.default_rng(0).normal(0, noise, end - start), record[end:]]
    )


def vortex(seconds, mode=4):
    """The stay, with one mode far louder than the rest."""
    return SOUND[: seconds * RATE_HZ] + 3 * np.sin(
        2 * np.pi * mode * FUNDAMENTAL_HZ * np.arange(seconds * RATE_HZ) / RATE_HZ
    )


@pytest.mark.parametrize(("buffer_s", "noise"), [(0.1, 0), (1, 0), (1, 0.005), (1.28, 1e-4), (7, 0.005), (60, 0)])
def test_a_buffer_that_is_sent_again_and_again_is_reported_and_gives_no_force(buffer_s, noise):
    trial = monitored(looped(SOUND, buffer_s, 72, 140, noise)[: 140 * RATE_HZ])
    assert alerts(trial) == [("sensor_stuck", "firing", ("0",))]
    assert (trial.results[0].quality, trial.results[-1].quality) == ("good", "none")


def test_a_buffer_of_several_windows_is_found_too():
    """Played at four times the rate, the stay is a short one with windows of 15 s."""
    record = np.concatenate([SOUND[:6000], np.resize(SOUND[2000:6000], 14000)])
    trial = monitored(record, cable=replace(TOLD, length_m=TOLD.length_m / 4), rate_hz=4 * RATE_HZ)
    assert alerts(trial) == [("sensor_stuck", "firing", ("0",))] and trial.results[-1].quality == "none"


def test_each_buffer_sent_twice_gives_no_force():
    seconds = SOUND[: 100 * RATE_HZ].reshape(-1, RATE_HZ)
    trial = monitored(np.repeat(seconds[::2], 2, axis=0).ravel())
    assert alerts(trial) == [("sensor_stuck", "firing", ("0",))]
    assert {each.quality for each in trial.results} == {"none"}


def test_a_loop_from_the_start_gives_no_force():
    trial = monitored(looped(SOUND, 1, 1, 80)[: 80 * RATE_HZ])
    assert alerts(trial) == [("sensor_stuck", "firing", ("0",))]
    assert {each.quality for each in trial.results} == {"none"}


def test_the_force_returns_after_a_loop():
    trial = monitored(looped(SOUND, 1, 70, 150))
    assert [state for _, state, _ in alerts(trial)] == ["firing", "resolved"]
    assert trial.results[-1].quality == "good"


def test_a_sound_sensor_carries_on_beside_one_that_loops():
    trial = monitored(SOUND[: 170 * RATE_HZ], looped(OTHER, 1, 70, 120)[: 170 * RATE_HZ])
    assert alerts(trial) == [("sensor_stuck", "firing", ("1",)), ("sensor_stuck", "resolved", ("1",))]
    assert {each.quality for each in trial.results} == {"good"}


@pytest.mark.parametrize("noise", [0.001, 0.1])
def test_a_cable_whose_period_is_a_whole_number_of_samples_is_no_loop(noise):
    (record,) = simulate(120, Loads(3456, traffic=0), sensors=[SimulatedSensor(25, noise=noise)], modes=11)
    repeats = Repeats()
    assert not any(repeats.mark(Block("a", t, 25, record[25 * t : 25 * (t + 60)])).any() for t in range(0, 60, 5))


@pytest.mark.parametrize("fundamental_hz", [1, FUNDAMENTAL_HZ])
def test_pure_sines_give_their_force(fundamental_hz):
    phase = 2 * np.pi * fundamental_hz * np.arange(100 * RATE_HZ) / RATE_HZ
    trial = run_trial(STAY, [sum(np.sin(mode * phase) / mode**2 for mode in range(1, 6)).round(5)], [RATE_HZ])
    assert ({each.quality for each in trial.results}, alerts(trial)) == ({"good"}, [])
    assert [each.force_kn for each in trial.results] == pytest.approx(
        [3456 * fundamental_hz**2] * len(trial.results), 2e-3
    )


@pytest.mark.parametrize(
    "spoil",
    [lambda x: x.clip(-2, 2), lambda x: x.clip(None, 1.5), lambda x: np.tanh(x / 2), lambda x: np.rint(x + 0.2)],
    ids=["clipped", "one side", "saturated", "coarse"],
)
def test_the_harmonics_of_a_loud_mode_are_no_cable(spoil):
    (loud,) = simulate(60, sensors=[SimulatedSensor(RATE_HZ)], modes=3, gains={1: 0, 2: 0}, damping=0.001, seed=1)
    loud -= loud.mean()
    track = track_once([spoil(SOUND[:3000] + 2 * loud / loud.std())])
    assert track.quality == "none" or np.nanmedian(track.force_kn) == pytest.approx(4000, rel=0.01)


def test_an_overflow_is_undone_and_reported():
    trial = monitored((vortex(100, mode=2) + 2.5) % 5 - 2.5)
    assert alerts(trial) == [("sensor_clipping", "firing", ("0",))]
    assert trial.results[-1].quality == "good"


def high_modes(rate_hz):
    """Forty modes, sampled eight times too fast and without noise."""
    (record,) = simulate(90, sensors=[SimulatedSensor(8 * rate_hz, 0.02, noise=0)], modes=40)
    return record - record.mean()


@pytest.mark.parametrize(("rate_hz", "cable"), [(25, STAY), (21, TOLD), (30, TOLD), (38, STAY)])
def test_modes_that_fold_down_give_no_wrong_force(rate_hz, cable):
    assert "aliased" in monitored(high_modes(rate_hz)[::8], cable=cable, rate_hz=rate_hz).results[-1].reasons


def test_a_gentle_filter_is_enough():
    trial = monitored(resample_poly(high_modes(25), 1, 8), cable=STAY, rate_hz=25)
    assert {each.quality for each in trial.results} == {"good"}


@pytest.mark.parametrize("times", [1.5, 2, 4])
def test_a_sensor_that_is_read_too_often_gives_its_force(times):
    held = SOUND[(np.arange(round(60 * RATE_HZ * times)) / times).astype(int)]
    track = track_once([held], rate_hz=RATE_HZ * times)
    assert (track.quality, np.nanmedian(track.force_kn)) == ("good", pytest.approx(4000, rel=0.01))


def test_values_that_each_come_twice_do_not_quarter_the_force():
    assert track_once([np.repeat(SOUND[:3000], 2)], TOLD).quality == "none"


@pytest.mark.parametrize("others", [[0.5 * OTHER], [0.5 * OTHER, 9.81 + 0.1 * OTHER[::-1]]], ids=["two", "three"])
def test_axes_that_come_in_turn_give_no_force(others):
    assert track_once([np.column_stack([SOUND, *others]).ravel()[:9000]]).reasons == ("interleaved",)


def test_axes_that_begin_to_come_in_turn_give_no_force():
    turns = np.column_stack([SOUND[4000:], 0.6 * OTHER[4000:]]).ravel()[:2000]
    assert track_once([np.concatenate([SOUND[:4000], turns])]).reasons == ("interleaved",)


def test_a_doubtful_force_from_held_values_is_not_given():
    alone = simulate(60, modes=3, gains={1: 0, 2: 0}, seed=1)[0]
    record = np.concatenate([SOUND[:3000], alone - alone.mean()])
    plain, held = (track_all([np.repeat(record, n)], TOLD, rate_hz=n * RATE_HZ)[-1] for n in (1, 2))
    assert (plain.quality, held.quality, held.reasons) == ("degraded", "none", ("aliased",))


def test_a_lock_gives_no_force_while_its_only_sensor_clips_a_loud_mode():
    record = np.concatenate([SOUND[: 70 * RATE_HZ], vortex(110)[70 * RATE_HZ :].clip(None, 1.5)])
    first, *_, last = track_all([record], TOLD)
    assert (first.quality, last.quality, last.reasons) == ("good", "none", ("distorted",))


def test_a_long_exact_loop_is_marked_at_once():
    record, repeats = looped(SOUND, 20, 70, 80), Repeats()
    marks = [repeats.mark(Block("a", t, RATE_HZ, record[RATE_HZ * t : RATE_HZ * (t + 60)])) for t in range(0, 20, 5)]
    assert [int(each.sum()) for each in marks] == pytest.approx([0, 0, 0, 5 * RATE_HZ], abs=3)


@pytest.mark.parametrize(("share", "left"), [(0.4, np.nan), (0.08, 0.5)], ids=["lost", "filled badly"])
def test_gaps_at_half_the_fundamental_do_not_quarter_the_force(share, left):
    (record,) = simulate(60, sensors=[SimulatedSensor(RATE_HZ, noise=0.01)], damping=0.002)
    in_gap = np.arange(len(record)) * FUNDAMENTAL_HZ / 2 / RATE_HZ % 1 < share
    track = track_once([(record - record.mean()) * np.where(in_gap, left, 1)])
    assert (track.quality, track.reasons) == ("none", ("sidebands",))
