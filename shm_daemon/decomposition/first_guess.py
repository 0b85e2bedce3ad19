"""The first guess at a component's frequency, which the paper takes as given, and whether there is one at all.

The guess is the strongest path of `chirplets`. It is weighed against the noise under it, whatever that noise's colour.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from shm_daemon.decomposition.chirplets import ChirpPath, analytic_signal, strongest_paths
from shm_daemon.decomposition.envelopes import taper
from shm_daemon.util.arrays import Complexes, Floats

NEIGHBOURHOOD = 0.4  # The noise at a frequency is the median within this share of it, which a line cannot move.
NEIGHBOUR_BINS = 16  # Or within this many bins, if that is more.
COLOUR_SIGMAS = 4.0  # Noise counts as white until a local median departs this many standard errors from the rest.
CAUTION_SIGMAS = 1.0  # A local median is raised by this many standard errors, lest a low one pass for a component.
_MEDIAN_SPREAD = 1.5  # Relative standard error of the median of a tapered periodogram, times √bins.

PATH_EVIDENCE = 3.0  # Nats by which a path must beat chance. Noise then gives a component in under 1% of records.
TAPERED_SHARE = 0.1  # Of the record: stops leakage at a cost of 0.2 dB.
LEAST_NOISE = 1e-5  # Noise is taken as at least this share of a channel's power, which hides the solver's own error.
RANKING_NOISE = 1e-2  # The same while ranking paths, so that in clean signals the strongest comes first.
BLUR_CYCLES = 2.0  # A segment of n cycles loses the share 2/n of its power: short ones take in their neighbours too.
NEARLY = 0.5  # Share of the best path's evidence that one of two crossing components still has on its own.
SAME_COMPONENT = 0.25  # Relative distance within which two paths follow one component.
SILENCE_SIGMAS = 8.0  # A segment is silent if it holds no more than the search can pick from noise, in standard errors,
SILENCE_SHARE = 0.05  # and no more than this share of the path's strongest segment.
DURATION_PARTS = 16  # Parts of the record in which a path's power is compared, to tell a transient.
HINT_ERROR = 0.06  # Relative error expected of a frequency that the caller gives.
HINT_OVERLAP = 0.15  # Share of the time for which a free path must agree with a hinted one to be the same component.


@dataclass(frozen=True)
class FrequencyGuess:
    """A rough ``frequency`` (samples,) in cycles per sample, from a path of so many ``segments``.

    It is ``significant`` if noise would hardly offer one as strong. Its power is spread over the share ``duration``
    of the record. ``smoothest`` is the frequency of the simplest path that is nearly as good, and ``finer`` that of
    the path with the next shorter segments, if it follows the same component.
    """

    frequency: Floats
    segments: int
    significant: bool
    duration: float
    smoothest: Floats
    finer: Floats | None


def find_frequency(signals: Floats, powers: Floats) -> FrequencyGuess:
    """Return the strongest path in ``signals`` (channels, samples) among those that stand out of the noise.

    If none does, return the strongest of all. ``powers`` (channels,) are those of the signals before any component was
    taken out of them.
    """
    scaled, white = _spectra(signals, powers)
    return _choose(scaled, white, signals.shape[1])


def refine_frequency(signals: Floats, powers: Floats, hint: Floats, spread: float = HINT_ERROR) -> FrequencyGuess:
    """Return the strongest path near ``hint`` (samples,), in cycles per sample, or the whole of which it is part."""
    samples = signals.shape[1]
    scaled, _ = _spectra(signals, powers)
    mean = float(hint.mean())
    straightened = fft.fft(fft.ifft(scaled, samples) * np.exp(-1j * integrate(hint - mean)))[:, : scaled.shape[1]]
    offsets = (np.arange(scaled.shape[1]) - mean * samples) / max(spread * mean * samples, 1.0)
    near = straightened * np.exp(-(offsets**2) / 4)
    found = _choose(near, near, samples)

    def restore(frequency: Floats) -> Floats:
        return np.clip(hint + frequency - mean, hint / 2, (hint + 0.5) / 2)

    frequency = restore(found.frequency)
    if np.ptp(hint) == 0 and found.segments > 1:  # The component may sweep out of the hint's reach.
        free = find_frequency(signals, powers)
        overlap = np.mean(np.abs(free.frequency / frequency - 1) < spread / 2)
        if overlap > HINT_OVERLAP and free.segments <= found.segments:
            return free
    return replace(found, frequency=frequency, smoothest=restore(found.smoothest), finer=None)


def integrate(frequency: Floats) -> Floats:
    """Return the phase in radians, from zero, of a ``frequency`` in cycles per sample."""
    phase: Floats = math.tau * (np.cumsum(frequency) - (frequency + frequency[0]) / 2)
    return phase


def _spectra(signals: Floats, powers: Floats) -> tuple[Complexes, Complexes]:
    """Return the spectrum with each channel scaled by its overall noise, and with each bin scaled by its own."""
    window = taper(signals.shape[1], TAPERED_SHARE)
    spectrum = fft.rfft(signals * window) / math.sqrt(window @ window)
    power = np.abs(spectrum) ** 2
    overall, local = _noise_levels(power)
    floor = LEAST_NOISE * powers[:, None]
    ranking_floor = np.maximum(floor, RANKING_NOISE * power.mean(axis=1, keepdims=True))
    return spectrum / np.sqrt(np.maximum(overall, ranking_floor)), spectrum / np.sqrt(np.maximum(local, floor))


def _choose(scaled: Complexes, white: Complexes, samples: int) -> FrequencyGuess:
    """Return the best path in the two spectra of `_spectra`: ``scaled`` ranks the paths, and ``white`` tests them."""
    channels, bins = scaled.shape
    independent = _independent_channels(white)
    plain = analytic_signal(scaled)
    whitened = analytic_signal(white)
    paths = list(strongest_paths(plain, bins))

    def evidence(path: ChirpPath, analytic: Complexes, blur: float = 0.0) -> float:
        power = path.power(analytic)
        power -= np.maximum(power - channels, 0) * blur / (path.centres / 2)
        return _surprise(float(power.sum()) * independent / channels, independent * len(power)) - path.cost

    def follow(path: ChirpPath) -> Floats:
        """Return the path's frequency, but not its wandering in the noise where a strong component has died away."""
        power = path.power(plain)
        chance = channels + SILENCE_SIGMAS * math.sqrt(channels)
        return path.frequency(samples, (power > chance) | (power > SILENCE_SHARE * power.max()) | (power.max() == 0))

    if not np.array_equal(scaled, white) and max(evidence(path, whitened) for path in paths) < PATH_EVIDENCE:
        paths += strongest_paths(whitened, bins)
    significant = [path for path in paths if evidence(path, whitened) > PATH_EVIDENCE]
    candidates = significant or paths
    merits = [evidence(path, plain, BLUR_CYCLES) for path in candidates]
    best = candidates[int(np.argmax(merits))]
    good = [path for path, merit in zip(candidates, merits, strict=True) if merit > NEARLY * max(merits)]
    smoothest = min([best, *good], key=lambda path: len(path.centres))
    frequency = follow(best)
    finer = next((follow(path) for path in significant if len(path.centres) > len(best.centres)), None)
    if finer is not None and np.quantile(np.abs(finer / frequency - 1), 0.95) > SAME_COMPONENT:
        finer = None
    excess = np.maximum(best.power(whitened, math.ceil(DURATION_PARTS / len(best.centres))) - channels, 1e-9)
    duration = float(excess.mean() ** 2 / np.mean(excess**2))
    return FrequencyGuess(
        frequency,
        segments=len(best.centres),
        significant=bool(significant),
        duration=duration,
        smoothest=follow(smoothest),
        finer=finer,
    )


def _surprise(power: float, count: float) -> float:
    """Return how unlikely it is, in nats, that ``count`` cells of unit noise add up to ``power`` (Chernoff's bound)."""
    return power - count - count * math.log(power / count) if power > count else 0.0


def _noise_levels(power: Floats) -> tuple[Floats, Floats]:
    """Return the noise under a periodogram ``power`` (channels, bins): overall (channels, 1), and bin by bin.

    The two are equal on a channel whose noise is white, as far as the record can show.
    """
    bins = power.shape[1]
    overall = np.median(power[:, 1:], axis=1, keepdims=True) / math.log(2) + 1e-30
    centres = np.unique(np.geomspace(2, bins - 1, int(8 * math.log(bins))).astype(int))
    reaches = np.minimum(np.maximum(NEIGHBOURHOOD * centres, NEIGHBOUR_BINS).astype(int), centres)
    lows = np.maximum(centres - reaches, 1), centres + 1
    highs = np.minimum(centres, bins - 1 - reaches // 2), np.minimum(centres + reaches + 1, bins)
    sides = np.array(
        [[np.median(power[:, start:stop], axis=1) for start, stop in zip(*side, strict=True)] for side in (lows, highs)]
    )
    sides = sides / math.log(2) + 1e-30
    spread = _MEDIAN_SPREAD / 2 * np.sqrt(1 / (lows[1] - lows[0]) + 1 / (highs[1] - highs[0]))
    departure = np.abs(3 * np.cbrt(sides.mean(axis=0).T / overall) - 3)  # The cube root of a power is near normal.
    coloured = np.any(departure > COLOUR_SIGMAS * spread, axis=1, keepdims=True)
    local = np.log(sides.max(axis=0).T)  # The louder side, or the shoulder of a filter would stand out as a line.
    places = np.log(np.maximum(np.arange(bins), 1))
    curves = np.exp([np.interp(places, np.log(centres), row + CAUTION_SIGMAS * spread) for row in local])
    return overall, np.where(coloured, curves, overall)


def _independent_channels(spectrum: Complexes) -> float:
    """Return how many channels of independent noise a whitened ``spectrum`` (channels, bins) is worth."""
    channels, bins = spectrum.shape
    clipped = spectrum / np.maximum(np.sqrt(np.mean(np.abs(spectrum) ** 2, axis=0)) / 2, 1)  # Lines must not count.
    clipped /= np.linalg.norm(clipped, axis=1, keepdims=True) + 1e-30
    shared = float(np.sum(np.abs(clipped @ clipped.conj().T) ** 2)) - channels * (channels - 1) / bins
    return float(channels**2 / np.clip(shared, channels, channels**2))
