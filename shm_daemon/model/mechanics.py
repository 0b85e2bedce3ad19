"""A cable's properties, its natural frequencies under a given force, and the force from a frequency.

Everything is stated through the *string frequency* ``√(T/m) / 2L``: the fundamental that a taut string would have
under the same force. The force is then always ``4mL²`` times its square, whatever the model, and the models differ
only in where they put the modes relative to it. Sag follows H. M. Irvine, *Cable Structures*, 1981.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from shm_daemon.util.arrays import Floats

MAX_MODES = 40  # That are followed. Higher ones add little, and depend ever more on the stiffness.
LEAST_DAMPING = 7e-4  # No cable in air has less.

Ends = Literal["pinned", "clamped"]

GRAVITY_M_PER_S2 = 9.80665
STEEL_DENSITY_KG_PER_M3 = 7850.0
STEEL_MODULUS_KN_PER_M2 = 2.0e8

TYPICAL_WAVE_SPEED_M_PER_S = 200.0  # √(T/m) of steel at 300 MPa. It does not depend on the cable's size.


@dataclass(frozen=True)
class Calibration:
    """A force known from a jack or lift-off test, and the ``frequency_hz`` that we reported at the time."""

    force_kn: float
    frequency_hz: float


@dataclass(frozen=True)
class Cable:
    """A cable's properties. The axial stiffness EA and the inclination from the horizontal serve the sag model.

    ``known_modes`` holds pairs of a mode's number and its frequency in Hz, as once measured. The damper's position is
    its distance from the nearer anchorage.
    """

    length_m: float
    mass_kg_per_m: float
    design_force_kn: float | None = None
    bending_stiffness_knm2: float | None = None
    ends: Ends = "pinned"
    axial_stiffness_kn: float | None = None
    inclination_deg: float = 0.0
    calibration: Calibration | None = None
    known_modes: tuple[tuple[int, float], ...] = ()
    damper_position_m: float | None = None


def string_force_kn(cable: Cable, frequency_hz: ArrayLike) -> Floats:
    """Return the taut string's force ``4mL²f²``."""
    force: Floats = 4e-3 * cable.mass_kg_per_m * cable.length_m**2 * np.asarray(frequency_hz, dtype=float) ** 2
    return force


def string_frequency_hz(cable: Cable, force_kn: float) -> float:
    """Return the taut string's fundamental under ``force_kn``."""
    return math.sqrt(1e3 * force_kn / cable.mass_kg_per_m) / (2 * cable.length_m)


def solid_bar_stiffness_knm2(cable: Cable) -> float:
    """Return EI of a round steel bar as heavy as the cable. Bundles of wires have less, grouted pipes a little more."""
    area_m2 = cable.mass_kg_per_m / STEEL_DENSITY_KG_PER_M3
    return STEEL_MODULUS_KN_PER_M2 * area_m2**2 / (4 * math.pi)


def inharmonicity(cable: Cable, string_hz: float, stiffness_knm2: float) -> float:
    """Return ``B = π²EI / TL²``, with which mode n of a pinned cable lies at ``n·√(1 + Bn²)`` string frequencies."""
    return math.pi**2 * stiffness_knm2 / (float(string_force_kn(cable, string_hz)) * cable.length_m**2)


def mode_ratios(cable: Cable, string_hz: float, modes: ArrayLike, stiffness_knm2: float | None = None) -> Floats:
    """Return the frequencies of ``modes`` (numbered from 1) as multiples of the string frequency.

    ``stiffness_knm2`` stands in for the cable's own EI. It may be negative, which describes ratios that fall with
    the mode number, as on a tendon with lumped masses or soft supports.
    """
    numbers = np.asarray(modes, dtype=float)
    stiffness = (cable.bending_stiffness_knm2 or 0.0) if stiffness_knm2 is None else stiffness_knm2
    coefficient = inharmonicity(cable, string_hz, stiffness)
    if coefficient > 0 and cable.ends == "clamped":
        ratios = clamped_ratios(math.pi / math.sqrt(coefficient), numbers)
    else:
        ratios = pinned_ratios(coefficient, numbers)
    if cable.axial_stiffness_kn is not None:
        lambda_squared = irvine_parameter(cable, float(string_force_kn(cable, string_hz)))
        # Sag and bending each add stiffness, so their squared frequencies add. Both are seldom large at once.
        ratios = np.sqrt(ratios**2 + sagging_ratios(lambda_squared, numbers) ** 2 - numbers**2)
    return ratios


def pinned_ratios(coefficient: float | Floats, modes: Floats) -> Floats:
    """Return ``n·√(1 + Bn²)`` for the inharmonicity ``coefficient`` B, in a form that still rises if B is negative."""
    term = coefficient * modes**2
    ratios: Floats = modes * np.sqrt(1 + np.abs(term)) ** np.sign(term)
    return ratios


def clamped_ratios(xi: float, modes: Floats) -> Floats:
    """Return the mode ratios of a tensioned beam with clamped ends, where ``xi = L·√(T/EI)``.

    The frequency equation splits into a symmetric and an antisymmetric factor. Each can be written as
    ``βL = nπ + 2·atan(β/α · h)``, with ``h = coth(αL/2)`` for odd n and ``tanh(αL/2)`` for even n, and iterating
    that gains at least half a digit a step.
    """
    beta = modes * math.pi
    parity = np.where(modes % 2 == 1, -1.0, 1.0)
    for _ in range(40):
        alpha = np.hypot(beta, xi)
        previous, beta = beta, modes * math.pi + 2 * np.arctan(beta / alpha * np.tanh(alpha / 2) ** parity)
        if np.all(np.abs(beta - previous) < 1e-11):
            break
    ratios: Floats = np.hypot(beta, xi) * beta / (math.pi * xi)
    return ratios


def irvine_parameter(cable: Cable, force_kn: float) -> float:
    """Return Irvine's λ², which weighs the cable's sag against its stretch; zero where EA is not given."""
    weight_kn = 1e-3 * cable.mass_kg_per_m * GRAVITY_M_PER_S2 * cable.length_m
    load = weight_kn * math.cos(math.radians(cable.inclination_deg)) / force_kn
    return load**2 * (cable.axial_stiffness_kn or 0.0) / (force_kn * (1 + load**2 / 8))


def sagging_ratios(lambda_squared: float, modes: Floats) -> Floats:
    """Return Irvine's in-plane mode ratios. Sag lifts odd mode n to somewhere below n + 2, and leaves the even ones."""
    if lambda_squared <= 0:
        return modes
    # With x = w/2 = nπ/2 + lift, the equation tan x = x − 4x³/λ² reads lift = π/2 + atan(x − 4x³/λ²): one root.
    low, high = np.zeros_like(modes), np.full_like(modes, math.pi)
    for _ in range(42):
        lift = (low + high) / 2
        x = modes * math.pi / 2 + lift
        below = lift < math.pi / 2 + np.arctan(x - 4 * x**3 / lambda_squared)
        low, high = np.where(below, lift, low), np.where(below, high, lift)
    ratios: Floats = np.where(modes % 2 == 1, modes + (low + high) / math.pi, modes)
    return ratios


def force_from_mode_kn(cable: Cable, frequency_hz: float, mode: int = 1, stiffness_knm2: float | None = None) -> float:
    """Return the force that puts ``mode`` at ``frequency_hz``, or NaN where bending alone would put it higher.

    Sag is left out: it can give one frequency to several forces.
    """
    taut = Cable(
        cable.length_m, cable.mass_kg_per_m, bending_stiffness_knm2=cable.bending_stiffness_knm2, ends=cable.ends
    )

    def excess_hz(string_hz: float) -> float:
        return string_hz * float(mode_ratios(taut, string_hz, [mode], stiffness_knm2)[0]) - frequency_hz

    lowest, highest = 1e-3 * frequency_hz / mode, 2 * frequency_hz / mode
    if excess_hz(lowest) > 0 or excess_hz(highest) < 0:
        return math.nan
    return float(string_force_kn(cable, brentq(excess_hz, lowest, highest, rtol=1e-12)))


def nominal_hz(cable: Cable) -> float:
    """Return the string frequency to assume until one is measured."""
    if cable.known_modes:
        return float(np.median([frequency_hz / mode for mode, frequency_hz in cable.known_modes]))
    if cable.design_force_kn is not None:
        return string_frequency_hz(cable, cable.design_force_kn)
    return TYPICAL_WAVE_SPEED_M_PER_S / (2 * cable.length_m)
