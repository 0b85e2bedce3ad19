"""The prior probabilities of a cable's string frequency and inharmonicity: what is believed before any data.

They rest on the cable's length and mass, and on the *hint*, if there is one: a design force or a known frequency.
"""

import numpy as np

from shm_daemon.model import mechanics
from shm_daemon.model.mechanics import TYPICAL_WAVE_SPEED_M_PER_S, Cable, nominal_hz
from shm_daemon.util.arrays import Floats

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


def has_hint(cable: Cable) -> bool:
    """Say whether a design force or a mode's frequency is given."""
    return bool(cable.design_force_kn or cable.known_modes)


def search_range_hz(cable: Cable) -> tuple[float, float]:
    """Return the lowest and highest string frequency that is searched."""
    lowest, highest = (speed / (2 * cable.length_m) for speed in WAVE_SPEEDS_M_PER_S)
    return min(lowest, nominal_hz(cable) / HINT_REACH), max(highest, nominal_hz(cable) * HINT_REACH)


def log_frequency_density(cable: Cable, string_hz: Floats) -> Floats:
    """Return the log probability density of the log of ``string_hz``. A hint can tip a balance and never more."""
    lowest, highest = search_range_hz(cable)
    speed = np.log(2 * cable.length_m * string_hz / TYPICAL_WAVE_SPEED_M_PER_S)
    density = 0.7 * _gaussian(speed, WAVE_SPEED_SPREAD) + 0.3 / np.log(highest / lowest)
    if cable.known_modes:
        density += KNOWN_TRUST * (_gaussian(np.log(string_hz / nominal_hz(cable)), KNOWN_SPREAD) - density)
    elif cable.design_force_kn is not None:
        density += HINT_TRUST * (_gaussian(np.log(string_hz / nominal_hz(cable)), HINT_SPREAD) - density)
    log_density: Floats = np.log(density)
    return log_density


def inharmonicity_of(cable: Cable, string_hz: Floats, stiffness_knm2: float) -> Floats:
    """Return `mechanics.inharmonicity` at each of ``string_hz``."""
    return mechanics.inharmonicity(cable, 1.0, stiffness_knm2) / string_hz**2


def log_inharmonicity_density(cable: Cable, string_hz: Floats, inharmonicity: Floats) -> Floats:
    """Return the log probability density of ``inharmonicity``, where it is not as given."""
    usual = inharmonicity_of(
        cable, string_hz, cable.bending_stiffness_knm2 or mechanics.solid_bar_stiffness_knm2(cable)
    )
    size = np.abs(inharmonicity)
    rising = 0.8 * _heavy_tail(size, usual) + 0.15 * _heavy_tail(size, STIFF_OUTLIER)
    given = inharmonicity_of(cable, string_hz, cable.bending_stiffness_knm2 or 0.0)
    rising *= size < np.maximum(LARGEST_INHARMONICITY, 3 * given)
    return np.log(
        np.where(inharmonicity >= 0, rising, 0.05 * _heavy_tail(size, FALLING) * (size < STEEPEST_FALL)) + 1e-60
    )


def _gaussian(deviation: Floats, spread: float) -> Floats:
    density: Floats = np.exp(-0.5 * (deviation / spread) ** 2) / (spread * np.sqrt(2 * np.pi))
    return density


def _heavy_tail(size: Floats, scale: Floats | float) -> Floats:
    density: Floats = scale / (scale + size) ** 2
    return density
