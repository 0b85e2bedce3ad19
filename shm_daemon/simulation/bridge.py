"""A whole configured site in simulation: cables under traffic and weather, structures, and sensors with faults."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from shm_daemon.config.members import CableConfig, StructureConfig
from shm_daemon.config.site import Member
from shm_daemon.model.blocks import Block
from shm_daemon.model.mechanics import Cable
from shm_daemon.simulation.cable import SimulatedSensor
from shm_daemon.simulation.loads import Heating, StayLoads, Traffic, Weather
from shm_daemon.simulation.publisher import BLOCK_S
from shm_daemon.simulation.stay import Accelerometer, SimulatedStay
from shm_daemon.simulation.stay_modes import Stay, viscous_damper
from shm_daemon.simulation.stay_scenarios import AXIAL_KN_PER_KG_PER_M, influence_width_m
from shm_daemon.simulation.structure import SimulatedStructure, deck_modes
from shm_daemon.util.arrays import Floats
from shm_daemon.util.units import DAY_S

# Steel at 550 MPa, a usual working stress of a stay.
TYPICAL_KN_PER_KG_PER_M = 70.0
# The room that a cable without a design force keeps from its only limit, as a factor; more than traffic adds.
LIMIT_MARGIN = 1.25
# EI in kN·m² over the square of the mass per metre, where none is configured: 300 kN·m² for strands of 60 kg/m.
TYPICAL_BENDING = 300 / 60**2
DAMPED_MODE = 3  # A configured damper is sized for this mode, one that rain and wind excite.
WIND_M_PER_S = 7.0  # A moderate breeze, which keeps the modes moving between vehicles.
# As fractions of the length from the anchor or damper, taken in turn: within reach, and with different nodes.
SENSOR_POSITIONS = (0.04, 0.07, 0.055, 0.085)
# Fractions of the samples and messages, as on a mediocre radio link.
LOST_SAMPLES = 0.02
SPIKES = 0.001
LOST_MESSAGES = 0.01


@dataclass(frozen=True)
class Incidents:
    """What goes wrong on a bridge, by the id of a cable, sensor or structure. Times are seconds from the start."""

    breaks: Mapping[str, float] = field(default_factory=dict)
    """When a strand breaks."""
    outages: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """From when to when a sensor sends nothing."""
    drops: Mapping[str, tuple[int, float]] = field(default_factory=dict)
    """The number of a mode whose frequency drops, and when."""
    losses: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The share of its force that a cable has slowly lost, and over how many days before the start."""


class SimulatedBridge:
    """All the cables and structures of a site, whose first samples are taken at the Unix time ``start``.

    One seed always gives the same samples and weather. The force of a cable with a thermometer follows the weather, and
    is its resting force at the start.
    """

    def __init__(self, members: Sequence[Member], start: float, seed: int, incidents: Incidents | None = None):
        self.start = start
        self._incidents = incidents or Incidents()
        self._random = np.random.default_rng(seed)
        self._heating = Heating(Weather(seed))
        self._first_heating = float(self._heating(0.0))
        cables = [each for each in members if isinstance(each, CableConfig)]
        self._heated = {cable.id for cable in cables if cable.temperature}
        self._loads = {cable.id: self._cable_loads(cable) for cable in cables}
        self._members: list[tuple[Member, SimulatedStay | SimulatedStructure]] = [
            (cable, self._simulate_cable(cable)) for cable in cables
        ]
        structures = [(each, self._simulate_structure(each)) for each in members if isinstance(each, StructureConfig)]
        self._members += structures
        self._structures = {structure.id: simulation for structure, simulation in structures}
        self._sample_counts = {sensor.id: 0 for member in members for sensor in member.sensors}
        self._elapsed_s = 0.0

    def true_force_kn(self, cable: str, t: float) -> float:
        """The force under traffic and weather at any time, without the little that vibrations add."""
        return float(self._loads[cable]([t - self.start])[0])

    def level_kn(self, cable: str, times: Floats) -> Floats:
        """The force without traffic, also before the start."""
        return self._loads[cable].level_kn(times - self.start)

    def true_modes_hz(self, structure: str, t: float) -> Floats:
        return self._structures[structure].frequencies_hz(np.array([t - self.start]))[:, 0]

    def celsius(self, times: ArrayLike) -> Floats:
        """The air's temperature, also before the start."""
        return self._heating.weather.celsius(np.asarray(times) - self.start)

    def blocks(self, seconds: float = math.inf) -> Iterator[Block]:
        """What the sensors send in the next ``seconds``."""
        end_s = self._elapsed_s + seconds
        while self._elapsed_s < end_s:
            step_end_s = min(self._elapsed_s + BLOCK_S, end_s)
            for member, simulation in self._members:
                recorded = simulation.advance(step_end_s - self._elapsed_s)
                for sensor, samples in zip(member.sensors, recorded, strict=True):
                    t = self.start + self._sample_counts[sensor.id] / sensor.rate_hz
                    self._sample_counts[sensor.id] += len(samples)
                    if len(samples) and self._gets_through(sensor.id):
                        yield Block(sensor.id, t, sensor.rate_hz, samples)
            self._elapsed_s = step_end_s

    def _gets_through(self, sensor: str) -> bool:
        down_s, up_s = self._incidents.outages.get(sensor, (0.0, 0.0))
        is_lost = self._random.random() < LOST_MESSAGES
        is_down = down_s <= self._elapsed_s < up_s
        return not (is_lost or is_down)

    def _cable_loads(self, cable: CableConfig) -> StayLoads:
        return StayLoads(
            base_kn=resting_force_kn(cable),
            seed=self._new_seed(),
            # Without uplift, the force never dips below its level towards a low limit.
            traffic=Traffic(width_m=influence_width_m(cable.properties), uplift=0.0),
            wind_m_per_s=WIND_M_PER_S,
            break_at_s=self._incidents.breaks.get(cable.id),
            slow_factor=partial(self._slow_factor, cable.id),
        )

    def _slow_factor(self, cable: str, seconds: Floats) -> Floats | float:
        """The factor on a cable's force from the weather and from a slow loss."""
        factor = self._heating(seconds) / self._first_heating if cable in self._heated else 1.0
        if loss := self._incidents.losses.get(cable):
            share, days = loss
            return factor * np.interp(seconds, [-days * DAY_S, 0.0], [1.0, 1 - share])
        return factor

    def _simulate_cable(self, cable: CableConfig) -> SimulatedStay:
        loads = self._loads[cable.id]
        damper_share = (cable.properties.damper_position_m or 0.0) / cable.length_m
        sensors = [
            Accelerometer(sensor.rate_hz, damper_share + position, loss=LOST_SAMPLES, spikes=SPIKES)
            for sensor, position in zip(cable.sensors, itertools.cycle(SENSOR_POSITIONS))
        ]
        return SimulatedStay(built_stay(cable.properties, loads.base_kn), loads, sensors)

    def _simulate_structure(self, structure: StructureConfig) -> SimulatedStructure:
        modes = deck_modes(structure, self._new_seed(), self._incidents.drops.get(structure.id))
        return SimulatedStructure(modes, _structure_sensors(structure), self._new_seed())

    def _new_seed(self) -> int:
        return int(self._random.integers(2**63))


def resting_force_kn(cable: CableConfig) -> float:
    """The design force, a known frequency's, or else a plausible one that raises none of the cable's alerts."""
    if known := cable.design_force_kn or cable.frequency_force_kn:
        return known
    low = cable.alerts.force_low_kn
    high = cable.alerts.force_high_kn
    if low and high:
        return math.sqrt(low * high)
    typical = TYPICAL_KN_PER_KG_PER_M * cable.mass_kg_per_m
    return min(max(typical, (low or 0) * LIMIT_MARGIN), (high or math.inf) / LIMIT_MARGIN)


def built_stay(cable: Cable, force_kn: float) -> Stay:
    """The stay that a configured cable stands for: with its damper, and with typical stiffnesses where it has none."""
    if cable.bending_stiffness_knm2 is None:
        cable = replace(cable, bending_stiffness_knm2=TYPICAL_BENDING * cable.mass_kg_per_m**2)
    if cable.axial_stiffness_kn is None:
        cable = replace(cable, axial_stiffness_kn=AXIAL_KN_PER_KG_PER_M * cable.mass_kg_per_m)
    if cable.damper_position_m is None:
        return Stay(cable)
    return Stay(cable, (viscous_damper(cable, force_kn, cable.damper_position_m, DAMPED_MODE),))


def _structure_sensors(structure: StructureConfig) -> list[SimulatedSensor]:
    return [
        SimulatedSensor(sensor.rate_hz, position, loss=LOST_SAMPLES, spikes=SPIKES)
        for sensor, position in zip(structure.sensors, itertools.cycle(SENSOR_POSITIONS))
    ]
