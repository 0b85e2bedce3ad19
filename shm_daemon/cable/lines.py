"""Which modes are there, how the sensors see each, and how much each can tell."""

from dataclasses import dataclass

import numpy as np

from shm_daemon.arrays import Complexes, Flags, Floats, Integers
from shm_daemon.cable.spectrum import Spectrum

VALLEY = 0.3  # The background is read between this share of the mode spacing and the half-way point.
CORE = 0.04  # Half-width, in mode spacings, of the part of a band that shows how the sensors see its mode.
DETECTION = 5.5  # Log likelihood ratio at which one sensor shows a line,
DETECTION_PER_CHANNEL = 1.5  # and the addition for each further one, since combining sensors also fits noise.
SECOND_PLANE = 0.03  # A second, independent motion in a mode counts if it has this share of the first one's power.
TYPICAL_DAMPING = 0.002  # A bare stay's ζ, assumed until the lines say otherwise,
DAMPING_SPREAD = 1.2  # within this many e-folds.
LINE_SPREAD = 0.35  # E-folds by which the damping of one mode usually differs from the cable's.
DAMPINGS = np.geomspace(2e-4, 0.03, 17)
_HALF_WIDTHS = np.geomspace(2e-4, 0.25, 14)  # In string frequencies.


@dataclass(frozen=True)
class ModeLines:
    """The lines found, each an independent motion in one mode. All arrays have one row per line.

    ``index`` is the mode's place in the list searched, and ``shapes`` (lines, channels) how strongly and in what
    phase each sensor sees it, over that sensor's ``channel_floor``. ``floor`` is the background's power per string
    frequency, and ``half_width`` is in string frequencies. ``damping_evidence`` is the log likelihood of each of
    `DAMPINGS`, and ``channel_snr`` (channels,) says how well each sensor shows the lines.
    """

    index: Integers
    shapes: Complexes
    channel_floor: Floats
    floor: Floats
    power: Floats
    half_width: Floats
    channel_snr: Floats
    damping: float
    damping_evidence: Floats


def find_lines(spectrum: Spectrum, ratios: Floats, heard: Flags, known_damping: Floats) -> ModeLines:
    """Look for a line at each of ``ratios``, in the channels that have ``heard`` (channels, modes) it.

    ``known_damping`` is the `ModeLines.damping_evidence` carried over from earlier windows.
    """
    reach = int(spectrum.cycles / 2)
    bins = np.rint(ratios * spectrum.cycles).astype(np.intp)[:, None] + np.arange(-reach, reach + 1)
    offsets = bins / spectrum.cycles - ratios[:, None]
    bands = np.take(spectrum.values, bins, axis=1, mode="clip").transpose(1, 0, 2) * heard.T[:, :, None]
    channel_floor, _ = _floor(np.abs(bands) ** 2, offsets[:, None])
    whitened = bands / np.sqrt(channel_floor)[:, :, None]

    # Sensors in one plane see one motion, and adding them up in phase leaves one clean line. Two planes leave two.
    core = 1 / (1 + (offsets / np.maximum(CORE, 2 * TYPICAL_DAMPING * ratios)[:, None]) ** 2) ** 2
    covariance = (whitened * core[:, None]) @ whitened.conj().transpose(0, 2, 1)
    strengths, vectors = np.linalg.eigh(covariance)
    index, shapes = np.arange(len(ratios)), vectors[:, :, -1]
    if len(heard) > 1:
        second = np.flatnonzero(strengths[:, -2] > np.maximum(SECOND_PLANE * strengths[:, -1], 3 * core.sum(axis=1)))
        index, shapes = np.concatenate([index, second]), np.concatenate([shapes, vectors[second, :, -2]])
    power = np.abs(np.einsum("lc,lcb->lb", shapes.conj(), whitened[index])) ** 2
    floor, tilt = _floor(power, offsets[index])
    background = floor[:, None] * np.exp(tilt[:, None] * offsets[index])
    likelihood, heights = _fit_resonances(power / background, offsets[index], spectrum)
    needed = DETECTION + DETECTION_PER_CHANNEL * (heard.sum(axis=0)[index] - 1)
    found = likelihood[:, :-1].max(axis=1) > needed
    index, likelihood, heights = index[found], likelihood[found], heights[found]

    # One damping for the cable, from which a line departs only as far as it must. Lines may always be broader,
    # as a mode beside a foreign line is, but hardly narrower, or the loudest would claim the whole say.
    departure = np.log(_HALF_WIDTHS / (DAMPINGS[:, None, None] * ratios[index][:, None]))
    prior = np.logaddexp(-0.5 * (departure / LINE_SPREAD) ** 2, np.where(departure > 0, -4.0, -4.0 + 6 * departure))
    joint = likelihood + prior
    damping_evidence = np.logaddexp.reduce(joint, axis=2).sum(axis=1)
    belief = damping_evidence + known_damping - 0.5 * (np.log(DAMPINGS / TYPICAL_DAMPING) / DAMPING_SPREAD) ** 2
    chosen = int(np.argmax(belief))
    posterior = np.exp(joint[chosen] - joint[chosen].max(axis=1, keepdims=True))
    posterior /= posterior.sum(axis=1, keepdims=True)
    return ModeLines(
        index=index,
        shapes=shapes[found],
        channel_floor=channel_floor[index],
        floor=floor[found],
        power=floor[found] * np.exp(np.sum(posterior * np.log(heights), axis=1)),
        half_width=np.exp(posterior @ np.log(_HALF_WIDTHS)),
        channel_snr=_channel_snr(covariance[index], core[index], heard.T[index]),
        damping=float(DAMPINGS[chosen]),
        damping_evidence=damping_evidence - damping_evidence.max(),
    )


def _channel_snr(covariance: Complexes, core: Floats, heard: Flags) -> Floats:
    """Return each channel's mean power in the middle of the lines that it hears, over its background, less one."""
    excess = np.einsum("lcc->lc", covariance).real / core.sum(axis=1, keepdims=True) - 1
    snr: Floats = np.sum(excess * heard, axis=0) / np.maximum(heard.sum(axis=0), 1)
    return snr


def _floor(power: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """Return the background under the middle of each band, and its log slope, as on the skirt of a loud neighbour."""
    below, above = (
        np.log(np.sum(power * side, axis=-1) / side.sum(axis=-1) + 1e-30)
        for side in (offsets < -VALLEY, offsets > VALLEY)
    )
    return np.exp((below + above) / 2), np.clip((above - below) / (VALLEY + 0.5), -10, 10)


def _fit_resonances(power: Floats, offsets: Floats, spectrum: Spectrum) -> tuple[Floats, Floats]:
    """Fit a resonance of each trial width to bands whose background is one, by Whittle's likelihood.

    Returns its log likelihood ratio against the background alone, and its total power; both are (lines, widths).
    """
    inner = np.abs(offsets).min(axis=0) < VALLEY
    power, offsets = power[:, None, inner].astype(np.float32), offsets[:, inner]
    table_offsets = np.linspace(0, 0.5, int(2 * spectrum.cycles) + 1)
    table = spectrum.resonances(_HALF_WIDTHS, table_offsets)
    # The background was read in the valleys, and so already holds that much of the line's own skirt.
    table = np.maximum(table - table[:, table_offsets > VALLEY].mean(axis=1, keepdims=True), 0).astype(np.float32)
    nearest = np.minimum(np.rint(np.abs(offsets) / table_offsets[1]).astype(np.intp), len(table_offsets) - 1)
    shapes = table[:, nearest].transpose(1, 0, 2)

    excess = power - 1
    heights = np.maximum(excess.sum(axis=2) / shapes.sum(axis=2), 1e-3)
    for _ in range(3):
        weighted = shapes / (1 + heights[:, :, None] * shapes) ** 2
        scored = np.sum(weighted * excess, axis=2) / np.sum(weighted * shapes, axis=2)
        heights = np.clip(scored, np.maximum(heights / 10, 1e-3), heights * 10)
    expected = 1 + heights[:, :, None] * shapes
    likelihood = spectrum.independence * np.sum(power - power / expected - np.log(expected), axis=2, dtype=float)
    return likelihood, heights.astype(float)
