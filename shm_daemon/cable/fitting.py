"""Fits the mechanical model to measured mode ratios, and decides whether they show a bending stiffness.

What is believed of a cable's fundamental and stiffness before any data.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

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


MAX_MODES = 40  # Higher modes add little, and depend ever more on the stiffness.
MODES = np.arange(1.0, MAX_MODES + 1)
LEAST_SCATTER = 1.5e-4  # No real mode follows a model closer than this share of its frequency.
DISAGREE_SHARE = 0.004  # A mode that misses the model by less than this share of its frequency is never dropped.
DETECT_SIGMAS, KEEP_SIGMAS = 3.0, 2.0  # Evidence needed to start, and to go on, using a fitted stiffness.
GIVEN_TOLERANCE = 0.1  # A given stiffness stands unless the fit differs from it by this share as well.
GIVEN_CHANCE = 0.5  # That the stiffness is as given, or too small to matter if none is.
STRAYING = 0.5 + (MODES / 8) ** 2  # Variance about the model, over the scatter's: high modes feel every fitting.
_SCATTERS = np.geomspace(LEAST_SCATTER, 0.02, 14)
_TABLE_STEP = 0.004  # In log frequency. The model is worked out at such steps, and is linear between them.


@dataclass(frozen=True)
class StiffnessFit:
    """The string frequency must change by the log factor ``log_scale``. The rest are as in `Ladder`."""

    log_scale: float
    stiffness_knm2: float
    scale_std: float
    scatter: float
    residuals: Floats


def model_modes(cable: Cable, string_hz: float, stiffness_knm2: float) -> tuple[Floats, Floats]:
    """Return the model's ratios, and the share of a change in string frequency that each mode follows."""
    place = math.log(string_hz) / _TABLE_STEP
    ratios, sensitivity = _tabulated(cable, round(place), stiffness_knm2)
    return ratios * (1 + (sensitivity - 1) * ((place - round(place)) * _TABLE_STEP)), sensitivity


@lru_cache(maxsize=4096)
def _tabulated(cable: Cable, place: int, stiffness_knm2: float) -> tuple[Floats, Floats]:
    string_hz = math.exp(place * _TABLE_STEP)
    ratios, nearby = (mechanics.mode_ratios(cable, string_hz * up, MODES, stiffness_knm2) for up in (1, 1.001))
    return ratios, (1 + np.log(nearby / ratios) / math.log(1.001)).clip(0.05, 1.5)


def fit_model(
    cable: Cable, string_hz: float, measured: Floats, information: Floats, stiffness_knm2: float, scatter: float
) -> StiffnessFit:
    """Fit the ``measured`` log ratios, starting from the stiffness and scatter in use."""
    given = cable.bending_stiffness_knm2 or 0.0
    per_stiffness = mechanics.inharmonicity(cable, string_hz, 1.0)
    modes = _Modes(cable, string_hz, measured, information)
    if np.count_nonzero(information > 1) < 3:
        return modes.fit(stiffness_knm2, scatter, free=False)[0]
    free, stretch_std, lever = modes.fit(stiffness_knm2, scatter, free=True)

    # What the stiffness may be, given these modes and the cable's weight. Clamping lifts all modes alike by about
    # 2√B/π, so there even a stiffness that is too small to detect matters.
    clamping = 2 / math.pi * (cable.ends == "clamped")
    estimate, assumed = free.stiffness_knm2 * per_stiffness, given * per_stiffness
    roots = np.sqrt([max(estimate - 5 * stretch_std, 0), max(estimate, 0) + 5 * stretch_std])
    edges = np.linspace(roots[0], roots[1], 41) ** 2
    stretches = np.append((edges[1:] + edges[:-1]) / 2, assumed)
    belief = np.exp(log_inharmonicity_density(cable, np.array([string_hz]), stretches))
    belief *= np.append(np.diff(edges), 0)
    belief[-1] = GIVEN_CHANCE * (bool(given) or not clamping)
    misfit = ((stretches - estimate) / stretch_std) ** 2 / 2
    belief = belief * np.exp(misfit.min() - misfit) + 1e-300
    belief /= belief.sum()

    sigmas = DETECT_SIGMAS if stiffness_knm2 == given else KEEP_SIGMAS
    if abs(estimate - assumed) > sigmas * stretch_std + GIVEN_TOLERANCE * assumed:
        chosen = free
    else:
        likely = float(belief @ np.sqrt(stretches)) ** 2 / per_stiffness
        chosen = modes.fit(likely if clamping and not given else given, scatter, free=False)[0]
    stretch = chosen.stiffness_knm2 * per_stiffness
    errors = lever * (stretches - stretch) + clamping * (np.sqrt(stretches) - math.sqrt(max(stretch, 0)))
    scale_std = math.sqrt(belief @ errors**2) if stretch >= 0 else lever * stretch_std
    return StiffnessFit(chosen.log_scale, chosen.stiffness_knm2, scale_std, chosen.scatter, chosen.residuals)


@dataclass(frozen=True)
class _Modes:
    cable: Cable
    string_hz: float
    measured: Floats
    information: Floats

    def fit(self, stiffness: float, scatter: float, free: bool) -> tuple[StiffnessFit, float, float]:
        """Fit the scale and, if ``free``, the stiffness, giving outlying modes little say.

        Also returns the standard error of the inharmonicity, and how far the scale falls per unit of it.
        """
        per_stiffness = mechanics.inharmonicity(self.cable, self.string_hz, 1.0)
        seen = self.information > 1
        noise = 1 / np.maximum(self.information, 1e-9)
        ratios, sensitivity = model_modes(self.cable, self.string_hz, stiffness)
        residuals = self.measured - np.log(ratios)
        log_scale = lever = leverage = 0.0
        for attempt in range(3):
            variance = noise + scatter**2 * STRAYING
            doubt = residuals**2 / (DETECT_SIGMAS**2 * variance if attempt else DISAGREE_SHARE**2)
            weights = seen / variance / (1 + doubt)
            along = weights * sensitivity / (weights @ sensitivity**2)
            log_scale += float(along @ residuals)
            if free:
                bending = MODES**2 / (2 + 2 * abs(stiffness * per_stiffness) * MODES**2)
                lever = float(along @ bending)
                across = bending - lever * sensitivity
                leverage = float(weights @ across**2) + 1.0
                step = float((weights * across) @ residuals) / leverage
                stiffness += step / per_stiffness
                before, ratios = ratios, mechanics.mode_ratios(self.cable, self.string_hz, MODES, stiffness)
                # Clamping lifts all modes alike as the stiffness grows, which is a change of scale.
                log_scale -= step * lever + math.log(ratios[1] / before[1]) - step * float(bending[1])
            residuals = self.measured - np.log(ratios) - log_scale * sensitivity
            scatter = _likeliest_scatter(residuals[seen] / STRAYING[seen] ** 0.5, (noise / STRAYING)[seen])
        return StiffnessFit(log_scale, stiffness, 0.0, scatter, residuals * seen), (leverage or 1.0) ** -0.5, lever


def _likeliest_scatter(residuals: Floats, noise: Floats) -> float:
    """Return the spread of the modes about the model, beyond their ``noise`` variance and allowing for outliers."""
    variance = noise + _SCATTERS[:, None] ** 2
    likelihood = -0.5 * np.log(variance) - 2.5 * np.log1p(residuals**2 / (4 * variance))
    return float(_SCATTERS[np.argmax(likelihood.sum(axis=1) - 0.5 * np.log(_SCATTERS))])
