"""A whole configured site in simulation: every cable under traffic, and every sensor with its faults."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from shm_daemon.config.cables import CableConfig
from shm_daemon.simulation.cable import SimulatedCable, SimulatedSensor
from shm_daemon.simulation.loads import Loads
from shm_daemon.simulation.publisher import BLOCK_S
from shm_daemon.stream.blocks import Block

# Steel at 550 MPa, a usual working stress of a stay.
TYPICAL_KN_PER_KG_PER_M = 70.0
# The room that a cable without a design force keeps from its only limit, as a factor; more than traffic adds.
LIMIT_MARGIN = 1.25
# As fractions of the length from the anchor, taken in turn: within reach from the deck, and with different nodes.
SENSOR_POSITIONS = (0.04, 0.07, 0.055, 0.085)
# Fractions of the samples and messages, as on a mediocre radio link.
LOST_SAMPLES = 0.02
SPIKES = 0.001
LOST_MESSAGES = 0.01


@dataclass(frozen=True)
class Incidents:
    """When a strand breaks, by cable, and from when to when a sensor sends nothing. In seconds from the start."""

    breaks: Mapping[str, float] = field(default_factory=dict)
    outages: Mapping[str, tuple[float, float]] = field(default_factory=dict)


def resting_force_kn(cable: CableConfig) -> float:
    """The design force, or else a plausible one that raises none of the cable's alerts."""
    low, high = cable.alerts.force_low_kn, cable.alerts.force_high_kn
    if cable.design_force_kn:
        return cable.design_force_kn
    if low and high:
        return math.sqrt(low * high)
    typical = TYPICAL_KN_PER_KG_PER_M * cable.mass_kg_per_m
    return min(max(typical, (low or 0) * LIMIT_MARGIN), (high or math.inf) / LIMIT_MARGIN)


class SimulatedBridge:
    """The first samples are taken at the Unix time ``start``. One seed always gives the same samples."""

    def __init__(self, cables: Sequence[CableConfig], start: float, seed: int, incidents: Incidents | None = None):
        self.start = start
        self._incidents = incidents or Incidents()
        self._random = np.random.default_rng(seed)
        self._loads = {
            cable.id: Loads(resting_force_kn(cable), self._new_seed(), break_at_s=self._incidents.breaks.get(cable.id))
            for cable in cables
        }
        self._cables = [(cable, self._simulate(cable)) for cable in cables]
        self._taken = {sensor.id: 0 for cable in cables for sensor in cable.sensors}
        self._elapsed_s = 0.0

    def true_force_kn(self, cable: str, t: float) -> float:
        return float(self._loads[cable](np.array([t - self.start]))[0])

    def blocks(self, seconds: float = math.inf) -> Iterator[Block]:
        """What the sensors send in the next ``seconds``."""
        end_s = self._elapsed_s + seconds
        while self._elapsed_s < end_s:
            step_end_s = min(self._elapsed_s + BLOCK_S, end_s)
            for cable, simulation in self._cables:
                recorded = simulation.advance(step_end_s - self._elapsed_s)
                for sensor, samples in zip(cable.sensors, recorded, strict=True):
                    t = self.start + self._taken[sensor.id] / sensor.rate_hz
                    self._taken[sensor.id] += len(samples)
                    if len(samples) and self._gets_through(sensor.id):
                        yield Block(sensor.id, t, sensor.rate_hz, samples)
            self._elapsed_s = step_end_s

    def _gets_through(self, sensor: str) -> bool:
        down_s, up_s = self._incidents.outages.get(sensor, (0.0, 0.0))
        return self._random.random() >= LOST_MESSAGES and not down_s <= self._elapsed_s < up_s

    def _simulate(self, cable: CableConfig) -> SimulatedCable:
        sensors = [
            SimulatedSensor(sensor.rate_hz, position, loss=LOST_SAMPLES, spikes=SPIKES)
            for sensor, position in zip(cable.sensors, itertools.cycle(SENSOR_POSITIONS))
        ]
        return SimulatedCable(cable.properties, self._loads[cable.id], sensors, self._new_seed())

    def _new_seed(self) -> int:
        return int(self._random.integers(2**63))
