"""Draws random cables, sensors and troubles for the quick simulator, from short hangers to the longest stays."""

import math
from dataclasses import dataclass, replace

import numpy as np

from shm_daemon.model import mechanics
from shm_daemon.model.mechanics import Cable
from shm_daemon.simulation.cable import PASSBAND, Excitation, ForeignLine, SimulatedCable, SimulatedSensor
from shm_daemon.simulation.loads import Loads
from shm_daemon.util.arrays import Floats

RATES_HZ = (25.0, 50.0, 100.0, 200.0, 500.0)
STIFFEST_XI = 20.0  # The least ξ = L·√(T/EI) that is drawn. A smaller one is a stiffer cable.


@dataclass(frozen=True)
class Scenario:
    """A ``cable`` with its loads and sensors. ``told`` is the cable as it is described to the monitor."""

    cable: Cable
    told: Cable
    loads: Loads
    sensors: tuple[SimulatedSensor, ...]
    excitation: Excitation
    seed: int

    @property
    def string_hz(self) -> float:
        return mechanics.string_frequency_hz(self.cable, self.loads.base_kn)

    def record(self, seconds: float) -> list[Floats]:
        """Return each sensor's samples."""
        return SimulatedCable(self.cable, self.loads, self.sensors, self.seed, self.excitation).advance(seconds)


def random_scenario(seed: int, harsh: bool = False) -> Scenario:
    """Draw a cable of 10 to 600 m with one to four sensors, some modes missing, and a hint that is wrong or absent.

    An ordinary cable has eight modes or more before some are taken away. A ``harsh`` one may have six, and may also
    have deck modes, mains hum, one dominant mode and one that a damper has shifted.
    """
    random = np.random.default_rng([seed, 1])
    cable, force_kn = random_cable(random)
    string_hz = mechanics.string_frequency_hz(cable, force_kn)
    # An engineer picks a rate that shows eight modes or more.
    suitable = [rate for rate in RATES_HZ if PASSBAND * rate > 8 * string_hz]
    rate_hz = suitable[min(int(random.integers(2)), len(suitable) - 1)]
    excitation = _excitation(random, string_hz, rate_hz, fewest_modes=6 if harsh else 8)
    if not harsh:
        absent = {mode: gain for mode, gain in excitation.gains.items() if gain == 0}
        excitation = Excitation(excitation.modes, excitation.damping, absent)
    sensors = _sensors(random, rate_hz)
    told = replace(
        cable,
        design_force_kn=None if random.random() < 0.4 else force_kn * log_uniform(random, 0.25, 4),
        bending_stiffness_knm2=cable.bending_stiffness_knm2 if random.random() < 0.3 else None,
        axial_stiffness_kn=cable.axial_stiffness_kn if random.random() < 0.3 else None,
    )
    loads = Loads(force_kn, seed, traffic=float(random.choice([0.0, 0.03, 0.08])))
    return Scenario(cable=cable, told=told, loads=loads, sensors=sensors, excitation=excitation, seed=seed)


def random_cable(random: np.random.Generator, shortest_m: float = 10) -> tuple[Cable, float]:
    """Return a cable of up to 600 m, and its force in kN."""
    length_m = log_uniform(random, shortest_m, 600)
    cable = Cable(length_m, random.uniform(0.5, 1.5) * 6 * math.sqrt(min(length_m, 250)))
    area_m2 = cable.mass_kg_per_m / mechanics.STEEL_DENSITY_KG_PER_M3
    force_kn = random.uniform(250 if length_m > 100 else 100, 750) * 1e3 * area_m2
    stiffness = random.uniform(0.1, 1.0) * mechanics.solid_bar_stiffness_knm2(cable)
    cable = replace(
        cable,
        bending_stiffness_knm2=min(stiffness, force_kn * (length_m / STIFFEST_XI) ** 2),
        ends="clamped" if random.random() < 0.4 else "pinned",
        axial_stiffness_kn=mechanics.STEEL_MODULUS_KN_PER_M2 * area_m2 if length_m > 100 else None,
        inclination_deg=random.uniform(20, 70),
    )
    return cable, force_kn


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


def _excitation(random: np.random.Generator, string_hz: float, rate_hz: float, fewest_modes: int) -> Excitation:
    most_modes = max(min(int(PASSBAND * rate_hz / string_hz), 30), 8)
    modes = int(random.integers(fewest_modes, most_modes, endpoint=True))
    gains = {mode: 0.0 for mode in range(1, modes + 1) if random.random() < 0.15}
    if random.random() < 0.3:  # The lowest modes are missing.
        gains |= dict.fromkeys(range(1, int(random.integers(2, 4))), 0.0)
    if random.random() < 0.15:  # One mode dominates.
        gains[int(random.integers(3, modes, endpoint=True))] = log_uniform(random, 5, 25)
    shifts = {int(random.integers(1, 5)): random.uniform(0.005, 0.03)} if random.random() < 0.2 else {}
    foreign = [
        ForeignLine(log_uniform(random, 0.25, 4), log_uniform(random, 0.2, 2), log_uniform(random, 0.005, 0.02))
        for _ in range(random.choice([0, 0, 1, 2, 3]))
    ]
    if random.random() < 0.3:  # Mains hum.
        foreign.append(ForeignLine(float(random.choice([50, 60])), log_uniform(random, 0.2, 3), damping=0.0))
    return Excitation(
        modes, damping=log_uniform(random, 0.001, 0.008), gains=gains, shifts=shifts, foreign=tuple(foreign)
    )


def _sensors(random: np.random.Generator, rate_hz: float) -> tuple[SimulatedSensor, ...]:
    midspan = random.random() < 0.1
    noise = log_uniform(random, 0.05, 1.0)
    loss = random.choice([0, 0, 0.1, 0.2])
    spikes = random.choice([0, 0, 0.005])
    return tuple(
        SimulatedSensor(
            rate_hz=rate_hz,
            position=0.5 if midspan else log_uniform(random, 0.02, 0.4),
            noise=noise * log_uniform(random, 0.7, 1.4),
            loss=float(loss),
            spikes=float(spikes),
            plane=int(random.random() < 0.25),
        )
        for _ in range(random.choice([1, 1, 2, 2, 3, 4]))
    )
