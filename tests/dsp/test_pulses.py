"""A train of pulses is taken out, and a force never rests on its lines."""

import numpy as np
import pytest

from shm_daemon.cable.tracker import CableTracker
from shm_daemon.dsp.pulses import without_pulses
from shm_daemon.simulation.stay_scenarios import random_stay
from tests.support.cables import FUNDAMENTAL_HZ, RATE_HZ, errors, simulate, track_all, track_once, window_of

SOUND = simulate(100)[0]
SOUND = (SOUND - SOUND.mean()) / SOUND.std()
NOISE = np.random.default_rng(1).normal(0, 0.2, len(SOUND))


def pulses(shape, period, jitter=0.0, wander=0.0, start=0):
    """Return copies of ``shape``, which stray from their places and let their period wander by these shares of it."""
    random, count = np.random.default_rng(0), int(len(SOUND) / period)
    periods = np.arange(count) + random.normal(0, jitter, count) + random.normal(0, wander, count).cumsum()
    places = np.rint(start + period * periods).astype(int)
    return np.convolve(np.bincount(places[places >= 0], minlength=len(SOUND)), shape)[: len(SOUND)]


TRAINS = {
    "wide": pulses(np.full(6, 30), 100),
    "low": pulses(np.full(9, 2.5), 33.4),
    "faint": pulses([1.0], 25),
    "fast": pulses(np.full(4, 11), 18.3, jitter=0.01),
    "smooth": pulses(6 * np.hanning(12), 32),
    "jittering": pulses(np.full(10, 5), 64, jitter=0.04),
    "wandering": pulses(np.full(8, 8), 70, wander=0.05),
    "knocking": pulses(20 * np.exp(-np.arange(40) / 8) * np.sin(np.arange(40)), 120.5, wander=0.005),
    "two": pulses(np.full(6, 20), 64) + pulses(np.full(3, 4), 50),
}


@pytest.mark.parametrize("name", TRAINS)
def test_the_force_is_told_beside_pulses(name):
    track = track_once([(SOUND + TRAINS[name])[:3000]])
    assert track.quality == "good"
    assert np.abs(errors(track)).max() < 0.02


@pytest.mark.parametrize("name", TRAINS)
def test_pulses_alone_give_no_force(name):
    assert track_once([(NOISE + TRAINS[name])[:3000]]).quality == "none"


@pytest.mark.parametrize(("shape", "period"), [(np.full(6, 15), 64), (22 * np.hanning(6), 25)], ids=["slow", "fast"])
def test_pulses_that_begin_under_a_lock_leave_it_alone(shape, period):
    tracks = track_all([SOUND + pulses(shape, period, start=62 * RATE_HZ)], hop_s=5)
    assert {track.quality for track in tracks} == {"good"}
    assert max(np.abs(errors(track)).max() for track in tracks) < 0.02


def test_pulses_at_the_rate_of_the_fundamental_give_no_force():
    track = track_once([(SOUND + pulses(np.full(3, 20), RATE_HZ / FUNDAMENTAL_HZ, jitter=0.02))[:3000]])
    assert (track.quality, track.reasons) == ("none", ("pulses",))


def test_what_is_left_is_the_cable():
    cleaned, periods = without_pulses(SOUND + TRAINS["wide"], "all")
    assert periods == pytest.approx([100])
    assert np.isfinite(cleaned).all()
    assert np.std((cleaned - SOUND)[100:]) < 0.25


def test_spikes_at_random_are_no_train():
    assert without_pulses(SOUND + 20 * (np.random.default_rng(2).random(len(SOUND)) < 0.02), "all")[1] == ()


@pytest.mark.parametrize("damping", [0.001, 0.004])
def test_a_struck_cable_keeps_its_force(damping):
    since = (np.arange(3000) / RATE_HZ - np.array([2, 21, 43])[:, None, None]).clip(0)
    phases = 2 * np.pi * FUNDAMENTAL_HZ * np.arange(1, 19)[:, None] * since
    record = np.sum(np.sin(phases) * np.exp(-damping * phases), axis=(0, 1)) + NOISE[:3000] / 4
    assert without_pulses(record, "all")[1] == ()
    track = track_once([record])
    assert (track.quality, np.nanmedian(track.force_kn)) == ("good", pytest.approx(4000, rel=0.01))


@pytest.mark.parametrize(("seed", "start_s"), [(16, 3), (16, 9), (22, 94)])
def test_a_stay_whose_modes_fall_into_step_for_a_while_keeps_its_force(seed, start_s):
    """In these windows, wind and traffic give the stay a tall crest in each of many periods."""
    stay = random_stay(seed)
    record = stay.record(start_s + 60 / stay.string_hz)
    track = CableTracker(stay.told).update(window_of(record.samples, start_s, rate_hz=record.rates_hz[0]))
    assert track.quality == "good"
    assert np.abs(errors(track, record.truth)).max() < 0.05


@pytest.mark.parametrize("start", [0.0, 0.6])
def test_a_knock_with_a_hum_locked_to_it_is_a_train(start):
    within = np.arange(len(SOUND)) % 15
    machine = np.exp(-(((within - 5) / 0.75) ** 2)) + 0.23 * np.sin(2 * np.pi * within / 5)
    machine[: int(start * len(SOUND))] = 0
    assert without_pulses(SOUND + 100 * machine, "tall")[1][:1] == (pytest.approx(15, abs=0.1),)
