"""Power spectra of all of a cable's channels together, and their peaks.

`power_along` takes the spectrum of one window, `AccumulatedSpectrum` averages those of many, and `find_peaks` lists the
peaks of either, with no idea of what made them.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.special import digamma

from shm_daemon.cable.priors import search_range_hz
from shm_daemon.dsp.frequency_track import FrequencyTrack, Theta
from shm_daemon.dsp.recording import Recording
from shm_daemon.dsp.spectrum import Spectrum, levelling_gain, near_hum
from shm_daemon.model.mechanics import MAX_MODES, Cable
from shm_daemon.util.arrays import Complexes, Flags, Floats

DYNAMIC_RANGE = 1e-9  # Power below this share of the highest is rounding and resampling error.
BACKGROUND_BINS = 161  # Over which each channel's background is averaged.
PASSBAND = 0.9  # Of the Nyquist frequency. A sensor's filter has taken what lies above.
SEGMENT_CYCLES = 60  # An accumulated spectrum is a mean of segments this long. They resolve all but the sharpest modes.
LONGEST_CYCLES = 3600  # It forgets what is older: temperature would smear a longer mean.
BROAD_BINS = 13  # About the width of a damped mode.
WEIGHTS = (0.25, 2.0)  # Of a segment: one that seems noise may hold sharp lines, and no one segment may decide.
ALIKE_SEGMENTS = 3  # Old segments are merged in pairs, so that no more than this many sums are of one size.

PEAK_WIDTHS = (1, 3, 5, 9, 17, 33)  # In bins. A peak is tested at each against the flanks beside it.
FAINTEST = 5.0  # Log likelihood ratio of the faintest peak kept. Noise makes such peaks; their users allow for it.
CLEAR_PEAK = 10.0  # And that from which noise rarely does.
MOST_CLEAR = 48  # The search stops at this many clear peaks, since the low modes settle the numbering.
MOST_FAINT = 24
RIPPLE = 0.1  # Of the background. However long the average, a deck leaves about this much unevenness in it.
SMOOTH_SEGMENTS = 2.0  # A spectrum accumulated over more than this many is smooth.
LOWEST_BIN = 8  # Fewer cycles in the window make no line.


@dataclass(frozen=True)
class PowerSpectrum:
    """A power spectrum of ``seconds`` of data: ``values`` at multiples of ``bin_hz``, over the channels' backgrounds.

    Each value is the mean of ``averages`` independent ones. Neighbouring bins are tied together, so that each is worth
    only ``independence`` of an observation, and lines closer than ``resolution_hz`` run together.
    """

    values: Floats
    averages: Floats
    independence: float
    bin_hz: float
    resolution_hz: float
    seconds: float


@dataclass(frozen=True)
class Peaks:
    """Peaks by rising ``frequency_hz``, each with its standard error and its log likelihood ratio ``strength``.

    ``prominence`` is the log of a peak's height over the background, and ``half_width_hz`` is roughly that of a
    resonance like it. The spectrum ends at ``top_hz``.
    """

    frequency_hz: Floats
    std_hz: Floats
    strength: Floats
    prominence: Floats
    half_width_hz: Floats
    resolution_hz: float
    top_hz: float


def power_along(
    recording: Recording, track: FrequencyTrack, cable: Cable, start: float, unit_hz: float | None = None
) -> PowerSpectrum:
    """Return the spectrum from ``start`` on in ``track``'s θ coordinates.

    The lines lie where they would if the track stood at ``unit_hz``, or by default at its mean.
    """
    theta = Theta(track, start, recording.end)
    top_hz = min(float(recording.nyquist_hz.max()), MAX_MODES / 2 * search_range_hz(cable)[1])
    per_cycle = 2 * top_hz / theta.lowest_hz
    times = theta.grid(per_cycle)
    signals = recording.read(times, top_hz)
    coverage = recording.coverage(times)
    spectrum = Spectrum.of(signals * levelling_gain(signals, coverage), coverage, per_cycle)
    bins_hz = np.arange(int(PASSBAND * top_hz / theta.mean_hz * spectrum.cycles)) * theta.mean_hz / spectrum.cycles
    values, averages = _combined(spectrum.values[:, : len(bins_hz)], bins_hz < PASSBAND * recording.nyquist_hz[:, None])
    bin_hz = (unit_hz or theta.mean_hz) / spectrum.cycles
    return PowerSpectrum(
        values, averages, spectrum.independence, bin_hz, resolution_hz=bin_hz, seconds=recording.end - start
    )


def _combined(values: Complexes, in_band: Flags) -> tuple[Floats, Floats]:
    """Return the channels' summed power, each over its own background, and how many independent averages that is."""
    power = (values.real**2 + values.imag**2).astype(float)
    power += DYNAMIC_RANGE * power.max(axis=1, keepdims=True) + 1e-30
    share = np.maximum(uniform_filter1d(in_band.astype(float), BACKGROUND_BINS), 1e-9)
    background = np.exp(np.where(in_band, uniform_filter1d(np.log(power) * in_band, BACKGROUND_BINS) / share, 0))
    total = np.sum(in_band * power / background, axis=0) / in_band.sum(axis=0)
    # Channels that move together point the same way in unrelated bins, and then count as one.
    directions = in_band * values / np.sqrt(background)
    directions /= np.linalg.norm(directions, axis=0) + 1e-30
    coherence = np.abs(np.sum(directions * np.roll(directions, 3, axis=1).conj(), axis=0)) ** 2
    averages = 1 / np.clip(uniform_filter1d(coherence, BACKGROUND_BINS), 1 / in_band.sum(axis=0), 1)
    return total, averages


class AccumulatedSpectrum:
    """The mean spectra of the data since ``start``, over spans of any length that end with the newest segment.

    It is sized for a fundamental near ``around_hz``. Its memory grows with the logarithm of the span.
    """

    def __init__(self, start: float, around_hz: float) -> None:
        self.start = self.end = start
        self.segment_s = SEGMENT_CYCLES / around_hz
        self._sums: list[_Sum] = []  # Oldest first.

    def add(self, recording: Recording, track: FrequencyTrack, cable: Cable, unit_hz: float | None = None) -> None:
        """Take the newest segment of ``recording``. The other arguments are those of `power_along`."""
        start = max(self.start, recording.start, recording.end - self.segment_s)
        power = power_along(recording, track, cable, start, unit_hz)
        bins_hz = np.arange(len(power.values)) * power.bin_hz
        values = np.interp(np.arange(0, bins_hz[-1], 1 / self.segment_s), bins_hz, power.values).astype(np.float32)
        if len(self._sums) == 1 and start <= self._sums[0].start:  # This segment holds all of the one before.
            self._sums = []
            self.end = start
        weight = _weight(power)
        segment = _Sum(
            start=start,
            count=1,
            new_s=recording.end - max(self.end, start),
            seconds=power.seconds,
            independence=power.independence / (power.bin_hz * self.segment_s),
            averages=float(power.averages.mean()),
            weights=np.array([weight, weight**2]),
            values=weight * values,
        )
        self._sums.append(segment)
        self.end = recording.end
        self._compact()

    def _compact(self) -> None:
        """Merge old sums in pairs, and forget the oldest."""
        sums = self._sums
        for index in reversed(range(len(sums) - ALIKE_SEGMENTS)):
            later = index + ALIKE_SEGMENTS
            if later < len(sums) and sums[index].count == sums[later].count:
                sums[index : index + 2] = [sums[index] + sums[index + 1]]
        while sum(each.new_s for each in sums) > LONGEST_CYCLES / SEGMENT_CYCLES * self.segment_s:
            del sums[0]

    def spans(self) -> Iterator[tuple[float, PowerSpectrum]]:
        """Yield the start and the mean spectrum of ever longer spans."""
        total = None
        for each in reversed(self._sums):
            total = total + each if total else each
            segment_s = total.seconds / total.count
            seconds = min(total.new_s + segment_s - each.new_s / each.count, self.end - total.start)
            evenness = total.weights[0] ** 2 / (total.weights[1] * total.count)
            averages = np.full(len(total.values), total.averages / total.count * max(evenness * seconds / segment_s, 1))
            power = PowerSpectrum(
                values=total.values.astype(float) / total.weights[0],
                averages=averages,
                independence=total.independence / total.count,
                bin_hz=1 / self.segment_s,
                resolution_hz=1 / segment_s,
                seconds=seconds,
            )
            yield total.start, power

    def whole(self) -> PowerSpectrum:
        """Return the mean spectrum of the longest span. There must have been a segment."""
        return list(self.spans())[-1][1]


@dataclass(frozen=True)
class _Sum:
    """Sums over ``count`` segments from ``start`` on, which brought ``new_s`` of data that no earlier one had.

    ``values`` is weighted, and ``weights`` holds the sum of the weights and that of their squares.
    """

    start: float
    count: int
    new_s: float
    seconds: float
    independence: float
    averages: float
    weights: Floats
    values: Floats

    def __add__(self, other: "_Sum") -> "_Sum":
        bins = min(len(self.values), len(other.values))
        return _Sum(
            start=min(self.start, other.start),
            count=self.count + other.count,
            new_s=self.new_s + other.new_s,
            seconds=self.seconds + other.seconds,
            independence=self.independence + other.independence,
            averages=self.averages + other.averages,
            weights=self.weights + other.weights,
            values=self.values[:bins] + other.values[:bins],
        )


def _weight(power: PowerSpectrum) -> float:
    """Return how much a segment has to tell: where only passing vehicles lift the modes over the noise, few do."""
    log_power = np.log(uniform_filter1d(power.values, BROAD_BINS).clip(1e-30))
    contrast = log_power - uniform_filter1d(log_power, SEGMENT_CYCLES)
    above_deck_modes = contrast[len(contrast) // 3 :]
    over_noise = above_deck_modes.var() * BROAD_BINS * power.independence * power.averages.mean()
    return float(np.clip(over_noise - 0.65, *WEIGHTS))


def find_peaks(spectrum: PowerSpectrum, handicap: float = 0.0) -> Peaks:
    """Return the peaks of ``spectrum``, apart from mains hum.

    ``handicap`` is taken off every peak's strength, for the freedom that went into choosing θ.
    """
    power = spectrum.values
    bins = np.arange(len(power))
    taken = np.zeros(len(power), dtype=bool)
    found = []
    # The strongest come first, and each one's centre of power gives its frequency.
    for strength, top, width, floor in sorted(_local_maxima(spectrum, handicap), reverse=True):
        span = slice(max(top - width - 1, 0), top + width + 2)
        if taken[max(top - width // 2 - 1, 0) : top + width // 2 + 2].any():
            continue
        taken[span] = True
        excess = np.maximum(power[span] - floor, 1e-30)
        breadth = excess.sum() ** 2 / (excess @ excess)
        variance = max(breadth - 1.2, 0.3) / 16 + breadth**2 / (8 * (strength + handicap))
        prominence = np.log(max(power[span].max() / floor, 1.0))
        found.append((bins[span] @ excess / excess.sum(), np.sqrt(variance), breadth, strength, prominence))

    table = np.array(sorted(found)).reshape(-1, 5).T
    frequency, std, widths = table[:3] * spectrum.bin_hz
    strengths, prominences = table[3:]
    keep = ~near_hum(frequency, np.minimum(2 * std, spectrum.bin_hz))
    keep &= np.cumsum(keep & (strengths >= CLEAR_PEAK)) <= MOST_CLEAR
    faint = np.flatnonzero(keep & (strengths < CLEAR_PEAK))
    keep[faint[np.argsort(-strengths[faint])[MOST_FAINT:]]] = False
    return Peaks(
        frequency_hz=frequency[keep],
        std_hz=std[keep],
        strength=strengths[keep],
        prominence=prominences[keep],
        half_width_hz=np.sqrt(np.maximum(widths[keep] ** 2 - (2 * spectrum.resolution_hz) ** 2, 0)) / 4,
        resolution_hz=spectrum.resolution_hz,
        top_hz=len(power) * spectrum.bin_hz,
    )


def _local_maxima(spectrum: PowerSpectrum, handicap: float) -> list[tuple[float, int, int, float]]:
    """Return the strength, bin, width and background of each place where a line stands out from its flanks."""
    power = spectrum.values
    averages = spectrum.averages * spectrum.independence
    log_power = np.log(power * spectrum.averages) - digamma(spectrum.averages)
    bins = np.arange(len(power))
    maxima = []
    for width in PEAK_WIDTHS:
        flank = max(4 * width, 16) | 1
        gap = 3 * width // 2 + 2
        if spectrum.seconds * spectrum.resolution_hz > SMOOTH_SEGMENTS:
            # Long flanks reach the next of a damped cable's broad modes, and a smooth spectrum does not need them.
            flank = min(flank, max(width, 25))
            gap = min(gap, max(width, 12))
        distance = gap + flank // 2
        around = uniform_filter1d(log_power, flank, mode="mirror")
        background = np.exp(np.maximum(*around.take([np.abs(bins - distance), bins + distance], mode="clip")))
        height = np.maximum(uniform_filter1d(power, width) / background, 1)
        # A likelihood ratio test of two mean powers, from so many independent values inside the line and outside it.
        inside = np.minimum(np.maximum(width * averages, spectrum.averages), RIPPLE**-2)
        outside = 2 * flank * averages
        strength = (inside + outside) * np.log((inside * height + outside) / (inside + outside))
        strength -= inside * np.log(height) + handicap
        tops = np.flatnonzero((strength > FAINTEST) & (strength == maximum_filter1d(strength, 2 * width + 3)))
        maxima += [(strength[top], top, width, background[top]) for top in tops.tolist() if top >= LOWEST_BIN + width]
    return maxima
