"""The answer of ``/api/spectrum``. A worker computes it on request, from the last window that its tracker saw."""

import math
import time
from typing import Any

import msgspec
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from shm_daemon.dsp.conditioning import condition
from shm_daemon.dsp.recording import Channel
from shm_daemon.model.track import Track
from shm_daemon.worker.tracker_guard import TrackedWindow

# Of a curve: about one for each pixel of a wide chart.
MAX_POINTS = 1200
# Segments of half the window, evenly spread. Averaging them calms the floor and leaves 30 bins between modes.
SEGMENTS = 5
# The chart reaches this many times the highest tracked mode, so that the next ones up can be last to fit or not.
HEADROOM = 1.35
# And at least this many fundamentals. With no lock, it is this many times more, since the guess may be far off.
LEAST_MODES = 8
UNLOCKED_FACTOR = 4
# Below the highest peak; keeps the logarithm finite.
FLOOR_DB = -120.0


def encode(cable: str, last: TrackedWindow, fundamental_hz: float) -> bytes:
    modes = _modes(last.track)
    top_hz = LEAST_MODES * fundamental_hz * (1 if modes else UNLOCKED_FACTOR)
    top_hz = max([top_hz, *(HEADROOM * mode["frequency_hz"] for mode in modes)])
    return msgspec.json.encode(
        {
            "cable": cable,
            "window_s": float(last.window.end - last.window.start),
            "age_s": round(time.monotonic() - last.at, 1),
            "modes": modes,
            "sensors": [_curve(channel, top_hz) for channel in condition(last.window).channels],
        }
    )


def _modes(track: Track) -> list[dict[str, Any]]:
    """A spectrum covers the whole window, so a mode is marked with all the frequencies that it had in it."""
    known = track.frequency_hz[np.isfinite(track.frequency_hz)]
    if not len(known):
        return []
    marks = {"frequency_hz": np.median(known), "low_hz": known.min(), "high_hz": known.max()}
    return [
        {"mode": int(mode), **{key: float(ratio * hz) for key, hz in marks.items()}}
        for mode, ratio in zip(track.modes, track.mode_ratios, strict=False)
    ]


def _curve(channel: Channel, top_hz: float) -> dict[str, Any]:
    """Welch's estimate, in dB from its highest peak. Where bins must be joined, the highest stands."""
    size = len(channel.samples) // 2
    segments = sliding_window_view(channel.samples, size)[:: size // (SEGMENTS - 1)]
    length = fft.next_fast_len(2 * size, real=True)
    tapered = (segments - segments.mean(axis=1, keepdims=True)) * np.hanning(size)
    bin_hz = channel.rate_hz / length
    power = np.mean(np.abs(fft.rfft(tapered, length)) ** 2, axis=0)[: math.ceil(top_hz / bin_hz) + 1]
    joined = math.ceil(len(power) / MAX_POINTS)
    power = np.maximum.reduceat(power, np.arange(0, len(power), joined))
    level_db = 10 * np.log10(np.maximum(power / (power.max() or 1.0), 10 ** (FLOOR_DB / 10)))
    grid = {"first_hz": float((joined - 1) / 2 * bin_hz), "step_hz": float(joined * bin_hz)}
    return {"sensor": channel.sensor, **grid, "level_db": level_db.round(1).tolist()}
