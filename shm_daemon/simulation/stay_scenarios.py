"""Draws simulated stays with their loads and sensors, and makes their records.

``draw_kind`` gives one of twenty-one kinds, drawn afresh by its name and a seed. ``random_stay`` and
``random_damped_stay`` draw from the whole range of sizes.
"""

import math
import zlib
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from shm_daemon.model.mechanics import Cable
from shm_daemon.simulation.loads import StayLoads, Traffic
from shm_daemon.simulation.population import RATES_HZ, log_uniform, random_cable
from shm_daemon.simulation.stay import CHEAP_NOISE_UG, FILTER_CORNER, GOOD_NOISE_UG, Accelerometer, SimulatedStay
from shm_daemon.simulation.stay_modes import Attachment, Stay, viscous_damper
from shm_daemon.util.arrays import Floats

# EA for each kg/m: steel of 195 GPa and 7,850 kg/m³.
AXIAL_KN_PER_KG_PER_M = 195e6 / 7850
BEST_MODES = (1.5, 3.5)  # Dampers are sized for the low modes that rain and wind excite.
DAMPER_POSITIONS = (0.02, 0.04)  # As shares of the length: as far up as a bracket on the deck reaches.
DAMPED_FROM_M, DAMPED_SHARE = 80.0, 0.75  # Most stays longer than this carry a damper.
BUSHING_STIFFNESS = 1000.0  # In T/L: all but a support.

# For the kinds.
VARIATION = 0.12  # Sizes and places vary by this share with the seed, as among the neighbours of one stay.
DESIGN_FORCE_FACTOR = 1.08  # The design force is a hint, and somewhat off.
KNOWN_FREQUENCY_ERROR = 0.02  # A frequency measured once, in another season.
BUSHING_POSITION = 0.02  # As a share of the length: the mouth of the guide pipe.
TIE_POSITION, TIE_STIFFNESS = 0.3, 3.5  # As a share of the length, and in T/L: a thin rope to the neighbouring stays.
BREAK_AT, BREAK_DROP = 0.6, 0.06  # As shares of the record and of the force: a few strands of a large stay.


@dataclass(frozen=True)
class StayRecord:
    """The record of a stay: each sensor's ``samples`` from time 0, and the true force at the first one's instants."""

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
    """A ``stay`` with its loads and sensors. ``told`` is the cable as it is described to the monitor."""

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


@dataclass(frozen=True)
class Kind:
    """The typical values of one kind of record. Positions are shares of the length.

    There is a sensor in each of ``planes``, and a damper acts in the same ones.
    """

    length_m: float = 120
    mass_kg_per_m: float = 60
    force_kn: float = 4000
    bending_stiffness_knm2: float = 300
    inclination_deg: float = 35
    damping: float = 0.002
    damper_position: float | None = None
    bushing: bool = False
    cross_tie: bool = False
    seconds: float = 600
    rate_hz: float = 50
    sensor_position: float = 0.045
    planes: tuple[int, ...] = (0,)
    noise_ug: float = GOOD_NOISE_UG
    loss: float = 0.0
    wind_m_per_s: float = 4
    deck_m_per_s2: float = 0.011
    deck_hz: float = 0.3
    swing: float = 0.032
    headway_s: float = 22
    train_every_s: float | None = None
    breaks: bool = False
    frequency_known: bool = False


_DAMPER = Kind(damper_position=0.03)
_TWO_PLANES = Kind(damper_position=0.035, sensor_position=0.058, planes=(0, 1))
_LONG = Kind(
    length_m=420,
    mass_kg_per_m=90,
    force_kn=6200,
    bending_stiffness_knm2=1000,
    inclination_deg=24,
    seconds=1200,
    rate_hz=25,
    sensor_position=0.03,
    swing=0.018,
    headway_s=35,
    deck_m_per_s2=0.006,
)
_SHORT = Kind(
    length_m=45,
    mass_kg_per_m=38,
    force_kn=2400,
    bending_stiffness_knm2=120,
    inclination_deg=65,
    rate_hz=100,
    sensor_position=0.08,
    deck_m_per_s2=0.014,
)
_HANGER = Kind(
    length_m=11,
    mass_kg_per_m=20,
    force_kn=700,
    bending_stiffness_knm2=25,
    inclination_deg=90,
    damping=0.004,
    seconds=300,
    sensor_position=0.22,
    deck_m_per_s2=0.045,
    deck_hz=1.3,
    swing=0.08,
)

KINDS = {
    "plain": Kind(),
    "windy": Kind(planes=(0, 1), wind_m_per_s=12),
    "busy-deck": Kind(deck_m_per_s2=0.022, headway_s=8),
    "calm-night": Kind(seconds=1800, wind_m_per_s=1, deck_m_per_s2=0.0003, swing=0.003, headway_s=120),
    "cheap-sensor": Kind(seconds=1800, noise_ug=CHEAP_NOISE_UG, wind_m_per_s=2.5, deck_m_per_s2=0.001),
    "damper": _DAMPER,
    "damper-two-planes": _TWO_PLANES,
    "bushing": Kind(bushing=True),
    "cross-tie": Kind(cross_tie=True),
    "long": _LONG,
    "long-damper": replace(_LONG, damper_position=0.02),
    "short": _SHORT,
    "short-slow-sensor": replace(_SHORT, rate_hz=25),
    "hanger": replace(_HANGER, rate_hz=200),
    "hanger-slow-sensor": replace(_HANGER, rate_hz=62.5),
    "train": Kind(headway_s=300, train_every_s=300, deck_m_per_s2=0.01),
    "damper-break": replace(_DAMPER, breaks=True, loss=0.05),
    "damper-cheap-sensor": replace(_DAMPER, seconds=1800, noise_ug=CHEAP_NOISE_UG),
    "faint": Kind(
        seconds=3600,
        noise_ug=CHEAP_NOISE_UG,
        wind_m_per_s=1.2,
        deck_m_per_s2=0.00025,
        swing=0.004,
        frequency_known=True,
    ),
    "hanger-two-modes": replace(_HANGER, frequency_known=True),
    "damper-hour": replace(_TWO_PLANES, seconds=3600),
}


def draw_kind(name: str, seed: int) -> StayScenario:
    """Return a stay of the kind ``name``, whose record should last ``KINDS[name].seconds``."""
    kind = KINDS[name]
    random = np.random.default_rng([seed, zlib.crc32(name.encode())])

    def varied(value: float) -> float:
        return value * random.uniform(1 - VARIATION, 1 + VARIATION)

    length_m = varied(kind.length_m)
    mass_kg_per_m = varied(kind.mass_kg_per_m)
    # The force goes with the size, or the number of modes that the sensor passes would make it another kind.
    force_kn = varied(kind.force_kn) * mass_kg_per_m / kind.mass_kg_per_m * (length_m / kind.length_m) ** 2
    cable = Cable(
        length_m,
        mass_kg_per_m,
        bending_stiffness_knm2=varied(kind.bending_stiffness_knm2),
        axial_stiffness_kn=AXIAL_KN_PER_KG_PER_M * mass_kg_per_m,
        inclination_deg=kind.inclination_deg,
    )
    attachments = []
    position = varied(kind.sensor_position)
    if kind.damper_position:
        damper_m = varied(kind.damper_position) * length_m
        attachments.append(viscous_damper(cable, force_kn, damper_m, random.uniform(*BEST_MODES), kind.planes))
        position = damper_m / length_m + varied(kind.sensor_position - kind.damper_position)
    if kind.bushing:
        attachments.append(_bushing(varied(BUSHING_POSITION), length_m, force_kn))
    if kind.cross_tie:
        tie_kn_per_m = varied(TIE_STIFFNESS) * force_kn / length_m
        attachments.append(Attachment(varied(TIE_POSITION) * length_m, stiffness_kn_per_m=tie_kn_per_m, planes=(0,)))
    stay = Stay(cable, tuple(attachments), kind.damping)

    told = Cable(length_m, mass_kg_per_m, DESIGN_FORCE_FACTOR * force_kn)
    if kind.frequency_known:
        known_hz = stay.string_hz(force_kn) * (1 + KNOWN_FREQUENCY_ERROR * float(random.choice([-1, 1])))
        told = replace(told, known_modes=((1, known_hz),))
    loads = StayLoads(
        base_kn=force_kn,
        seed=int(random.integers(2**31)),
        traffic=Traffic(kind.swing, kind.headway_s, influence_width_m(cable), train_every_s=kind.train_every_s),
        wind_m_per_s=kind.wind_m_per_s,
        deck_m_per_s2=kind.deck_m_per_s2,
        deck_hz=kind.deck_hz,
        break_at_s=BREAK_AT * kind.seconds if kind.breaks else None,
        break_drop=BREAK_DROP,
    )
    sensors = [Accelerometer(kind.rate_hz, position, plane, kind.noise_ug, kind.loss) for plane in kind.planes]
    return StayScenario(stay, told, loads, tuple(sensors))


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
    return _equip(cable, force_kn, damped=True, random=random)


def influence_width_m(cable: Cable) -> float:
    """Return the width of a cable's influence line: 10 m for a short hanger, and 100 m for a stay of 400 m."""
    return 2.4 * math.pow(cable.length_m, 0.62)


def _equip(cable: Cable, force_kn: float, damped: bool, random: np.random.Generator) -> StayScenario:
    """Give a cable random attachments, loads and sensors."""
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
    attachments = []
    length_m = cable.length_m
    if damped:
        position_m = random.uniform(*DAMPER_POSITIONS) * length_m
        planes = (0,) if random.random() < 0.4 else (0, 1)
        damper = viscous_damper(cable, force_kn, position_m, random.uniform(*BEST_MODES), planes)
        # A rubber or friction damper is a spring too.
        spring_kn_per_m = random.uniform(0.1, 0.5) * force_kn / position_m if random.random() < 0.25 else 0.0
        attachments.append(replace(damper, stiffness_kn_per_m=spring_kn_per_m))
    elif random.random() < 0.25:
        attachments.append(_bushing(random.uniform(0.005, 0.02), length_m, force_kn))
    if length_m > DAMPED_FROM_M and random.random() < 0.1:
        tie_kn_per_m = random.uniform(1, 5) * force_kn / length_m
        attachments.append(
            Attachment(random.uniform(0.2, 0.5) * length_m, stiffness_kn_per_m=tie_kn_per_m, planes=(0,))
        )
    return tuple(attachments)


def _bushing(position: float, length_m: float, force_kn: float) -> Attachment:
    """Return a bushing at the share ``position`` of the length."""
    return Attachment(position * length_m, stiffness_kn_per_m=BUSHING_STIFFNESS * force_kn / length_m)


def _sensors(string_hz: float, clear: float, length_m: float, random: np.random.Generator) -> tuple[Accelerometer, ...]:
    """Return sensors 1.5 to 4 m beyond the share ``clear`` of the length, at a rate that shows six modes or more."""
    suitable = [rate for rate in RATES_HZ if FILTER_CORNER * rate > 6 * string_hz]
    rate_hz = suitable[0]
    if string_hz > 0.5:
        rate_hz = suitable[min(int(random.integers(2)), len(suitable) - 1)]
    noise_ug = CHEAP_NOISE_UG if random.random() < 0.2 else GOOD_NOISE_UG
    loss = float(random.choice([0, 0, 0.02, 0.1]))
    spikes = float(random.choice([0, 0, 0.001]))
    planes = (0, 1, 0)[: random.choice([1, 1, 2, 2, 3])]
    positions = [clear + random.uniform(1.5, 4) / length_m for _ in planes]
    return tuple(
        Accelerometer(rate_hz, position, plane, noise_ug=noise_ug, loss=loss, spikes=spikes)
        for position, plane in zip(positions, planes, strict=True)
    )
