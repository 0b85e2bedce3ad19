"""What plain statistics tell of a short stretch of one sensor's samples."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from shm_daemon.arrays import Floats
from shm_daemon.stream.blocks import Block, Window

LEAST_SAMPLES = 16  # fewer tell neither a level nor a fault
STRETCH_CYCLES = 5.0  # of the fundamental: a level over fewer follows the waveform
STRETCH_SAMPLES = 100  # of the slowest sensor, if the window has them: spikes must stay a small minority
SPIKE_SIGMAS = 5.0  # vibration stays within this, even as its modes beat
SCALE_QUANTILE, SCALE_SIGMAS = 0.9, 1.645  # a scale that survives 10% of spikes, and an impact late in the stretch
CLIPPED_SHARE = 0.01  # of the samples at one extreme value: beyond this, peaks are being lost
LEAST_CLIPPED = 3  # samples; two may be equal by chance
PILE_RATIO = 3.0  # an extreme value this much commoner than the next is a rail; a rounded sine reaches 2.4
LEAST_VALUES = 12  # a converter that shows fewer distinct values is coarse, not saturated


@dataclass(frozen=True)
class Level:
    """``rms`` is without offset and spikes. ``clipped`` is the share of the samples that lie on a rail."""

    rms: float
    flat: bool
    clipped: float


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


def measure(block: Block, start: float, end: float) -> Level | None:
    """The level of ``block`` from ``start`` to ``end``; None if too little of that arrived."""
    first, last = (max(0, round((t - block.t) * block.rate_hz)) for t in (start, end))
    values = np.sort(block.samples[first:last])
    values = values[: values.searchsorted(np.inf)]
    if len(values) < LEAST_SAMPLES:
        return None
    if values[0] == values[-1]:
        return Level(0.0, True, 0.0)
    return Level(_rms(values), False, _clipped(values))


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
