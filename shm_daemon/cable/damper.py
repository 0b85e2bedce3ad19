"""What a damper near the anchorage does to a cable's modes, and which damper the measured modes show.

Low modes pass a damper and high ones are pinned by it, so fₙ/n rises and then levels off. Taken for bending
stiffness, that gives a force several percent off. The modes' widths tell the two apart.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from shm_daemon.model import mechanics
from shm_daemon.model.mechanics import Cable
from shm_daemon.util.arrays import Floats, Integers

USUAL_POSITIONS = (0.012, 0.02, 0.028, 0.036, 0.045)  # Shares of the length, tried where none is given.
UNDECLARED_CHANCE = 0.1  # That a cable has a damper which its configuration does not name.
UNEXPLAINED = 0.012  # In log frequency. Broad modes may have a damper that the model lacks, such as one with a spring.
BEST_MODES = np.geomspace(0.5, 32, 13)  # A damper's size, as the number of the mode that it damps best.
USUAL_BEST_MODE = 3.0  # Designers aim at the low modes,
BEST_MODE_SPREAD = 1.0  # within this many e-folds.
OWN_DAMPINGS = np.array([0.001, 0.002, 0.004, 0.008])  # The damping ratios that steel and air alone may give,
OWN_CHANCES = np.array([0.35, 0.35, 0.2, 0.1])  # and the chance of each.
DAMPED_RATIO = 0.004  # Modes that are sharper than this show no damper, unless one is declared
DAMPED_WIDTH = 0.07  # or they are this many string frequencies wide, since a damper does little for the highest.
STIFFNESS_SHARES = np.geomspace(0.05, 5.0, 16)  # Of a solid bar's EI.
USUAL_SHARE = 0.5  # A bundle of wires has about this share,
SHARE_SPREAD = 0.8  # within this many e-folds.
GIVEN_STIFFNESS_CHANCE = 0.99  # That a given one is near enough. Lopsided peaks read it high, and must not overrule it.
# In half-widths. Wind leaves a peak on its mode; a deck, which shakes all modes alike, leaves it below.
PEAK_BIASES = (0.0, 0.5)
LEAST_MISFIT = 0.001  # Of its frequency. No damped mode follows the model more closely.
LOPSIDED = 0.04  # In mode spacings. The deck's own modes move a broad peak by about this,
WIDTH_ERROR = 0.45  # and its width by this many e-folds.
INDEPENDENT_MODES = 8  # Neighbouring modes err alike, so more than this many add nothing.


@dataclass(frozen=True)
class DamperFit:
    """The damper that a cable's modes show: the log factors ``shifts`` by which it lifts each, or None for no damper.

    With them go a stiffness, and a log factor on the string frequency whose standard error is ``scale_std``.
    """

    shifts: Floats | None = None
    stiffness_knm2: float = 0.0
    log_scale: float = 0.0
    scale_std: float = 0.0


def are_damped(dampings: Floats, modes: Integers) -> bool:
    """Say whether most of these ``modes`` are broader than a bare cable's."""
    return bool(2 * np.count_nonzero((dampings > DAMPED_RATIO) | (dampings * modes > DAMPED_WIDTH)) > len(modes))


def damper_effect(position: float, size: Floats, inharmonicity: float, modes: Floats) -> tuple[Floats, Floats]:
    """Return the log shifts and the damping ratios (sizes, modes) that a dashpot gives.

    ``position`` is a share of the length, ``size`` its coefficient over √(Tm), and ``modes`` must count up from 1.
    The frequency equation of a pinned, tensioned beam with a dashpot is solved as ``βL = nπ + δ(β)``,
    where δ is the phase that the damper reflects with.
    """
    stiffness = max(inharmonicity, 1e-9) / math.pi**2  # All in units of the length, the force and the mass.
    beta = np.broadcast_to(modes * math.pi, (len(size), len(modes)))
    for _ in range(4):
        alpha = np.sqrt(beta**2 + 1 / stiffness)
        force = 1 + 2 * stiffness * beta**2
        impedance = 1j * size[:, None] * beta * np.sqrt(1 + stiffness * beta**2) / force
        sine = np.sin(beta * position)
        cosine = np.cos(beta * position)
        below = 1 + impedance * (np.expm1(-2 * alpha * position) / (2 * alpha) + sine * cosine / beta)
        above = impedance * sine**2 / beta
        reflection = (below + 1j * above) / (below - 1j * above)
        beta = modes * math.pi + np.unwrap(np.angle(reflection)) / 2
    group = (1 + 2 * stiffness * beta**2) / (1 + stiffness * beta**2)
    return group * np.log(beta / (modes * math.pi)), -group * np.log(np.abs(reflection) + 1e-9) / (2 * beta)


def fit_damper(cable: Cable, string_hz: float, measured: Floats, information: Floats, dampings: Floats) -> DamperFit:
    """Weigh every plausible damper, and none, by the ``measured`` log ratios and ``dampings`` (NaN where unknown).

    The result is the posterior mean over a grid of dampers (rows) and stiffnesses (columns).
    """
    seen = np.flatnonzero(information > 1)
    known = seen[np.isfinite(dampings[seen])]
    if not (len(known) and (cable.damper_position_m or are_damped(dampings[known], known + 1))):
        return DamperFit()
    stiffnesses, chances = _stiffnesses(cable)
    bending = mechanics.inharmonicity(cable, string_hz, float(chances @ stiffnesses))
    position = cable.damper_position_m / cable.length_m if cable.damper_position_m else None
    shifts, added, log_prior = _dampers(position, float(f"{bending:.0e}"), len(measured))  # One digit, for the cache.

    # For each damper and stiffness, the scale that fits the frequencies best, with little weight on a stray mode.
    bare = np.log([mechanics.mode_ratios(cable, string_hz, seen + 1.0, each) for each in stiffnesses])
    residuals = measured[seen] - shifts[:, None, seen] - bare
    variance = 1 / information[seen] + LEAST_MISFIT**2 + (LOPSIDED / (seen + 1)) ** 2
    surprise = np.ones(residuals.shape)
    for _ in range(3):
        weights = 1 / (variance * surprise)
        scales = (weights * residuals).sum(axis=2) / weights.sum(axis=2)
        surprise = 1 + (residuals - scales[:, :, None]) ** 2 / (4 * variance)
    log_likelihood = -2.5 * np.log(surprise).sum(axis=2)

    # How well each damper explains the widths.
    misses = np.log(dampings[known] / (added[:, None, known] + OWN_DAMPINGS[:, None])) / WIDTH_ERROR
    by_width = np.log(OWN_CHANCES) - 2.5 * np.log1p(misses**2 / 4).sum(axis=2)
    log_likelihood += np.logaddexp.reduce(by_width, axis=1)[:, None]
    # Neighbouring modes err alike, so many of them are worth fewer independent ones.
    log_posterior = log_likelihood / max(len(seen) / INDEPENDENT_MODES, 1) + log_prior[:, None] + np.log(chances)
    posterior = np.exp(log_posterior - np.logaddexp.reduce(log_posterior, axis=None))

    if posterior[0].sum() > 0.5:  # No damper.
        scale = float(posterior[0] @ scales[0] / posterior[0].sum())
        return DamperFit(scale_std=math.sqrt((posterior[1:] * (scales[1:] - scale) ** 2).sum() + UNEXPLAINED**2))
    if cable.bending_stiffness_knm2 and posterior[:, -1].sum() > 0.5:  # The stiffness as given.
        posterior[:, :-1] = 0
        posterior /= posterior.sum()
    scale = float((posterior * scales).sum())
    return DamperFit(
        shifts=posterior.sum(axis=1) @ shifts,
        stiffness_knm2=float(posterior.sum(axis=0) @ stiffnesses),
        log_scale=scale,
        scale_std=math.sqrt((posterior * (scales - scale) ** 2).sum()),
    )


def _stiffnesses(cable: Cable) -> tuple[Floats, Floats]:
    """Return the stiffnesses to try and their prior chances. A given one comes last."""
    stiffnesses = mechanics.solid_bar_stiffness_knm2(cable) * STIFFNESS_SHARES
    chances = np.exp(-0.5 * (np.log(STIFFNESS_SHARES / USUAL_SHARE) / SHARE_SPREAD) ** 2)
    chances /= chances.sum()
    if given := cable.bending_stiffness_knm2:
        stiffnesses = np.append(stiffnesses, given)
        chances = np.append((1 - GIVEN_STIFFNESS_CHANCE) * chances, GIVEN_STIFFNESS_CHANCE)
    return stiffnesses, chances


@lru_cache(maxsize=64)
def _dampers(position: float | None, inharmonicity: float, count: int) -> tuple[Floats, Floats, Floats]:
    """Return the shifts and added dampings (dampers, modes) and the log prior chances. The first damper is none."""
    modes = np.arange(1.0, count + 1)
    positions = (position,) if position else USUAL_POSITIONS
    effects = [damper_effect(each, 1 / (math.pi * each * BEST_MODES), inharmonicity, modes) for each in positions]
    effects = [(shifts - bias * added, added) for shifts, added in effects for bias in PEAK_BIASES]
    shifts, added = (np.vstack([np.zeros(count), *each]) for each in zip(*effects, strict=True))
    sizes = np.tile(np.exp(-0.5 * (np.log(BEST_MODES / USUAL_BEST_MODE) / BEST_MODE_SPREAD) ** 2), len(effects))
    chance = 0.99 if position else UNDECLARED_CHANCE
    return shifts, np.maximum(added, 0), np.log(np.append(1 - chance, chance * sizes / sizes.sum()))
