"""Plausible modes for a configured structure."""

import numpy as np

from shm_daemon.config.members import StructureConfig
from shm_daemon.simulation.structure import SimulatedMode, stepped

# For a structure that names none. They are not harmonic, and are lowered if its sensors are slower than the rate.
TYPICAL_MODES_HZ, TYPICAL_RATE_HZ = (1.9, 3.1, 5.3), 20.0
# A fraction: the most that the true modes are off the named ones, which come from a model.
MISTUNING = 0.01
# Of the spacing of the sensors, between the deck's end and the first: away from the middle, which is a node.
FIRST_PLACE = 0.37
# The share of its frequency that a damaged mode loses.
MODE_DROP = 0.05


def deck_modes(structure: StructureConfig, seed: int, drop: tuple[int, float] | None = None) -> list[SimulatedMode]:
    """Those of a beam with the sensors along it, from the lowest up. ``drop`` is a mode's number and a time."""
    slowest_hz = min(sensor.rate_hz for sensor in structure.sensors)
    named_hz = structure.modes_hz or [hz * min(slowest_hz / TYPICAL_RATE_HZ, 1.0) for hz in TYPICAL_MODES_HZ]
    tuning = 1 + np.random.default_rng(seed).uniform(-MISTUNING, MISTUNING)
    places = (FIRST_PLACE + np.arange(len(structure.sensors))) / len(structure.sensors)
    modes = []
    for number, hz in enumerate(sorted(tuning * hz for hz in named_hz), start=1):
        shape = np.sin(number * np.pi * places)
        course = stepped(hz, drop[1], (1 - MODE_DROP) * hz) if drop and drop[0] == number else hz
        modes.append(SimulatedMode(course, (shape / np.abs(shape).max()).tolist()))
    return modes
