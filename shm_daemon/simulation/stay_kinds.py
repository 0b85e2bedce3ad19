"""Twenty-one kinds of record from physical stays, each drawn afresh by its name and a seed."""

import zlib
from dataclasses import dataclass, replace

import numpy as np

from shm_daemon.model.mechanics import Cable
from shm_daemon.simulation.accelerometer import CHEAP_NOISE_UG, GOOD_NOISE_UG, Accelerometer
from shm_daemon.simulation.stay import StayLoads
from shm_daemon.simulation.stay_modes import Attachment, Stay, viscous_damper
from shm_daemon.simulation.stay_population import (
    AXIAL_KN_PER_KG_PER_M,
    BEST_MODES,
    BUSHING_STIFFNESS,
    StayScenario,
    influence_width_m,
)
from shm_daemon.simulation.traffic import Traffic

VARIATION = 0.12  # Sizes and places vary by this share with the seed, as among the neighbours of one stay.
DESIGN_FORCE_FACTOR = 1.08  # The design force is a hint, and somewhat off.
KNOWN_FREQUENCY_ERROR = 0.02  # A frequency measured once, in another season.
BUSHING_POSITION = 0.02  # As a share of the length: the mouth of the guide pipe.
TIE_POSITION, TIE_STIFFNESS = 0.3, 3.5  # As a share of the length, and in T/L: a thin rope to the neighbouring stays.
BREAK_AT, BREAK_DROP = 0.6, 0.06  # As shares of the record and of the force: a few strands of a large stay.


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
    420,
    90,
    6200,
    1000,
    24,
    seconds=1200,
    rate_hz=25,
    sensor_position=0.03,
    swing=0.018,
    headway_s=35,
    deck_m_per_s2=0.006,
)
_SHORT = Kind(45, 38, 2400, 120, 65, rate_hz=100, sensor_position=0.08, deck_m_per_s2=0.014)
_HANGER = Kind(
    11, 20, 700, 25, 90, 0.004, seconds=300, sensor_position=0.22, deck_m_per_s2=0.045, deck_hz=1.3, swing=0.08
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
    kind, random = KINDS[name], np.random.default_rng([seed, zlib.crc32(name.encode())])

    def varied(value: float) -> float:
        return value * random.uniform(1 - VARIATION, 1 + VARIATION)

    length_m, mass_kg_per_m = varied(kind.length_m), varied(kind.mass_kg_per_m)
    # The force goes with the size, or the number of modes that the sensor passes would make it another kind.
    force_kn = varied(kind.force_kn) * mass_kg_per_m / kind.mass_kg_per_m * (length_m / kind.length_m) ** 2
    cable = Cable(
        length_m,
        mass_kg_per_m,
        bending_stiffness_knm2=varied(kind.bending_stiffness_knm2),
        axial_stiffness_kn=AXIAL_KN_PER_KG_PER_M * mass_kg_per_m,
        inclination_deg=kind.inclination_deg,
    )
    attachments, position = [], varied(kind.sensor_position)
    if kind.damper_position:
        damper_m = varied(kind.damper_position) * length_m
        attachments.append(viscous_damper(cable, force_kn, damper_m, random.uniform(*BEST_MODES), kind.planes))
        position = damper_m / length_m + varied(kind.sensor_position - kind.damper_position)
    if kind.bushing:
        attachments.append(Attachment(varied(BUSHING_POSITION) * length_m, 0, BUSHING_STIFFNESS * force_kn / length_m))
    if kind.cross_tie:
        tie_kn_per_m = varied(TIE_STIFFNESS) * force_kn / length_m
        attachments.append(Attachment(varied(TIE_POSITION) * length_m, 0, tie_kn_per_m, planes=(0,)))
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
