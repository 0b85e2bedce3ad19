"""The first guess at a path: a comb laid over short-time spectra, and the smoothest way through its best fits."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import uniform_filter1d

from shm_daemon.arrays import Floats, Integers
from shm_daemon.cable.path import Path
from shm_daemon.cable.recording import Recording

FRAME_CYCLES = 6  # Long enough to part neighbouring modes, short enough to follow a vehicle.
HOPS_PER_FRAME = 4
BINS_PER_MODE = 16  # Spectral bins between neighbouring modes.
TOOTH_STEP = 0.06  # The highest tooth moves by this share of the mode spacing from one candidate to the next.
CHANGE_COST = 100.0  # Score that a path pays per unit of log frequency moved: 1 for each percent.
_SLIDING_COST = 1e-3  # Breaks ties, such as across a gap, in favour of the middle of the range.


class Ridges:
    """Short-time spectra from ``start`` to the recording's end, for combs near ``around_hz`` up to ``top_ratio``."""

    def __init__(self, recording: Recording, start: float, around_hz: float, top_ratio: float) -> None:
        self._around_hz = around_hz
        top_hz = min((top_ratio + 1) * around_hz, float(recording.nyquist_hz.max()))
        per_cycle = 2 * math.ceil(top_hz / around_hz)
        frame, rate_hz = FRAME_CYCLES * per_cycle, per_cycle * around_hz
        hop = frame // HOPS_PER_FRAME
        # The last frame is centred one hop before the end, so that the newest samples have their say.
        count = max(int((recording.end - start) * rate_hz / hop), 1)
        self.times = recording.end - np.arange(count, 0, -1) * hop / rate_hz
        times = self.times[0] + (np.arange((count - 1) * hop + frame) - frame // 2) / rate_hz
        coverage = recording.coverage(times)
        frames = sliding_window_view(recording.read(times, top_hz), frame, axis=1)[:, ::hop]
        taper = np.hanning(frame).astype(np.float32)
        spectra = fft.rfft(frames * taper, BINS_PER_MODE * per_cycle)[:, :, : int(BINS_PER_MODE * top_hz / around_hz)]
        power = spectra.real**2 + spectra.imag**2
        # Each channel counts by its height above its own background, so a noisy one drowns no other.
        background = uniform_filter1d(np.log(power.mean(axis=1) + 1e-12), 3 * BINS_PER_MODE + 1)
        heard = np.arange(power.shape[2]) < BINS_PER_MODE * recording.nyquist_hz[:, None] / around_hz
        level = np.log(np.einsum("cfb,cb->fb", power, heard * np.exp(-background)) + 1e-9)
        level = np.logaddexp(level, uniform_filter1d(level, BINS_PER_MODE + 1))
        contrast = level - uniform_filter1d(level, BINS_PER_MODE + 1)
        contrast[:, : BINS_PER_MODE // 3] = contrast[:, -1] = 0
        covered = sliding_window_view(coverage.max(axis=0), frame)[::hop] @ taper / taper.sum()
        self._contrast = contrast * covered[:, None]

    def follow(self, ratios: Floats, slopes: Floats, reach: float, anchor: float | None = None) -> tuple[Path, float]:
        """Return the best path within ``±reach`` in log frequency, and its score.

        The comb's teeth lie at ``ratios`` times ``around_hz`` and move with the string frequency by ``slopes``, as
        in `shifted_ratios`. The path sets out from the log frequency ``anchor``, if one is given.
        """
        step = TOOTH_STEP / float(slopes.max())
        shifts = step * np.arange(-math.ceil(reach / step), math.ceil(reach / step) + 1)
        bins = BINS_PER_MODE * shifted_ratios(ratios[:, None], slopes[:, None], shifts)
        teeth = np.minimum(np.rint(bins).astype(np.intp), self._contrast.shape[1] - 1)
        scores = self._contrast[:, teeth].sum(axis=1) - _SLIDING_COST * np.abs(shifts)
        log_hz = math.log(self._around_hz) + shifts
        if anchor is not None:
            scores[0] -= CHANGE_COST * np.abs(log_hz - anchor)
        best, score = _best_route(scores, CHANGE_COST * shifts)
        return Path(self.times, log_hz[best]), score


def shifted_ratios(ratios: Floats, slopes: Floats, shifts: Floats) -> Floats:
    """Return where modes at ``ratios`` go when the string frequency changes by the log factor ``shifts``.

    ``slopes`` are their derivatives with respect to the string frequency. A squared frequency is taken as linear in
    the force, which is exact for a pinned cable of any stiffness.
    """
    moved: Floats = np.sqrt(np.maximum(ratios**2 + ratios * slopes * np.expm1(2 * shifts), 0))
    return moved


def _best_route(scores: Floats, toll: Floats) -> tuple[Integers, float]:
    """Return the column in each row with the highest total, where a move costs the difference in ``toll``."""
    totals = scores.astype(float)
    for row in range(1, len(totals)):
        from_below = np.maximum.accumulate(totals[row - 1] + toll) - toll
        from_above = np.maximum.accumulate((totals[row - 1] - toll)[::-1])[::-1] + toll
        totals[row] += np.maximum(from_below, from_above)
    route = np.empty(len(totals), dtype=np.intp)
    route[-1] = np.argmax(totals[-1])
    for row in range(len(totals) - 2, -1, -1):
        route[row] = np.argmax(totals[row] - np.abs(toll - toll[route[row + 1]]))
    return route, float(totals[-1, route[-1]])
