"""Simulated structures, fed to a monitor. The windows hardly overlap, so that minutes of data cost little."""

import json

import numpy as np

from shm_daemon.config.members import StructureConfig
from shm_daemon.model.blocks import Block, Window
from shm_daemon.model.events import AlertChange, ModalResult
from shm_daemon.monitor.structure import StructureMonitor
from shm_daemon.simulation.cable import SimulatedSensor
from shm_daemon.simulation.structure import SimulatedStructure

RATE_HZ = 20
BLOCK_S = 10


def structure_config(rates_hz, **keys):
    sensors = [{"id": "abcdefgh"[index], "rate_hz": rate} for index, rate in enumerate(rates_hz)]
    defaults = {"window": {"length_s": 60, "hop_s": 40}, "alerts": {"mode_shift_percent": 2}}
    return StructureConfig.model_validate({"id": "deck", "sensors": sensors, **defaults, **keys})


def window_of(records, rates_hz):
    blocks = (Block(name, 0.0, rate, each) for name, each, rate in zip("abcdefgh", records, rates_hz, strict=False))
    return Window(0.0, len(records[0]) / rates_hz[0], tuple(blocks))


class Deck:
    """A simulated structure with its monitor."""

    def __init__(self, modes, rate_hz=RATE_HZ, seed=0, **keys):
        self.rates_hz = [rate_hz] * len(modes[0].shape)
        self._structure = SimulatedStructure(modes, [SimulatedSensor(rate, noise=0.3) for rate in self.rates_hz], seed)
        self.monitor = StructureMonitor(structure_config(self.rates_hz, **keys))
        self.t = 0
        self.results, self.alerts = [], []

    def run(self, seconds):
        """Returns the last result's modes by number."""
        for _ in range(seconds // BLOCK_S):
            pieces = self._structure.advance(BLOCK_S)
            for sensor, piece in zip(self.monitor.config.sensors, pieces, strict=True):
                self.take(self.monitor.add(Block(sensor.id, self.t, sensor.rate_hz, piece), self.t + BLOCK_S))
            self.t += BLOCK_S
        return {mode.number: mode for mode in self.results[-1].modes} if self.results else {}

    def skip(self, seconds):
        self._structure.advance(seconds)
        self.t += seconds

    def restart(self, **keys):
        state = json.loads(json.dumps(self.monitor.snapshot(), allow_nan=False))
        self.monitor = StructureMonitor(structure_config(self.rates_hz, **keys))
        self.monitor.restore(state)

    def take(self, events):
        self.results += [event for event in events if isinstance(event, ModalResult)]
        self.alerts += [event for event in events if isinstance(event, AlertChange)]

    @property
    def changes(self):
        return [(alert.rule, alert.state, alert.severity) for alert in self.alerts]


def frequencies(modes):
    return np.array([mode.frequency_hz for mode in modes.values()], dtype=float)
