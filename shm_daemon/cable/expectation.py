"""What is believed of a cable's fundamental and stiffness before any data."""

import numpy as np

from shm_daemon.arrays import Floats
from shm_daemon.cable import mechanics
from shm_daemon.cable.properties import Cable

TYPICAL_WAVE_SPEED_M_PER_S = 200.0  # √(T/m) of steel at 300 MPa. It does not depend on the cable's size.
WAVE_SPEEDS_M_PER_S = (20.0, 900.0)  # From a nearly slack hanger to a carbon tendon.
WAVE_SPEED_SPREAD = 0.6  # In e-folds.
HINT_TRUST = 0.65  # The chance that the design force is about right,
HINT_SPREAD = 0.25  # meaning within this many e-folds of frequency; twice the force is 0.35.
KNOWN_TRUST = 0.8  # The chance that a frequency once measured still holds,
KNOWN_SPREAD = 0.035  # within this many e-folds: the seasons, and the rounding of whoever noted it.
HINT_REACH = 2.5  # Fundamentals within this factor of the design force's are always searched.
LARGEST_INHARMONICITY = 0.06  # ξ = 13. Anything stiffer is a beam, unless its stiffness is given.
STIFF_OUTLIER = 2e-3  # The inharmonicity of cables far stiffer than their weight suggests, such as grouted pipes.
FALLING = 4e-4  # The size of the negative inharmonicity that lumped masses and soft supports give,
STEEPEST_FALL = 4e-3  # and the most.


def nominal_hz(cable: Cable) -> float:
    """Return the string frequency to assume until one is measured."""
    if cable.known_modes:
        return float(np.median([frequency_hz / mode for mode, frequency_hz in cable.known_modes]))
    if cable.design_force_kn is not None:
        return mechanics.string_frequency_hz(cable, cable.design_force_kn)
    return TYPICAL_WAVE_SPEED_M_PER_S / (2 * cable.length_m)


def range_hz(cable: Cable) -> tuple[float, float]:
    """Return the lowest and highest string frequency that is searched."""
    lowest, highest = (speed / (2 * cable.length_m) for speed in WAVE_SPEEDS_M_PER_S)
    return min(lowest, nominal_hz(cable) / HINT_REACH), max(highest, nominal_hz(cable) * HINT_REACH)


def log_frequency_density(cable: Cable, string_hz: Floats) -> Floats:
    """Return the log probability density of the log of ``string_hz``. A hint can tip a balance and never more."""
    lowest, highest = range_hz(cable)
    speed = np.log(2 * cable.length_m * string_hz / TYPICAL_WAVE_SPEED_M_PER_S)
    density = 0.7 * _bell(speed, WAVE_SPEED_SPREAD) + 0.3 / np.log(highest / lowest)
    if cable.known_modes:
        density += KNOWN_TRUST * (_bell(np.log(string_hz / nominal_hz(cable)), KNOWN_SPREAD) - density)
    elif cable.design_force_kn is not None:
        density += HINT_TRUST * (_bell(np.log(string_hz / nominal_hz(cable)), HINT_SPREAD) - density)
    log_density: Floats = np.log(density)
    return log_density


def inharmonicity_of(cable: Cable, string_hz: Floats, stiffness_knm2: float) -> Floats:
    """Return `mechanics.inharmonicity` at each of ``string_hz``."""
    return mechanics.inharmonicity(cable, 1.0, stiffness_knm2) / string_hz**2


def log_inharmonicity_density(cable: Cable, string_hz: Floats, stretch: Floats) -> Floats:
    """Return the log probability density of the inharmonicity ``stretch``, where it is not as given."""
    usual = inharmonicity_of(
        cable, string_hz, cable.bending_stiffness_knm2 or mechanics.solid_bar_stiffness_knm2(cable)
    )
    size = np.abs(stretch)
    rising = 0.8 * _tail(size, usual) + 0.15 * _tail(size, STIFF_OUTLIER)
    given = inharmonicity_of(cable, string_hz, cable.bending_stiffness_knm2 or 0.0)
    rising *= size < np.maximum(LARGEST_INHARMONICITY, 3 * given)
    return np.log(np.where(stretch >= 0, rising, 0.05 * _tail(size, FALLING) * (size < STEEPEST_FALL)) + 1e-60)


def _bell(deviation: Floats, spread: float) -> Floats:
    density: Floats = np.exp(-0.5 * (deviation / spread) ** 2) / (spread * np.sqrt(2 * np.pi))
    return density


def _tail(size: Floats, scale: Floats | float) -> Floats:
    density: Floats = scale / (scale + size) ** 2
    return density
