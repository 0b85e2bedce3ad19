"""Fits one peak as seen through all sensors: its shape, its line, and how far either can be believed.

With damping ζ and N cycles in the window, the standard error is about √(ζ/2πN) of the frequency.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, linalg

from shm_daemon.structure.line_fit import BLUR_BINS, TYPICAL_TILT, Line, LineFit, fit_line, fit_pair
from shm_daemon.structure.spectra import BAND, DYNAMIC_RANGE, LEAST_CYCLES, Spectra
from shm_daemon.util.arrays import Complexes, Flags, Floats

FAINT_EVIDENCE = 9.0  # A peak with less is dropped. Noise gives this much in about one window in a hundred,
CLEAR_EVIDENCE = 16.0  # and this much in none that were tried.
GROUP_WIDTH = 0.0007  # Bins are averaged over this share of the frequency, a quarter of the narrowest mode's width.
CORE_WIDTHS = 2.0  # The shape is read within so many half-widths of the peak.
NEIGHBOUR_REACH = 2 * BAND  # In log frequency. The skirt of a mode further off passes for background.
EVIDENCE_PER_CHANNEL = 1.5  # What each further sensor adds to a peak of noise, since the shape is fitted too.
MOST_DAMPING = 0.09  # Anything broader is the colour of the drive or of a filter.
APART = 1.5  # Peaks of one shape that are closer, in sums of their half-widths, may be one that is not quite steady.
PAIR_DAMPING = 0.012  # A peak broader than this is tried as two,
PAIR_EVIDENCE = 8.0  # and is split if that gains this much log likelihood.
IMPACT_STEPS = 2  # An impact lasts about so many steps of the band's signal.
TAPER_LOSS = 1.15  # The taper alone makes so many bins count as one.
TOP_WIDTHS, TOP_BINS = 1.3, 1.6  # A peak's top reaches this far. In one bin alone, two impacts may cancel.
FLANK_WIDTHS, FLANK_BINS = 6.0, 24  # A flank begins so many half-widths off, and is as long, or this many bins.
PROMINENCE_WEIGHT = 3.5  # A true mode's evidence is up to this many times what its core and one flank alone give.
PROMINENCE = 2.5  # A mode stands this many times above both flanks. The shoulder of a filter has only one.


@dataclass(frozen=True)
class Resonance:
    """One fitted peak of a window's spectra.

    It is a ``line`` in the sum of the channels with ``weights``. Those that have ``heard`` it see it by ``shape``.
    ``evidence`` is the log likelihood ratio for it, and ``error`` the standard error of its log frequency. ``rest`` is
    all else in that sum at the frequencies ``hz``. ``snr`` is each channel's peak over its own ``floor``, less one,
    from about ``looks`` bins. A hump that is not ``distinct`` is no mode. A peak that is really two has ``halves``.
    """

    line: Line
    heard: Flags
    shape: Complexes
    weights: Complexes
    floor: Floats
    snr: Floats
    looks: float
    hz: Floats
    rest: Floats
    evidence: float
    error: float
    distinct: bool
    halves: tuple[Line, ...]

    @property
    def frequency_hz(self) -> float:
        return self.line.frequency_hz

    def distance(self, other: "Resonance") -> float:
        return abs(math.log(self.frequency_hz / other.frequency_hz))

    def overlaps(self, other: "Resonance") -> bool:
        """Return whether the two are too close for their frequencies to part their shapes."""
        return self.distance(other) < max(self.line.width, other.line.width)


def fit_resonance(
    spectra: Spectra, frequency_hz: float, width: float, others: Sequence[Resonance], last: Resonance | None = None
) -> Resonance | None:
    """Fit the peak of about this relative half-``width`` beside ``others``, or improve its ``last`` fit."""
    heard, band = spectra.hearing(frequency_hz), spectra.band(frequency_hz)
    values = spectra.values[heard, band]
    hz = np.arange(band.start, band.stop) / spectra.seconds
    if len(hz) < BAND * LEAST_CYCLES or frequency_hz >= hz[-1]:
        return None
    near = [each for each in others if abs(math.log(each.frequency_hz / frequency_hz)) < NEIGHBOUR_REACH]
    shapes = np.array([each.shape[heard] for each in near]).reshape(len(near), len(values))
    skirts = np.array([each.line.signal(hz) for each in near]).reshape(len(near), len(hz))

    # The sum that best shows the peak over the sensors' noise and the neighbours.
    power = np.abs(values) ** 2
    floor = np.median(power, axis=1) / math.log(2) + DYNAMIC_RANGE * power.max(axis=1) + 1e-30
    core = (1 + ((hz / frequency_hz - 1) / (CORE_WIDTHS * width)) ** 2) ** -2
    core /= core.sum()
    noise = np.diag(floor) + (shapes.T * (skirts @ core)) @ shapes.conj()
    weights = linalg.eigh((values * core) @ values.conj().T, noise, check_finite=False)[1][:, -1]
    shape = noise @ weights
    summed = weights.conj() @ values
    leak = np.abs(shapes @ weights.conj()) ** 2 @ skirts

    group = max(int(GROUP_WIDTH * frequency_hz * spectra.seconds), 1)
    seen = np.abs(summed) ** 2
    seen += DYNAMIC_RANGE * seen.max() + 1e-30
    start = _first_line(frequency_hz, width, float(seen @ core), float(np.median(seen)), spectra.seconds / group)
    if last:
        scale = abs(np.vdot(weights, last.shape[heard])) ** 2 + 1e-9
        start = replace(last.line, power=scale * last.line.power, floor=max(scale * last.line.floor, start.floor / 10))
        start = replace(start, seconds=spectra.seconds / group)
    group_hz, group_power, group_leak = (_grouped(each, group) for each in (hz, seen, leak))
    fit = fit_line(group_hz, group_power, group_leak, group, start)
    line = fit.line
    signal, rest = line.signal(hz), line.background(hz) + fit.leak_factor * leak
    crowding, unevenness = _burstiness(summed, signal, rest)
    prominence = _prominence(line, hz, seen, leak) if line.damping < MOST_DAMPING else 0.0
    evidence = min(fit.evidence, PROMINENCE_WEIGHT * prominence) if prominence else fit.evidence
    # What was filled into the gaps repeats the peaks of the rest, even those of noise.
    evidence *= spectra.observed[heard].mean()
    return Resonance(
        line=line,
        heard=heard,
        shape=_by_channel(shape, heard),
        weights=_by_channel(weights, heard),
        floor=_by_channel(floor, heard),
        snr=_by_channel(power @ core / floor - 1, heard),
        looks=1 / float(core @ core),
        hz=hz,
        rest=rest,
        evidence=evidence / crowding - EVIDENCE_PER_CHANNEL * (len(values) - 1),
        error=math.sqrt(fit.variance * unevenness),
        distinct=prominence > 0,
        halves=() if last else _pair(group_hz, group_power, group_leak, group, fit, crowding),
    )


def _first_line(frequency_hz: float, width: float, height: float, floor: float, seconds: float) -> Line:
    damping = max(width - BLUR_BINS / (seconds * frequency_hz), width / 3)
    power = max(height - floor, floor) * width
    return Line(frequency_hz, damping, power, floor, tilt=TYPICAL_TILT, floor_tilt=0.0, seconds=seconds)


def _grouped(values: Floats, group: int) -> Floats:
    """Return the mean of each whole ``group`` of bins."""
    means: Floats = values[: len(values) // group * group].reshape(-1, group).mean(axis=1)
    return means


def _by_channel(values: np.ndarray, heard: Flags) -> np.ndarray:
    """Return ``values`` by channel, with zero for those that have not ``heard``."""
    full = np.zeros(len(heard), dtype=values.dtype)
    full[heard] = values
    return full


def _burstiness(summed: Complexes, signal: Floats, rest: Floats) -> tuple[float, float]:
    """Return how many bins count as one, for the evidence and for the frequency.

    Tapering, gaps and vehicles crowd a band's power into part of the window, which ties its bins together. The
    frequency suffers only as far as the drive is strong while the mode is ringing: a lone impact does no harm.
    """
    log_model, count = np.log(signal + rest), len(summed)
    lags = np.arange(count)
    later = (lags > 0) & (lags < count / 2)
    drive = summed * np.exp(-fft.fft(fft.ifft(log_model) * later))
    ringing = drive * fft.fft(fft.ifft(np.gradient(log_model)) * (later & (lags > IMPACT_STEPS)))
    powers = np.abs(fft.ifft([drive, summed / np.sqrt(rest), ringing], 2 * count)) ** 2 + 1e-300
    driven, plain, rung = powers / powers.mean(axis=1, keepdims=True)
    crowding = min(float(driven @ driven), float(plain @ plain)) / (2 * len(driven))
    return max(crowding, TAPER_LOSS), max(float(driven @ rung) / len(driven), TAPER_LOSS)


def _pair(hz: Floats, seen: Floats, leak: Floats, looks: int, fit: LineFit, crowding: float) -> tuple[Line, ...]:
    """Return two lines that explain a broad peak much better than one, or none."""
    if fit.line.damping < PAIR_DAMPING or fit.evidence < 2 * PAIR_EVIDENCE * crowding:
        return ()
    first, second = fit_pair(hz, seen, leak, looks, fit.line)
    apart = abs(math.log(first.line.frequency_hz / second.line.frequency_hz)) / (first.line.width + second.line.width)
    better = min(fit.misfit - second.misfit, first.evidence, second.evidence) > PAIR_EVIDENCE * crowding
    return (first.line, second.line) if better and apart > APART else ()


def _prominence(line: Line, hz: Floats, seen: Floats, leak: Floats) -> float:
    """Return the log likelihood ratio for the peak being higher than both its flanks; zero unless it is well so.

    This needs no model of the background, which may curve.
    """
    offsets = hz / line.frequency_hz - 1
    step = offsets[1] - offsets[0]
    own = seen / (1 + leak / line.background(hz))
    core = own[np.abs(offsets) <= max(TOP_WIDTHS * line.width, TOP_BINS * step, np.abs(offsets).min())]
    length = max(FLANK_WIDTHS * line.width, FLANK_BINS * step)
    ratios = []
    for side in (-offsets, offsets):
        begin = max(min(FLANK_WIDTHS * line.width, side.max() / 2), 0)
        flank = own[(side > begin) & (side < begin + length)]
        height = core.mean() * math.log(2) / np.median(flank) if len(flank) > 1 else 0.0
        if height < PROMINENCE:
            return 0.0
        inside, outside = len(core), len(flank)
        pooled = (inside * height + outside) / (inside + outside)
        ratios.append((inside + outside) * math.log(pooled) - inside * math.log(height))
    return min(ratios)
