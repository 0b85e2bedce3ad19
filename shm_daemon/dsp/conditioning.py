"""Conditioning: from a window of raw samples to channels of unit scale, with their faults found and filled."""

import math
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import fft

from shm_daemon.decomposition.extension import extend
from shm_daemon.dsp.pulses import PulseSearch, without_pulses
from shm_daemon.dsp.recording import LEAST_OUTLIER, Channel, Recording
from shm_daemon.dsp.sample_stats import CLIPPED_SHARE, LEAST_CLIPPED, unwrapped
from shm_daemon.model.blocks import Block, Window
from shm_daemon.util.arrays import MAD_TO_SIGMA, Flags, Floats, Integers, quantile

CHANNEL_SAMPLES = 48  # A sensor with fewer valid samples is left out of the window.
LEAST_OF_BEST = 0.1  # So is one with less than this share of what the best sensor has.
FALSE_FLAT_RUNS = 0.05  # Flat runs that chance alone may produce per window.
SPIKE_SIGMAS = 5.0  # A lone sample this far from both its neighbours and the mean is a spike.
WILD_SIGMAS = 40.0  # Samples this far from the mean are faults even when several come together.
SCALE_SAMPLES = 256  # The segment over which the local scale is taken.
REPAIR_STEPS = 10  # Many holes hide the dynamic range, so the number of steps cannot follow from it.
SAME_SAMPLE_RATE = 0.002  # Sensors whose rates differ by less than this share have their lines in the same bins.
FEW_HOLES = 0.007  # Per sample. The edges of so few holes add little noise when they are resampled unrepaired.
LEAST_HELD = 1.2  # Values that come fewer times than this, on average, have only faint mirror images.
CLOCKED_SHARE = 0.85  # Of the runs of one value. A clock makes them all about as long.
SILENT = 3e-6  # Of the mean power. No sensor's noise is this low over most of the spectrum.
DITHER = 0.01  # Of the RMS. Lines are weighed against the noise, so a signal without any is given this much.
_MEAN_TO_SIGMA = 1.2533  # From the mean size of Gaussian samples.


def condition(window: Window, thorough: bool = True, pulses: PulseSearch | None = None) -> Recording:
    """Return the window's usable channels.

    Lost samples, flat runs and spikes are repaired here, on each sensor's own grid, because resampling would smear
    them over their neighbours. A few long gaps smear little, and the extension in θ coordinates fills them anyway,
    so unless ``thorough`` they are left as zeros. Trains of ``pulses`` are taken out only on request: on a deck they
    may be axles or footsteps, and a plot should show them.
    """
    total = sum(len(block.samples) for block in window.blocks)
    lost = spikes = 0
    by_rate: dict[int, list[Channel]] = defaultdict(list)
    for block in window.blocks:
        if (whole := unwrapped(block.samples)) is not None:
            block = replace(block, samples=whole)
        present = np.isfinite(block.samples)
        present &= ~flat_runs(block.samples)
        lost += int(np.count_nonzero(~present))
        if channel := _normalise(block, present, pulses):
            spikes += int(np.count_nonzero(present & ~channel.observed))
            by_rate[round(math.log(block.rate_hz) / SAME_SAMPLE_RATE)].append(channel)

    best_s = max((channel.observed_s for group in by_rate.values() for channel in group), default=0.0)
    channels: list[Channel] = []
    for group in by_rate.values():
        kept = [channel for channel in group if channel.observed_s >= LEAST_OF_BEST * best_s]
        repaired = _repair(kept, tolerated=0.0 if thorough else FEW_HOLES)
        spikes += sum(int(np.count_nonzero(a.observed & ~b.observed)) for a, b in zip(kept, repaired, strict=True))
        channels += repaired
    return Recording(channels, missing_fraction=lost / total if total else 1.0, outlier_fraction=spikes / max(total, 1))


def flat_runs(samples: Floats) -> Flags:
    """Mark runs of one value that are too long for chance: a logger hiding a loss, or a clipped or stuck sensor.

    A coarse converter repeats values by itself, so the length that counts follows from how often this one does.
    """
    repeats = samples[1:] == samples[:-1]
    if not (repeats[1:] & repeats[:-1]).any():
        return np.zeros(len(samples), dtype=bool)
    starts = np.flatnonzero(np.concatenate([[True], ~repeats]))
    lengths = np.diff(starts, append=len(samples))
    chance = min(int(np.sum(lengths > 1)) / max(int(np.isfinite(samples[starts]).sum()), 1), 0.8)
    shortest = max(3.0, 1 + math.log(FALSE_FLAT_RUNS / len(samples)) / math.log(max(chance, 1e-9)))
    return np.repeat(lengths >= shortest, lengths)


def _normalise(block: Block, present: Flags, pulses: PulseSearch | None) -> Channel | None:
    """Remove the offset, the drift and perhaps ``pulses``, mark the plain spikes, and scale to unit RMS."""
    index = np.flatnonzero(present)
    if len(index) < CHANNEL_SAMPLES:
        return None
    raw = block.samples[index].astype(float).clip(-1e100, 1e100)
    values, spiky = _centred(raw, index)
    held = _hold_count(raw)
    pulses_hz: tuple[float, ...] = ()
    if pulses:
        spaced = np.full(len(present), np.nan)
        spaced[index] = values
        cleaned, periods = without_pulses(spaced, pulses)
        if periods and not is_computed(values):
            index = np.flatnonzero(np.isfinite(cleaned))
            if len(index) < CHANNEL_SAMPLES:
                return None
            raw = cleaned[index]
            pulses_hz = tuple(block.rate_hz / period for period in periods)
            values, spiky = _centred(raw, index)
    if spiky:
        spikes = _spikes(values)
        index = np.delete(index, spikes)
        raw = np.delete(raw, spikes)
        if len(index) < CHANNEL_SAMPLES:
            return None
        values = _detrended(raw, index)
    scale = math.sqrt(values @ values / len(values))
    if scale <= 1e-12 * max(abs(raw[0]), abs(raw[-1])):
        return None
    samples = np.zeros(len(present))
    observed = np.zeros(len(present), dtype=bool)
    samples[index] = values / scale
    observed[index] = True
    computed = is_computed(samples[index[0] : index[-1] + 1])
    if computed:
        samples[index] += DITHER * np.random.default_rng(0).normal(size=len(index))
    extremes = np.fmin.reduce(block.samples), np.fmax.reduce(block.samples)
    at_extremes = sum(np.count_nonzero(block.samples == extreme) for extreme in extremes)
    railed = block.samples if at_extremes > max(CLIPPED_SHARE * len(index), 2 * LEAST_CLIPPED) else None
    return Channel(
        sensor=block.sensor,
        t=block.t,
        rate_hz=block.rate_hz,
        samples=samples,
        observed=observed,
        held=held,
        railed=railed,
        computed=computed,
        pulses_hz=pulses_hz,
    )


def _centred(raw: Floats, index: Integers) -> tuple[Floats, bool]:
    """Return the samples without offset and drift, and whether some are tall enough to be spikes."""
    values = _detrended(raw, index)
    size = np.abs(values)
    if size.max() <= SPIKE_SIGMAS * _MEAN_TO_SIGMA * size.sum() / len(size):
        return values, False
    # The spikes may have bent that line. One through the medians of the two halves ignores them.
    half = len(index) // 2
    early = quantile(raw[:half])
    late = quantile(raw[half:])
    slope = (late - early) / int(index[half + half // 2] - index[half // 2])
    return raw - early - slope * (index - index[half // 2]), True


def is_computed(samples: Floats) -> bool:
    """Say whether these are a few tones with no noise. The lines of a looped recording go on to the spectrum's end."""
    for part in (samples[-256:], samples):  # The first look is cheap.
        power = np.abs(fft.rfft(part * _steep_taper(len(part)))) ** 2
        if power[-len(power) // 12 :].mean() > SILENT * power.mean():
            return False
    return bool(quantile(power) < SILENT * power.mean())


@lru_cache(maxsize=4)
def _steep_taper(points: int) -> Floats:
    return np.kaiser(points, 14)


def _hold_count(values: Floats) -> float:
    """Return how many times each value comes, if they repeat by a clock and not by a coarse converter's chance."""
    changes = np.flatnonzero(values[1:] != values[:-1])
    if not CHANNEL_SAMPLES < len(changes) < len(values) / LEAST_HELD:
        return 1.0
    lengths = np.diff(changes)
    usual = np.abs(lengths - lengths.mean()) < 1
    steps = np.abs(values[changes + 1] - values[changes])
    regular = usual.mean() > CLOCKED_SHARE and quantile(steps) > 2.5 * steps.min()
    return float(lengths[usual].mean()) if regular else 1.0


def _detrended(values: Floats, index: Integers) -> Floats:
    """Return ``values``, which lie at the sample numbers ``index``, less their least-squares line."""
    centred = index - int(index.sum()) / len(index)
    deviation = values - values.sum() / len(values)
    residual: Floats = deviation - centred * ((centred @ deviation) / (centred @ centred))
    return residual


def _spikes(values: Floats) -> Integers:
    """Return the places of what no vibration explains. Subtler outliers are left to the sparse repair."""
    size = np.abs(values)
    least = 0.55 * quantile(size, 0.8)  # Near the median of Gaussian samples, but not zero in a mostly quiet record.
    segments = max(len(values) // SCALE_SAMPLES, 1)
    length = len(values) // segments
    local = np.partition(size[: segments * length].reshape(segments, length), length // 2)[:, length // 2]
    # An impact starts within a segment, so each segment may borrow the scale of its neighbours.
    padded = np.concatenate([local[:1], local, local[-1:]])
    local = np.maximum(np.maximum(padded[:-2], padded[2:]), np.maximum(local, least))
    sigma = MAD_TO_SIGMA * local[np.minimum(np.arange(len(values)) // length, segments - 1)]
    suspects = np.flatnonzero((size > SPIKE_SIGMAS * sigma) & (sigma > 0))
    around = np.median(np.take(values, suspects[:, None] + np.array([-2, -1, 1, 2]), mode="wrap"), axis=1)
    lone = np.abs(values[suspects] - around) > SPIKE_SIGMAS * sigma[suspects]
    spikes: Integers = suspects[lone | (size[suspects] > WILD_SIGMAS * sigma[suspects])]
    return spikes


def _repair(channels: list[Channel], tolerated: float) -> list[Channel]:
    """Fill the holes in channels of one rate from the spectral lines that they share, if they have too many."""
    holes = (np.count_nonzero(each.observed[1:] != each.observed[:-1]) / (2 * len(each.observed)) for each in channels)
    if max(holes, default=0.0) <= tolerated:
        return channels
    length = max(len(channel.samples) for channel in channels)
    signals = np.zeros((len(channels), length))
    observed = np.zeros((len(channels), length), bool)
    for row, channel in enumerate(channels):
        signals[row, : len(channel.samples)] = channel.samples
        observed[row, : len(channel.samples)] = channel.observed
    result = extend(
        signals,
        observed,
        fft.next_fast_len(length + length // 8, real=True),
        iterations=REPAIR_STEPS,
        least_outlier=LEAST_OUTLIER,
    )
    observed &= result.outliers == 0
    return [
        replace(each, samples=result.completed[row, : len(each.samples)], observed=observed[row, : len(each.samples)])
        for row, each in enumerate(channels)
    ]
