"""A window's spectra, with its bursts turned down, and the places in them that may be modes."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from shm_daemon.dsp.recording import Recording
from shm_daemon.dsp.spectrum import Spectrum, levelling_gain
from shm_daemon.util.arrays import Complexes, Flags, Floats

BAND = 0.25  # A mode is judged within this share of its frequency to either side: five half-widths at 5% damping.
LEAST_CYCLES = 30.0  # Fewer leave too few bins in that band to tell a peak from the noise.
HEARD_SHARE = 0.92  # A sensor hears up to this share of its Nyquist frequency; its anti-alias filter takes the rest.
DYNAMIC_RANGE = 1e-9  # Power below this share of a channel's highest is rounding and resampling error.
TRIAL_WIDTHS = (0.002, 0.006, 0.018, 0.05)  # Half-widths, as shares of the frequency, at which a peak is looked for.
FAINTEST = 5.0  # Log likelihood ratio over the floor from which a peak is worth a fit.
NARROW_FIRST = 0.15  # A power of the width by which a narrow peak outranks the wide hump that it lifts.
MOST_PEAKS = 20  # Per search, which bounds the work on a crowded spectrum.


@dataclass(frozen=True)
class Spectra:
    """Fourier ``values`` (channels, bins) of ``seconds``, so that bin k is at k/seconds Hz.

    Each channel is sound up to its ``top_hz``, and the share ``observed`` of it was not filled in. All were weighted
    by the ``gain`` at ``times``.
    """

    values: Complexes
    seconds: float
    top_hz: Floats
    observed: Floats
    times: Floats
    gain: Floats

    @classmethod
    def of(cls, recording: Recording, highest_hz: float) -> "Spectra":
        """Transform ``recording`` as far as the band of a mode at ``highest_hz`` reaches."""
        band_hz = recording.band_hz(highest_hz * (1 + BAND) / 0.9)
        times = np.arange(recording.start, recording.end, 0.5 / band_hz)
        signals, coverage = recording.read(times, band_hz), recording.coverage(times)
        # One gain for all, or the shapes would change.
        gain = levelling_gain(signals, coverage).min(axis=0)
        spectrum = Spectrum.of(signals * gain, np.ones(signals.shape), 2 * band_hz)
        top_hz = np.minimum(HEARD_SHARE * recording.nyquist_hz, highest_hz * (1 + BAND))
        return cls(spectrum.values, spectrum.cycles, top_hz, coverage.mean(axis=1), times, gain)

    def hearing(self, frequency_hz: float) -> Flags:
        """Mark the channels that hear a mode here. One that hears only half its band gives way to any faster one."""
        whole: Flags = self.top_hz >= min(frequency_hz * (1 + BAND / 2), self.top_hz.max())
        return whole

    def band(self, frequency_hz: float) -> slice:
        """Return the bins by which a mode at ``frequency_hz`` is judged."""
        top_hz = min(frequency_hz * (1 + BAND), self.top_hz[self.hearing(frequency_hz)].min())
        return slice(math.ceil(frequency_hz * (1 - BAND) * self.seconds), int(top_hz * self.seconds) + 1)


class PeakFinder:
    """Lists what stands above the floor of ``spectra`` from ``lowest_hz`` to ``highest_hz``, however it came there."""

    def __init__(self, spectra: Spectra, lowest_hz: float, highest_hz: float) -> None:
        self._seconds = spectra.seconds
        tops = np.rint(spectra.top_hz * spectra.seconds).astype(np.intp)[:, None]
        self._bins = bins = np.arange(int(tops.max()))
        self._heard = bins < tops
        self._range = max(lowest_hz * spectra.seconds, LEAST_CYCLES), min(highest_hz * spectra.seconds, len(bins) - 3)
        power = np.abs(spectra.values[:, : len(bins)]) ** 2
        sums = _running(np.log(power + DYNAMIC_RANGE * power.max(axis=1, keepdims=True, initial=0) + 1e-300))
        last = np.minimum(np.ceil(bins * (1 + BAND)).astype(np.intp) + 1, tops)
        first = np.minimum((bins * (1 - BAND)).astype(np.intp), last - 1)
        total = np.take_along_axis(sums, last, axis=1) - np.take_along_axis(sums, first, axis=1)
        self._floor = np.exp(total / (last - first) + np.euler_gamma)

    def peaks(self, values: Complexes) -> list[tuple[float, float]]:
        """Return the frequency and the relative half-width of the peaks in ``values``, the clearest first."""
        low, high = self._range
        if low >= high:
            return []
        heights = np.abs(values[:, : len(self._bins)]) ** 2 / self._floor * self._heard
        sums = _running(np.vstack([heights, heights.sum(axis=0) / self._heard.sum(axis=0)]))
        found = []
        for width in TRIAL_WIDTHS:
            centres = np.unique(np.rint(np.exp(np.arange(math.log(low), math.log(high), width / 2))).astype(np.intp))
            reach = np.rint(width * centres).astype(np.intp)
            first, last = centres - reach, np.minimum(centres + reach + 1, len(self._bins))
            height = np.maximum((sums[:, last] - sums[:, first]) / (last - first), 1)
            strength = (last - first) * (height - 1 - np.log(height))
            strength[:-1] -= math.log(len(heights))
            best = strength.max(axis=0)
            tops = np.flatnonzero((best > FAINTEST) & (best == maximum_filter1d(best, 5)))
            found += [(best[top] / (reach[top] + 0.5) ** NARROW_FIRST, centres[top], reach[top] + 0.5) for top in tops]
        kept: list[tuple[float, float]] = []
        for _, centre, half in sorted(found, reverse=True):
            if len(kept) < MOST_PEAKS and all(abs(centre - other) > half + wide for other, wide in kept):
                kept.append((float(centre), float(half)))
        return [(centre / self._seconds, half / centre) for centre, half in kept]


def _running(values: Floats) -> Floats:
    """Return each row's sums over its first 0, 1, 2, ... entries."""
    return np.concatenate([np.zeros((len(values), 1)), values.cumsum(axis=1, dtype=float)], axis=1)
