"""Simulated stays with their loads and sensors, and the records that they give."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from shm_daemon.model.mechanics import Cable
from shm_daemon.simulation.accelerometer import CHEAP_NOISE_UG, FILTER_CORNER, GOOD_NOISE_UG, Accelerometer
from shm_daemon.simulation.population import RATES_HZ, log_uniform, random_cable
from shm_daemon.simulation.stay import SimulatedStay, StayLoads
from shm_daemon.simulation.stay_modes import Attachment, Stay, viscous_damper
from shm_daemon.simulation.traffic import Traffic
from shm_daemon.util.arrays import Floats

# EA for each kg/m: steel of 195 GPa and 7,850 kg/m³.
AXIAL_KN_PER_KG_PER_M = 195e6 / 7850
BEST_MODES = (1.5, 3.5)  # Dampers are sized for the low modes that rain and wind excite.
DAMPER_POSITIONS = (0.02, 0.04)  # As shares of the length: as far up as a bracket on the deck reaches.
DAMPED_FROM_M, DAMPED_SHARE = 80.0, 0.75  # Most stays longer than this carry a damper.
BUSHING_STIFFNESS = 1000.0  # In T/L: all but a support.


@dataclass(frozen=True)
class StayRecord:
    """Each sensor's ``samples`` from time 0, and the true force at the instants of the first one's."""

    samples: list[Floats]
    rates_hz: list[float]
    force_kn: Floats

    @property
    def seconds(self) -> float:
        return len(self.force_kn) / self.rates_hz[0]

    @property
    def times(self) -> Floats:
        return np.arange(len(self.force_kn)) / self.rates_hz[0]

    def truth(self, times: ArrayLike) -> Floats:
        """Return the true force in kN."""
        force_kn: Floats = np.interp(np.asarray(times, dtype=float), self.times, self.force_kn)
        return force_kn


@dataclass(frozen=True)
class StayScenario:
    """A ``stay`` as it is, and as it was ``told`` to the monitor."""

    stay: Stay
    told: Cable
    loads: StayLoads
    sensors: tuple[Accelerometer, ...]

    @property
    def string_hz(self) -> float:
        return self.stay.string_hz(self.loads.base_kn)

    @property
    def damper_position_m(self) -> float | None:
        return next((each.position_m for each in self.stay.attachments if each.damping_kns_per_m), None)

    @property
    def told_with_drawings(self) -> Cable:
        """What is told of a damped stay once its drawings add the damper's position and the bending stiffness."""
        if self.damper_position_m is None:
            return self.told
        stiffness_knm2 = self.stay.cable.bending_stiffness_knm2
        return replace(self.told, damper_position_m=self.damper_position_m, bending_stiffness_knm2=stiffness_knm2)

    def record(self, seconds: float) -> StayRecord:
        simulation = SimulatedStay(self.stay, self.loads, self.sensors)
        samples = simulation.advance(seconds)
        return StayRecord(samples, [sensor.rate_hz for sensor in self.sensors], simulation.force_kn)


def influence_width_m(cable: Cable) -> float:
    """Return the width of a cable's influence line: 10 m for a short hanger, and 100 m for a stay of 400 m."""
    return 2.4 * math.pow(cable.length_m, 0.62)


def random_stay(seed: int) -> StayScenario:
    """Draw a cable of 10 to 600 m with one to three sensors, and a hint that is wrong or absent.

    Most long ones have a damper. Some have clamped ends, a bushing, a cross-tie, cheap sensors, gaps or spikes.
    """
    random = np.random.default_rng([seed, 3])
    cable, force_kn = random_cable(random)
    damped = cable.length_m > DAMPED_FROM_M and random.random() < DAMPED_SHARE
    scenario = _equip(cable, force_kn, damped, random)
    hint_kn = None if random.random() < 0.4 else force_kn * log_uniform(random, 0.5, 2)
    return replace(scenario, told=replace(scenario.told, design_force_kn=hint_kn))


def random_damped_stay(seed: int) -> StayScenario:
    """Draw a stay of 80 to 600 m with a damper, and a design force within 20%. Otherwise it is like ``random_stay``."""
    random = np.random.default_rng([seed, 4])
    cable, force_kn = random_cable(random, DAMPED_FROM_M)
    return _equip(cable, force_kn, True, random)


def _equip(cable: Cable, force_kn: float, damped: bool, random: np.random.Generator) -> StayScenario:
    steep_deg = 90.0 if cable.length_m < 25 else cable.inclination_deg  # The shortest cables are hangers.
    cable = replace(cable, axial_stiffness_kn=AXIAL_KN_PER_KG_PER_M * cable.mass_kg_per_m, inclination_deg=steep_deg)
    attachments = _attachments(cable, force_kn, damped, random)
    stay = Stay(cable, attachments, log_uniform(random, 0.001, 0.005))
    # A vehicle weighs more against a short cable's force, and shakes its short span harder.
    size = cable.length_m / 120
    swing = 0.035 * random.uniform(0.3, 1.2) / math.sqrt(size)
    loads = StayLoads(
        base_kn=force_kn,
        seed=int(random.integers(2**31)),
        traffic=Traffic(swing, log_uniform(random, 15, 60), influence_width_m(cable)),
        wind_m_per_s=log_uniform(random, 2, 12),
        deck_m_per_s2=log_uniform(random, 0.004, 0.02) / math.sqrt(size),
        deck_hz=0.3 / math.sqrt(size),
    )
    # An engineer mounts the sensors beyond a damper or bushing.
    clear = max(
        (each.position_m / cable.length_m for each in attachments if each.position_m < 0.1 * cable.length_m),
        default=0.0,
    )
    sensors = _sensors(stay.string_hz(force_kn), clear, cable.length_m, random)
    told = Cable(cable.length_m, cable.mass_kg_per_m, force_kn * log_uniform(random, 1 / 1.2, 1.2), ends=cable.ends)
    return StayScenario(stay, told, loads, sensors)


def _attachments(cable: Cable, force_kn: float, damped: bool, random: np.random.Generator) -> tuple[Attachment, ...]:
    attachments, length_m = [], cable.length_m
    if damped:
        position_m, planes = random.uniform(*DAMPER_POSITIONS) * length_m, (0,) if random.random() < 0.4 else (0, 1)
        damper = viscous_damper(cable, force_kn, position_m, random.uniform(*BEST_MODES), planes)
        # A rubber or friction damper is a spring too.
        spring_kn_per_m = random.uniform(0.1, 0.5) * force_kn / position_m if random.random() < 0.25 else 0.0
        attachments.append(replace(damper, stiffness_kn_per_m=spring_kn_per_m))
    elif random.random() < 0.25:
        attachments.append(
            Attachment(random.uniform(0.005, 0.02) * length_m, 0, BUSHING_STIFFNESS * force_kn / length_m)
        )
    if length_m > DAMPED_FROM_M and random.random() < 0.1:
        tie_kn_per_m = random.uniform(1, 5) * force_kn / length_m
        attachments.append(Attachment(random.uniform(0.2, 0.5) * length_m, 0, tie_kn_per_m, planes=(0,)))
    return tuple(attachments)


def _sensors(string_hz: float, clear: float, length_m: float, random: np.random.Generator) -> tuple[Accelerometer, ...]:
    """Return sensors 1.5 to 4 m beyond the share ``clear`` of the length, at a rate that shows six modes or more."""
    suitable = [rate for rate in RATES_HZ if FILTER_CORNER * rate > 6 * string_hz]
    rate_hz = suitable[min(int(random.integers(2)), len(suitable) - 1)] if string_hz > 0.5 else suitable[0]
    noise_ug = CHEAP_NOISE_UG if random.random() < 0.2 else GOOD_NOISE_UG
    loss, spikes = float(random.choice([0, 0, 0.02, 0.1])), float(random.choice([0, 0, 0.001]))
    return tuple(
        Accelerometer(rate_hz, clear + random.uniform(1.5, 4) / length_m, plane, noise_ug, loss, spikes)
        for plane in (0, 1, 0)[: random.choice([1, 1, 2, 2, 3])]
    )
