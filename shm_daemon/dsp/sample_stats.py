"""Plain statistics of a short segment of one sensor's samples: its RMS, and whether it is flat or clipped."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from shm_daemon.model.blocks import Block, Window
from shm_daemon.util.arrays import Flags, Floats

LEAST_SAMPLES = 16  # fewer tell neither an RMS nor a fault
RMS_CYCLES = 5.0  # of the fundamental: an RMS over fewer follows the waveform
RMS_SAMPLES = 100  # of the slowest sensor, if the window has them: spikes must stay a small minority
SPIKE_SIGMAS = 5.0  # vibration stays within this, even as its modes beat
SCALE_QUANTILE = 0.9  # a scale that survives 10% of spikes, and an impact late in the segment
SCALE_SIGMAS = 1.645  # that quantile of the size of Gaussian samples
CLIPPED_SHARE = 0.01  # of the samples at one extreme value: beyond this, peaks are being lost
LEAST_CLIPPED = 3  # samples; two may be equal by chance
PILE_RATIO = 3.0  # an extreme value this much commoner than the next is a rail; a rounded sine reaches 2.4
LEAST_VALUES = 12  # a converter that shows fewer distinct values is coarse, not saturated
LOOPED_SHARE = 1 / 3  # of the samples: copies beyond this make a loop, as when each buffer comes twice
WRAP_JUMP = 0.7  # of the range: a step that may be an overflow
MOST_WRAPS = 0.4  # of the steps: more are a tone near half the rate
SMOOTHER = 3.0  # in the power of the second differences: what undoing the overflows must gain


@dataclass(frozen=True)
class SampleStats:
    """The statistics of one segment of samples.

    ``rms`` is without offset and spikes. ``clipped`` is the share of the samples that lie on a rail or overflow.
    A ``flat`` segment tells nothing new: it holds one value or, if ``looped``, copies of earlier samples.
    """

    rms: float
    flat: bool
    clipped: float
    looped: bool = False


def segment_times(
    window: Window, since: float, hop_s: float, fundamental_hz: float
) -> Iterator[tuple[float, float, float]]:
    """Yield the window's segments from ``since`` on: each one's start, its seconds, and from where to measure it."""
    slowest_hz = min((block.rate_hz for block in window.blocks), default=math.inf)
    least_s = max(RMS_CYCLES / fundamental_hz, RMS_SAMPLES / slowest_hz)
    count = max(1, int((window.end - since) / max(least_s, min(hop_s, 2 * least_s))))
    seconds = (window.end - since) / count
    for start in (since + index * seconds for index in range(count)):
        yield start, seconds, min(start, start + seconds - least_s)


def measure(block: Block, start: float, end: float, copied: Flags | None = None) -> SampleStats | None:
    """Return the statistics of ``block`` from ``start`` to ``end``; None if too little of that arrived.

    ``copied`` marks the block's samples that were sent before.
    """
    first, last = (max(0, round((t - block.t) * block.rate_hz)) for t in (start, end))
    samples = block.samples[first:last]
    values = np.sort(samples)
    values = values[: values.searchsorted(np.inf)]
    if len(values) < LEAST_SAMPLES:
        return None
    if values[0] == values[-1]:
        return SampleStats(rms=0.0, flat=True, clipped=0.0)
    if copied is not None and copied[first:last].mean() > LOOPED_SHARE:
        return SampleStats(rms=0.0, flat=True, clipped=0.0, looped=True)
    if (whole := unwrapped(samples)) is not None:
        overflowed = float(np.mean((whole < values[0]) | (whole > values[-1])))
        return SampleStats(rms=_rms(np.sort(whole[np.isfinite(whole)])), flat=False, clipped=overflowed)
    return SampleStats(rms=_rms(values), flat=False, clipped=_clipped(values))


def unwrapped(samples: Floats) -> Floats | None:
    """Return the samples as they were before they overflowed an integer and wrapped round; None if none did."""
    present = np.isfinite(samples)
    values = samples[present].clip(-1e100, 1e100)
    if len(values) < LEAST_SAMPLES:
        return None
    span = float(values.max() - values.min())
    steps = np.diff(values)
    jumps = int(np.count_nonzero(np.abs(steps) > WRAP_JUMP * span))
    if not LEAST_CLIPPED < jumps < MOST_WRAPS * len(steps):
        return None
    # Vibration makes more middling steps than large ones.
    if np.count_nonzero(np.abs(np.abs(steps) - span / 2) < 0.1 * span) > jumps / 3:
        return None
    turns = np.concatenate([[0.0], -np.rint(steps / span).cumsum()])
    turns -= np.rint(turns.mean())
    mended = values + span * turns
    if np.abs(turns).max() > 2 or SMOOTHER * np.sum(np.diff(mended, 2) ** 2) > np.sum(np.diff(steps) ** 2):
        return None
    # A signal is already on its way out when it overflows, whereas a spike comes from anywhere.
    edges = np.flatnonzero(np.diff(turns))
    inner = edges + (np.abs(turns[edges]) > np.abs(turns[edges + 1]))
    outwards = np.sign(turns[edges] + turns[edges + 1]) * (mended[inner] - mended.mean())
    if outwards.mean() <= mended.std() * (0.2 + 2 / math.sqrt(len(edges))):
        return None
    whole = samples.astype(float)
    whole[present] = mended
    return whole


def _rms(values: Floats) -> float:
    """Return the RMS of sorted ``values``, without their offset and spikes."""
    tail = int((1 - SCALE_QUANTILE) / 2 * len(values) + 0.5)
    low = float(values[tail])
    high = float(values[-1 - tail])
    middle = (low + high) / 2
    reach = SPIKE_SIGMAS * (high - low) / (2 * SCALE_SIGMAS)
    inliers = values[values.searchsorted(middle - reach) : values.searchsorted(middle + reach, "right")] - middle
    return math.sqrt(max(float(inliers @ inliers) / len(inliers) - (float(inliers.sum()) / len(inliers)) ** 2, 0.0))


def _clipped(values: Floats) -> float:
    """Return the share of sorted ``values`` that pile up at either end."""
    least = max(LEAST_CLIPPED, math.ceil(CLIPPED_SHARE * len(values)))
    if values[0] != values[least - 1] and values[-1] != values[-least]:
        return 0.0
    counts = np.unique(values, return_counts=True)[1]
    if len(counts) < LEAST_VALUES:
        return 0.0
    # The commonest of several inner values, since one of them may be rare by chance.
    ends = ((counts[0], counts[1:4].max()), (counts[-1], counts[-4:-1].max()))
    return sum(int(rail) for rail, inner in ends if rail >= max(least, PILE_RATIO * inner)) / len(values)
