"""The spectral lines of the modes in θ coordinates: which are there, how the sensors see each, and how wide it is."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from shm_daemon.dsp.spectrum import Spectrum, resonances
from shm_daemon.model.mechanics import LEAST_DAMPING
from shm_daemon.util.arrays import Complexes, Flags, Floats, Integers

VALLEY = 0.3  # The background is read between this share of the mode spacing and the half-way point.
HALF_WAY = 0.47  # Beyond this share, a peak would mean that every other mode is being missed.
CORE = 0.04  # Half-width, in mode spacings, of the part of a band that shows how the sensors see its mode.
DETECTION = 5.5  # Log likelihood ratio at which one sensor shows a line,
DETECTION_PER_CHANNEL = 1.5  # and the addition for each further one, since combining sensors also fits noise.
SECOND_PLANE = 0.03  # A second, independent motion in a mode counts if it has this share of the first one's power.
SECOND_HEIGHT = 3.0  # It must also stand this high over the background.
TYPICAL_DAMPING = 0.002  # A bare stay's ζ, assumed until the lines say otherwise,
DAMPING_SPREAD = 1.2  # within this many e-folds.
LINE_SPREAD = 0.35  # E-folds by which the damping of one mode usually differs from the cable's.
NARROWEST = 0.6  # And those by which it may be lower at the most.
BROAD_CHANCE = 0.02  # That a line is broader than the damping explains.
LINE_VETO = 30.0  # The most log likelihood that one line can hold against a width.
TONE_VETO = 6.0  # The most that one line counts for or against all being tones.
LOUDEST = 1e10  # Over the background. More would overflow single precision, and adds nothing.
DAMPINGS = np.geomspace(2e-4, 0.03, 17)
_DAMPING_PRIOR = -0.5 * (np.log(DAMPINGS / TYPICAL_DAMPING) / DAMPING_SPREAD) ** 2
WIDTH_COUNT = 14  # The number of half-widths that are tried.
_LOG_HALF_WIDTHS = np.log(np.geomspace(2e-4, 0.25, WIDTH_COUNT))  # In string frequencies.
# For each damping, ratio to the string frequency and width: the log excess over the usual width, and its prior chance.
_DEPARTURES = _LOG_HALF_WIDTHS - np.log(DAMPINGS[:, None] * np.arange(1, 101))[:, :, None]
_WIDTH_PRIORS = np.exp(np.maximum(-0.5 * (_DEPARTURES / LINE_SPREAD) ** 2, -50)) + BROAD_CHANCE * (_DEPARTURES > 0)


@dataclass(frozen=True)
class ModeLines:
    """The lines found in a window, each an independent motion in one mode.

    These have one row for each line:

    - ``index``: the mode's place in the list searched.
    - ``shapes`` (lines, channels): how strongly and in what phase each sensor sees it, over its ``channel_floor``.
    - ``floor``: the background's power per string frequency. ``power`` is the line's own.
    - ``half_width``: in string frequencies.
    - ``evidence``: the log likelihood ratio that it has to spare.
    - ``excess`` (lines, channels): each sensor's power in the line over its background, less one.
    - ``tone_evidence``: the log likelihood ratio of a steady tone over any resonance.

    And these do not:

    - ``channel_snr`` (channels,): the mean excess.
    - ``half_way``: the power half-way between the lines over the background. It is about one, unless the lock is on
      twice the fundamental.
    - ``width_evidence`` (modes, `WIDTH_COUNT`): the log likelihood of each width, for every mode searched.
    """

    index: Integers
    shapes: Complexes
    channel_floor: Floats
    floor: Floats
    power: Floats
    half_width: Floats
    evidence: Floats
    excess: Floats
    tone_evidence: Floats
    channel_snr: Floats
    half_way: float
    width_evidence: Floats


def find_lines(spectrum: Spectrum, ratios: Floats, in_band: Flags, known_widths: Floats) -> ModeLines:
    """Look for a line at each of ``ratios``, in the channels that have it ``in_band`` (channels, modes).

    ``known_widths`` is the sum of `ModeLines.width_evidence` over earlier windows.
    """
    # Cut out a band (modes, channels, bins) of one mode spacing around each mode, and divide it by its background.
    reach = int(spectrum.cycles / 2)
    bins = np.rint(ratios * spectrum.cycles).astype(np.intp)[:, None] + np.arange(-reach, reach + 1)
    offsets = bins / spectrum.cycles - ratios[:, None]
    bands = (spectrum.values.take(bins, axis=1, mode="clip") * in_band[:, :, None]).transpose(1, 0, 2)
    valleys = _valleys(reach, round(VALLEY * spectrum.cycles))
    channel_floor = np.sqrt((np.abs(bands) ** 2 @ valleys + 1e-30).prod(axis=2))
    whitened = bands / np.sqrt(channel_floor)[:, :, None]

    # Combine the channels into one power spectrum for each independent motion.
    core = 1 / (1 + (offsets / np.maximum(CORE, 2 * TYPICAL_DAMPING * ratios)[:, None]) ** 2) ** 2
    covariance = (whitened * (core / core.sum(axis=1, keepdims=True))[:, None]) @ whitened.conj().transpose(0, 2, 1)
    index, shapes = _principal_motions(covariance)
    power = np.abs((shapes.conj()[:, None] @ whitened[index])[:, 0]) ** 2
    # The background may slope, as on the skirt of a loud neighbour.
    below, above = np.log(power @ valleys + 1e-30).T
    floor = np.exp((below + above) / 2)
    tilt = ((above - below) / (VALLEY + 0.5)).clip(-10, 10)
    offsets = offsets[index]
    power /= floor[:, None] * np.exp(tilt[:, None] * offsets)

    # Keep the motions that a resonance explains better than the background does.
    likelihood, heights = _fit_resonances(power, offsets, spectrum)
    needed = DETECTION + DETECTION_PER_CHANNEL * (in_band.sum(axis=0)[index] - 1)
    detected = likelihood[:, :-1].max(axis=1) > needed
    evidence = likelihood[detected, :-1].max(axis=1) - needed[detected]
    likelihood -= likelihood.max(axis=1, keepdims=True)
    width_evidence = np.maximum(likelihood[: len(ratios)], -LINE_VETO)
    index = index[detected]
    likelihood = likelihood[detected]

    posterior = _width_posterior(likelihood + known_widths[index], ratios[index])
    excess = (covariance[index].diagonal(axis1=1, axis2=2).real - 1) * in_band.T[index]
    half_way = power[detected][:, np.abs(np.arange(-reach, reach + 1)) > HALF_WAY * spectrum.cycles - 1]
    return ModeLines(
        index=index,
        shapes=shapes[detected],
        channel_floor=channel_floor[index],
        floor=floor[detected],
        power=floor[detected] * np.exp((posterior * np.log(heights[detected])).sum(axis=1)),
        half_width=np.exp(posterior @ _LOG_HALF_WIDTHS),
        evidence=evidence,
        excess=excess,
        tone_evidence=_tone_evidence(likelihood, ratios[index]),
        channel_snr=excess.sum(axis=0) / np.maximum(in_band[:, index].sum(axis=1), 1),
        half_way=float(half_way.sum()) / max(half_way.size, 1),
        width_evidence=width_evidence,
    )


def _principal_motions(covariance: Complexes) -> tuple[Integers, Complexes]:
    """Return the mode's index and the shape of each motion in ``covariance`` (modes, channels, channels).

    Sensors in one plane see one motion, and adding them up in phase leaves one clean line. Two planes leave two.
    """
    strengths, vectors = np.linalg.eigh(covariance)
    index = np.arange(len(covariance))
    shapes = vectors[:, :, -1]
    if covariance.shape[1] == 1:
        return index, shapes
    second = np.flatnonzero(strengths[:, -2] > np.maximum(SECOND_PLANE * strengths[:, -1], SECOND_HEIGHT))
    return np.concatenate([index, second]), np.concatenate([shapes, vectors[second, :, -2]])


def _tone_evidence(likelihood: Floats, ratios: Floats) -> Floats:
    """Return each line's log likelihood ratio of the narrowest width over any that a cable's damping allows."""
    least = np.abs(_LOG_HALF_WIDTHS - np.log(LEAST_DAMPING * ratios[:, None])).argmin(axis=1)
    resonant = np.where(np.arange(WIDTH_COUNT) >= least[:, None], likelihood, -np.inf).max(axis=1)
    evidence: Floats = (likelihood[:, 0] - resonant).clip(-TONE_VETO, TONE_VETO)
    return evidence


def _width_posterior(likelihood: Floats, ratios: Floats) -> Floats:
    """Return the chance of each width (lines, widths), given its log ``likelihood``.

    The cable has one damping, from which a line departs only as far as it must. A line may be broader, as a mode beside
    a foreign line is. It is never taken as much narrower, or a hum or the loudest mode would have all the weight.
    """
    rows = np.minimum(np.rint(ratios), _DEPARTURES.shape[1]).astype(np.intp) - 1
    prior = _WIDTH_PRIORS.take(rows, axis=1)
    chance = np.exp(np.maximum(likelihood - likelihood.max(axis=1, keepdims=True), -LINE_VETO))
    damping_evidence = np.log((chance * prior).sum(axis=2) + BROAD_CHANCE**2).sum(axis=1)
    chosen = int((damping_evidence + _DAMPING_PRIOR).argmax())
    allowed = (_DEPARTURES[chosen, rows] > -NARROWEST) | (_LOG_HALF_WIDTHS[-1] == _LOG_HALF_WIDTHS)
    joint = np.where(allowed, likelihood + np.log(prior[chosen]), -np.inf)
    posterior: Floats = np.exp(joint - joint.max(axis=1, keepdims=True))
    posterior /= posterior.sum(axis=1, keepdims=True)
    return posterior


@lru_cache(maxsize=64)
def _valleys(reach: int, inner: int) -> Floats:
    """Return the weights (bins, 2) that average a band's lower and upper valley."""
    places = np.arange(-reach, reach + 1)
    sides = np.column_stack([places <= -inner, places >= inner])
    weights: Floats = sides / sides.sum(axis=0)
    return weights


@lru_cache(maxsize=64)
def _line_shapes(cycles: int) -> Floats:
    """Return how far resonances (offsets, widths) of unit power rise above their valleys, in quarter-bin steps."""
    offsets = np.linspace(0, 0.5, 2 * cycles + 1)
    table = resonances(cycles, np.exp(_LOG_HALF_WIDTHS), offsets)
    shapes: Floats = np.maximum(table - table[:, offsets > VALLEY].mean(axis=1, keepdims=True), 0).T
    return np.ascontiguousarray(shapes, dtype=np.float32)


def _fit_resonances(power: Floats, offsets: Floats, spectrum: Spectrum) -> tuple[Floats, Floats]:
    """Fit a resonance of each trial width to bands whose background is one, by Whittle's likelihood.

    Returns its log likelihood ratio against the background alone, and its total power; both are (lines, widths).
    """
    cycles = round(spectrum.cycles)
    margin = int((0.5 - VALLEY) * cycles)
    inner = slice(margin, offsets.shape[1] - margin)
    shapes = _line_shapes(cycles)[np.rint(4 * cycles * np.abs(offsets[:, inner])).astype(np.intp)]
    observed = np.minimum(power[:, None, inner], LOUDEST).astype(np.float32)
    excess = observed - 1
    ones = np.ones(observed.shape[2], dtype=np.float32)[None]

    heights = np.maximum(excess @ shapes / (ones @ shapes), 1e-3)
    for _ in range(2):
        weighted = shapes / (1 + heights * shapes) ** 2
        heights = np.maximum(np.minimum(excess @ weighted / (ones @ (weighted * shapes)), 30 * heights), heights / 30)
    expected = 1 + heights * shapes
    # The first term is the same for every width, and may be too large for single precision to leave the rest.
    likelihood = observed.sum(axis=2, dtype=float) - (observed @ (1 / expected) + ones @ np.log(expected))[:, 0]
    return spectrum.independence * likelihood, heights[:, 0].astype(float)
