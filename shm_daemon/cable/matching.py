"""Finds the stretch at which a cable's signature fits an accumulated spectrum.

A mode gains by the rank of its place among all places in the spectrum, and not by its height. So no foreign line
can outvote the modes, however loud it is and however long it is averaged.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from shm_daemon.cable.lines import TYPICAL_DAMPING
from shm_daemon.cable.numbering import LEAST_MODES
from shm_daemon.cable.power import RIPPLE, PowerSpectrum
from shm_daemon.cable.ridge import shifted_ratios
from shm_daemon.cable.signature import Signature
from shm_daemon.dsp.spectrum import near_hum
from shm_daemon.util.arrays import Floats

SHIFTS = np.arange(-1100, 400) * 1e-3  # In log frequency: from a loss of nine tenths of the force to over twice it.
RANK_SPACINGS = 3  # A place is ranked among those within about so many mode spacings: the deck crowds the low ones.
NEAR = 0.015  # In log frequency. Places this close are one reading, and within it a force has not stepped.
TOP_SHARES = np.array([0.004, 0.02, 0.06, 0.15])  # Of the spectrum that the modes' tops take up, from sharp to broad.
EVIDENCE_PER_MODE, ENOUGH = 2.5, 7.0  # The log odds needed near the last level: so much a mode, up to the second.
FAR_COST = 8.0  # What a reading elsewhere pays, for the many places where chance could have put it.
MARGIN = 4.5  # The log odds needed over any other reading.
USUALLY, SHOWS = 0.75, 2.0  # A mode with this chance of showing must stand out by so many standard deviations.
RIVAL = 9.0  # The log odds at which a reading elsewhere, though not yet sure, puts the last level in doubt.
SIGNIFICANT, LOUDEST = 4.5, 6.0  # In standard deviations of noise: the modes together, and the most that one counts.


@dataclass(frozen=True)
class Match:
    """The best log string frequency and its standard error.

    It is ``sure`` if nothing else fits, and a ``rival`` to the last level if it fits clearly better than that.
    ``significance`` is that of the modes at the last level, in standard deviations of noise.
    """

    log_hz: float
    std: float
    sure: bool
    rival: bool
    significance: float


def match(spectrum: PowerSpectrum, signature: Signature, last_log_hz: float | None = None) -> Match:
    """Return where ``signature`` fits ``spectrum`` best. The last level is the signature's own unless it is given."""
    string_hz = signature.string_hz if last_log_hz is None else math.exp(last_log_hz)
    rungs = signature.ladder.rungs(string_hz)
    index = signature.modes[rungs.trusted[signature.modes - 1]] - 1
    ratios = rungs.ratios[index]
    places_hz = string_hz * shifted_ratios(ratios[:, None], rungs.slopes[index, None], SHIFTS)
    heard = places_hz < (len(spectrum.values) - 2) * spectrum.bin_hz
    heard &= ~near_hum(places_hz.ravel(), np.array(2 * spectrum.resolution_hz)).reshape(heard.shape)
    half_widths = np.where(
        np.isnan(signature.half_widths[index]), TYPICAL_DAMPING * ratios, signature.half_widths[index]
    )
    widths_hz = np.hypot(2 * half_widths * string_hz, spectrum.resolution_hz)
    widths = np.rint(2 ** np.rint(np.log2(np.maximum(widths_hz / spectrum.bin_hz, 1)))).astype(int) | 1

    contrast, rank = np.zeros((2, *places_hz.shape))
    for width in np.unique(widths).tolist():
        curves = _contrast(spectrum, width, string_hz)
        for values, curve in zip((contrast, rank), curves, strict=True):
            values[widths == width] = np.interp(
                places_hz[widths == width] / spectrum.bin_hz, np.arange(len(curve)), curve
            )
    looks = spectrum.looks.mean() * np.maximum(widths * spectrum.independence, 1)
    sigmas = (heard * contrast * np.minimum(np.sqrt(looks), 1 / RIPPLE)[:, None]).clip(-LOUDEST, LOUDEST)

    chance = (0.5 + 0.4 * signature.presence[index])[:, None]
    tops = TOP_SHARES[:, None, None]
    evidence = (heard * np.log(1 - chance + chance * np.exp(-rank / tops) / tops)).sum(axis=1).max(axis=0)
    significance = sigmas.sum(axis=0) / np.sqrt(np.maximum(heard.sum(axis=0), 1))
    near = np.abs(SHIFTS) < NEAR
    score = evidence - FAR_COST * ~near
    best = int(score.argmax())
    same = np.abs(SHIFTS - SHIFTS[best]) < NEAR
    # Between modes as broad as a damper makes them, the next reading starts further off.
    others = np.abs(SHIFTS - SHIFTS[best]) > max(
        NEAR, 2 * float(np.median(widths_hz / ratios) / string_hz) if len(index) else 0
    )
    count = max(int(heard[:, best].sum()), 1)
    sure = (
        score[best] >= min(EVIDENCE_PER_MODE * count, ENOUGH)
        and score[best] - score[others].max() >= MARGIN
        and evidence[best] > evidence[others].max()
        and significance[best] >= SIGNIFICANT
        # Of two or three modes, one alone may be another mode of a much lower force.
        and (count > LEAST_MODES or sigmas[heard[:, best] & (chance[:, 0] > USUALLY), best].min(initial=9) > SHOWS)
    )
    far = int(np.where(near, -np.inf, evidence).argmax())
    rival = evidence[far] >= max(evidence[near].max() + MARGIN, RIVAL) and significance[far] >= SIGNIFICANT

    # Each mode's centre of power, from places that may be too coarse or too flat to show a top.
    reach = np.maximum(widths_hz, 1.5 * spectrum.bin_hz) / places_hz[:, best]
    information = (signature.reliability[index] * sigmas[:, best].clip(0) ** 2) / reach**2 + 1e-9
    shift = SHIFTS[best]
    for _ in range(3):
        excess = (
            np.expm1(contrast).clip(0) * (1 - ((SHIFTS - shift) / (1.5 * reach[:, None])) ** 2).clip(0) + 1e-9 * same
        )
        shift = information @ (excess @ SHIFTS / excess.sum(axis=1)) / information.sum() if len(index) else shift
    return Match(
        log_hz=math.log(string_hz) + float(shift),
        std=(information.sum() + 1) ** -0.5,
        sure=bool(sure),
        rival=bool(rival),
        significance=float(significance[np.abs(SHIFTS).argmin()]),
    )


def _contrast(spectrum: PowerSpectrum, width: int, spacing_hz: float) -> tuple[Floats, Floats]:
    """Return how far a line of ``width`` bins at each bin stands out, and the share of the bins where one does more."""
    level = np.log(uniform_filter1d(uniform_filter1d(spectrum.values, width), width // 2 | 1).clip(1e-30))
    contrast = level - uniform_filter1d(level, max(round(spacing_hz / spectrum.bin_hz), 4 * width) | 1)
    rank, block = np.empty(len(contrast)), math.ceil(RANK_SPACINGS * spacing_hz / spectrum.bin_hz)
    for first in range(0, len(contrast), block):
        around = np.sort(contrast[max(first - block, 0) : first + 2 * block])
        rank[first : first + block] = 1 - (np.searchsorted(around, contrast[first : first + block]) + 0.5) / len(around)
    return contrast, rank
