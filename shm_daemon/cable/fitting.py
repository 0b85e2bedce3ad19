"""The fit of the mechanical model to measured mode ratios, and the test of whether they show a bending stiffness."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from shm_daemon.cable.priors import log_inharmonicity_density
from shm_daemon.model import mechanics
from shm_daemon.model.mechanics import MAX_MODES, Cable
from shm_daemon.util.arrays import Floats

MODES = np.arange(1.0, MAX_MODES + 1)
LEAST_SCATTER = 1.5e-4  # No real mode follows a model closer than this share of its frequency.
DISAGREE_SHARE = 0.004  # A mode that misses the model by less than this share of its frequency is never dropped.
DETECT_SIGMAS = 3.0  # Standard errors needed to start using a fitted stiffness,
KEEP_SIGMAS = 2.0  # and to go on using it.
GIVEN_TOLERANCE = 0.1  # A given stiffness stands unless the fit differs from it by this share as well.
GIVEN_CHANCE = 0.5  # That the stiffness is as given, or too small to matter if none is.
STRAYING = 0.5 + (MODES / 8) ** 2  # Variance about the model, over the scatter's: high modes feel every fitting.
_SCATTERS = np.geomspace(LEAST_SCATTER, 0.02, 14)
_TABLE_STEP = 0.004  # In log frequency. The model is worked out at such steps, and is linear between them.


@dataclass(frozen=True)
class StiffnessFit:
    """A fitted model, under which the string frequency must change by the log factor ``log_scale``.

    ``residuals`` are the modes' log deviations from it. The rest are as in `ModalModel`.
    """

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
    modes = _Modes(cable, string_hz, measured, information)
    if np.count_nonzero(information > 1) < 3:
        return modes.fit(stiffness_knm2, scatter, free=False)[0]
    free_fit, std, lever = modes.fit(stiffness_knm2, scatter, free=True)

    # Clamping lifts all modes alike by about 2√B/π, so there even a stiffness that is too small to detect matters.
    clamped = cable.ends == "clamped"
    clamping = 2 / math.pi if clamped else 0.0
    given = cable.bending_stiffness_knm2 or 0.0
    per_stiffness = mechanics.inharmonicity(cable, string_hz, 1.0)
    estimate = free_fit.stiffness_knm2 * per_stiffness
    assumed = given * per_stiffness
    values, posterior = _inharmonicity_posterior(cable, string_hz, estimate, std, assumed)

    sigmas = DETECT_SIGMAS if stiffness_knm2 == given else KEEP_SIGMAS
    if abs(estimate - assumed) > sigmas * std + GIVEN_TOLERANCE * assumed:
        chosen = free_fit
    elif clamped and not given:
        likely = float(posterior @ np.sqrt(values)) ** 2 / per_stiffness
        chosen = modes.fit(likely, scatter, free=False)[0]
    else:
        chosen = modes.fit(given, scatter, free=False)[0]
    inharmonicity = chosen.stiffness_knm2 * per_stiffness
    errors = lever * (values - inharmonicity) + clamping * (np.sqrt(values) - math.sqrt(max(inharmonicity, 0)))
    return replace(chosen, scale_std=math.sqrt(posterior @ errors**2) if inharmonicity >= 0 else lever * std)


def _inharmonicity_posterior(
    cable: Cable, string_hz: float, estimate: float, std: float, assumed: float
) -> tuple[Floats, Floats]:
    """Return inharmonicities around a fitted ``estimate``, the ``assumed`` one last, and the chance of each."""
    roots = np.sqrt([max(estimate - 5 * std, 0), max(estimate, 0) + 5 * std])
    edges = np.linspace(roots[0], roots[1], 41) ** 2
    values = np.append((edges[1:] + edges[:-1]) / 2, assumed)
    prior = np.exp(log_inharmonicity_density(cable, np.array([string_hz]), values))
    prior *= np.append(np.diff(edges), 0)
    if cable.bending_stiffness_knm2 or cable.ends != "clamped":
        prior[-1] = GIVEN_CHANCE
    misfit = ((values - estimate) / std) ** 2 / 2
    posterior = prior * np.exp(misfit.min() - misfit) + 1e-300
    return values, posterior / posterior.sum()


@dataclass(frozen=True)
class _Modes:
    """A cable's ``measured`` log mode ratios, each known with the reciprocal variance ``information``."""

    cable: Cable
    string_hz: float
    measured: Floats
    information: Floats

    def fit(self, stiffness: float, scatter: float, free: bool) -> tuple[StiffnessFit, float, float]:
        """Fit the scale and, if ``free``, the stiffness, giving outlying modes little weight.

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
                before = ratios
                ratios = mechanics.mode_ratios(self.cable, self.string_hz, MODES, stiffness)
                # Clamping lifts all modes alike as the stiffness grows, which is a change of scale.
                log_scale -= step * lever + math.log(ratios[1] / before[1]) - step * float(bending[1])
            residuals = self.measured - np.log(ratios) - log_scale * sensitivity
            scatter = _likeliest_scatter(residuals[seen] / STRAYING[seen] ** 0.5, (noise / STRAYING)[seen])
        fit = StiffnessFit(log_scale, stiffness, scale_std=0.0, scatter=scatter, residuals=residuals * seen)
        return fit, (leverage or 1.0) ** -0.5, lever


def _likeliest_scatter(residuals: Floats, noise: Floats) -> float:
    """Return the spread of the modes about the model, beyond their ``noise`` variance and allowing for outliers."""
    variance = noise + _SCATTERS[:, None] ** 2
    likelihood = -0.5 * np.log(variance) - 2.5 * np.log1p(residuals**2 / (4 * variance))
    return float(_SCATTERS[np.argmax(likelihood.sum(axis=1) - 0.5 * np.log(_SCATTERS))])
