"""What plain statistics tell of a short stretch of one sensor's samples."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from shm_daemon.model.blocks import Block, Window
from shm_daemon.util.arrays import Flags, Floats

LEAST_SAMPLES = 16  # fewer tell neither a level nor a fault
STRETCH_CYCLES = 5.0  # of the fundamental: a level over fewer follows the waveform
STRETCH_SAMPLES = 100  # of the slowest sensor, if the window has them: spikes must stay a small minority
SPIKE_SIGMAS = 5.0  # vibration stays within this, even as its modes beat
SCALE_QUANTILE, SCALE_SIGMAS = 0.9, 1.645  # a scale that survives 10% of spikes, and an impact late in the stretch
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
    """``rms`` is without offset and spikes. ``clipped`` is the share of the samples that lie on a rail or overflow.

    A ``flat`` stretch tells nothing new: it holds one value or, if ``looped``, copies of earlier samples.
    """

    rms: float
    flat: bool
    clipped: float
    looped: bool = False


def stretches(
    window: Window, since: float, hop_s: float, fundamental_hz: float
) -> Iterator[tuple[float, float, float]]:
    """Divide the window from ``since`` on. Each part is its start, its seconds, and from where to measure it."""
    slowest_hz = min((block.rate_hz for block in window.blocks), default=math.inf)
    least_s = max(STRETCH_CYCLES / fundamental_hz, STRETCH_SAMPLES / slowest_hz)
    count = max(1, int((window.end - since) / max(least_s, min(hop_s, 2 * least_s))))
    seconds = (window.end - since) / count
    for start in (since + index * seconds for index in range(count)):
        yield start, seconds, min(start, start + seconds - least_s)


def measure(block: Block, start: float, end: float, copied: Flags | None = None) -> SampleStats | None:
    """The level of ``block`` from ``start`` to ``end``; None if too little of that arrived.

    ``copied`` marks the block's samples that were sent before.
    """
    first, last = (max(0, round((t - block.t) * block.rate_hz)) for t in (start, end))
    samples = block.samples[first:last]
    values = np.sort(samples)
    values = values[: values.searchsorted(np.inf)]
    if len(values) < LEAST_SAMPLES:
        return None
    if values[0] == values[-1]:
        return SampleStats(0.0, True, 0.0)
    if copied is not None and copied[first:last].mean() > LOOPED_SHARE:
        return SampleStats(0.0, True, 0.0, looped=True)
    if (whole := unwrapped(samples)) is not None:
        return SampleStats(
            _rms(np.sort(whole[np.isfinite(whole)])), False, float(np.mean((whole < values[0]) | (whole > values[-1])))
        )
    return SampleStats(_rms(values), False, _clipped(values))


def unwrapped(samples: Floats) -> Floats | None:
    """The samples as they were before they overflowed an integer and came in at its other end; None if none did."""
    present = np.isfinite(samples)
    values = samples[present].clip(-1e100, 1e100)
    if len(values) < LEAST_SAMPLES:
        return None
    span, steps = float(values.max() - values.min()), np.diff(values)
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
    """Of sorted values."""
    tail = int((1 - SCALE_QUANTILE) / 2 * len(values) + 0.5)
    low, high = float(values[tail]), float(values[-1 - tail])
    middle, reach = (low + high) / 2, SPIKE_SIGMAS * (high - low) / (2 * SCALE_SIGMAS)
    sound = values[values.searchsorted(middle - reach) : values.searchsorted(middle + reach, "right")] - middle
    return math.sqrt(max(float(sound @ sound) / len(sound) - (float(sound.sum()) / len(sound)) ** 2, 0.0))


def _clipped(values: Floats) -> float:
    """Of sorted values."""
    least = max(LEAST_CLIPPED, math.ceil(CLIPPED_SHARE * len(values)))
    if values[0] != values[least - 1] and values[-1] != values[-least]:
        return 0.0
    counts = np.unique(values, return_counts=True)[1]
    if len(counts) < LEAST_VALUES:
        return 0.0
    # The commonest of several inner values, since one of them may be rare by chance.
    ends = ((counts[0], counts[1:4].max()), (counts[-1], counts[-4:-1].max()))
    return sum(int(rail) for rail, inner in ends if rail >= max(least, PILE_RATIO * inner)) / len(values)
