"""A standard stay, and short ways to simulate it and to hand samples to the tracker."""

import numpy as np

from shm_daemon.cable.tracker import CableTracker
from shm_daemon.model.blocks import Block, Window
from shm_daemon.model.mechanics import Cable, string_frequency_hz
from shm_daemon.simulation.cable import Excitation, SimulatedCable, SimulatedSensor
from shm_daemon.simulation.loads import Loads

STAY = Cable(120, 60)
STEADY = Loads(4000, traffic=0)
FUNDAMENTAL_HZ = string_frequency_hz(STAY, 4000)
RATE_HZ = 50
PAIR = (SimulatedSensor(RATE_HZ, 0.04), SimulatedSensor(RATE_HZ, 0.07))


def simulate(seconds, loads=STEADY, cable=STAY, sensors=PAIR, seed=0, **excitation):
    return SimulatedCable(cable, loads, sensors, seed, Excitation(**excitation)).advance(seconds)


def foreign_only(seconds, lines, seed=0):
    return simulate(seconds, seed=seed, modes=1, gains={1: 0}, foreign=tuple(lines))


def window_of(records, start=0, end=None, rate_hz=RATE_HZ):
    end = len(records[0]) / rate_hz if end is None else end
    part = slice(round(start * rate_hz), round(end * rate_hz))
    return Window(start, end, tuple(Block(f"s{i}", start, rate_hz, x[part]) for i, x in enumerate(records)))


def track_once(records, cable=STAY, rate_hz=RATE_HZ):
    return CableTracker(cable).update(window_of(records, rate_hz=rate_hz))


def track_all(records, cable=STAY, length_s=60, hop_s=10, rate_hz=RATE_HZ):
    tracker = CableTracker(cable)
    starts = np.arange(0, len(records[0]) / rate_hz - length_s + 1e-6, hop_s)
    return [tracker.update(window_of(records, start, start + length_s, rate_hz)) for start in starts]


def errors(track, loads=STEADY):
    """Return estimate/truth − 1 wherever the track has a force."""
    known = np.isfinite(track.force_kn)
    return track.force_kn[known] / loads(track.times[known]) - 1


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
