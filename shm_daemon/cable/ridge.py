"""The first guess at a path: a comb laid over short-time spectra, and the smoothest way through its best fits."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from shm_daemon.cable.modal_model import ModeRatios
from shm_daemon.dsp.frequency_track import FrequencyTrack
from shm_daemon.dsp.recording import Recording
from shm_daemon.util.arrays import Floats, Integers

FRAME_CYCLES = 5  # Long enough to part neighbouring modes, short enough to follow a vehicle.
HOPS_PER_FRAME = 4
HEADROOM = 1.1  # The band that is read reaches this far beyond the highest mode, for the force to rise into.
BINS_PER_MODE = 12  # Spectral bins between neighbouring modes.
TOOTH_STEP = 0.06  # The highest tooth moves by this share of the mode spacing from one candidate to the next.
NEAR = 0.06  # In log frequency. Traffic keeps a cable this close to its usual level,
NEAR_COST, FAR_COST = 50.0, 80.0  # so a path pays less score per unit moved there than further out.
FAINT = 8.0  # Evidence per cycle of all lines at which that cost has doubled, since noise would lead the path.
USUAL_SWING, CALMEST = 0.01, 6.0  # Where traffic moves the force less than this, a rise is up to so much less likely.
FAR_LOUDEST = 0.3  # The weight of the highest tooth out there.
UNSEEN_WEIGHT = 0.15  # A mode that has not shown may start to, but is more likely to meet noise or a foreign line.
HALF_WEIGHT = 0.5  # Evidence per cycle at which a line has half its say. A fainter one hardly shows in a frame.
_SLIDING_COST = 1e-3  # Breaks ties, such as across a gap, in favour of the middle of the range.


@dataclass(frozen=True)
class Comb:
    """Teeth at ``ratios`` to the string frequency, moving with it by ``slopes``, each with one of the ``weights``."""

    ratios: Floats
    slopes: Floats
    weights: Floats
    near: float = NEAR
    near_costs: tuple[float, float] = (NEAR_COST, NEAR_COST)

    @classmethod
    def of(cls, rungs: ModeRatios, top_mode: int, clarity: Floats, swing: float) -> "Comb":
        """Return the comb of the modes up to ``top_mode``, which have shown with this evidence per cycle.

        ``swing`` is the RMS share by which traffic moves this cable's force.
        """
        weights = np.maximum(clarity / (clarity + HALF_WEIGHT), UNSEEN_WEIGHT)
        faintness = FAINT / max(float(clarity.sum()), 1.0)
        calm = USUAL_SWING / max(swing, USUAL_SWING / CALMEST)
        costs = NEAR_COST * (1 + faintness), NEAR_COST * (1 + faintness * calm)
        return cls(rungs.ratios[:top_mode], rungs.slopes[:top_mode], weights[:top_mode], NEAR, costs)


class Ridges:
    """Short-time spectra from ``start`` to the recording's end, for combs near ``around_hz`` up to ``top_ratio``."""

    def __init__(self, recording: Recording, start: float, around_hz: float, top_ratio: float) -> None:
        self._around_hz = around_hz
        top_hz = recording.band_hz(HEADROOM * (top_ratio + 1) * around_hz)
        per_cycle = 2 * fft.next_fast_len(math.ceil(top_hz / around_hz), real=True)
        frame, rate_hz = FRAME_CYCLES * per_cycle, per_cycle * around_hz
        hop = frame // HOPS_PER_FRAME
        # The last frame is centred one hop before the end, so that the newest samples have their say.
        count = max(int((recording.end - start) * rate_hz / hop), 1)
        self.times = recording.end - np.arange(count, 0, -1) * hop / rate_hz
        times = self.times[0] + (np.arange((count - 1) * hop + frame) - frame // 2) / rate_hz
        places = np.arange(frame)
        frames = recording.read(times, top_hz).astype(np.float32)[:, hop * np.arange(count)[:, None] + places]
        frames *= _hann(frame)
        spectra = fft.rfft(frames, BINS_PER_MODE * per_cycle)
        power = np.abs(spectra[:, :, : int(BINS_PER_MODE * top_hz / around_hz)]) ** 2
        # Each channel counts by its height above its own background, so a noisy one drowns no other.
        background = uniform_filter1d(np.log(power.sum(axis=1) + 1e-12), 3 * BINS_PER_MODE + 1)
        heard = np.arange(power.shape[2]) < BINS_PER_MODE * recording.nyquist_hz[:, None] / around_hz
        power = (power * (heard * np.exp(-background))[:, None]).sum(axis=0) + 1e-12
        level = np.log(power + np.exp(uniform_filter1d(np.log(power), BINS_PER_MODE + 1)))
        contrast = level - uniform_filter1d(level, BINS_PER_MODE + 1)
        contrast[:, : BINS_PER_MODE // 3] = contrast[:, -1] = 0
        covered = recording.coverage(self.times[0] + np.arange(-1, count + 1) * hop / rate_hz).max(axis=0)
        self._contrast = contrast * (covered[:-2] + 2 * covered[1:-1] + covered[2:])[:, None].astype(np.float32) / 4

    def follow(self, comb: Comb, reach: tuple[float, float], anchor: float | None = None) -> FrequencyTrack:
        """Return the best path within ``reach`` (down, up) of ``around_hz``, from the log frequency ``anchor``."""
        step = TOOTH_STEP / float(comb.slopes.max())
        shifts = step * np.arange(-math.ceil(reach[0] / step), math.ceil(reach[1] / step) + 1)
        bins = BINS_PER_MODE * shifted_ratios(comb.ratios[:, None], comb.slopes[:, None], shifts)
        teeth = np.minimum(np.rint(bins).astype(np.intp), self._contrast.shape[1] - 1)
        weights = comb.weights.astype(np.float32)
        heights = self._contrast.take(teeth, axis=1)
        # One loud line must not move the comb: it counts in full at any tooth, and for less far from the usual level.
        loudest = heights.max(axis=1)
        scores = weights @ heights - (weights[:, None] * heights).max(axis=1) - _SLIDING_COST * np.abs(shifts)
        scores += loudest * np.where(np.abs(shifts) > comb.near, FAR_LOUDEST, 1.0)
        near_cost = np.where(shifts < 0, *comb.near_costs)
        toll = FAR_COST * shifts + (near_cost - FAR_COST) * shifts.clip(-comb.near, comb.near)
        log_hz = math.log(self._around_hz) + shifts
        if anchor is not None:
            scores[0] -= np.abs(toll - np.interp(anchor, log_hz, toll))
        return FrequencyTrack(self.times, log_hz[_best_route(scores, toll)])


@lru_cache(maxsize=64)
def _hann(points: int) -> Floats:
    return np.sin(np.pi / points * np.arange(0.5, points), dtype=np.float32) ** 2


def shifted_ratios(ratios: Floats, slopes: Floats, shifts: Floats) -> Floats:
    """Return where modes at ``ratios`` go when the string frequency changes by the log factor ``shifts``.

    ``slopes`` are their derivatives with respect to the string frequency. A squared frequency is taken as linear in
    the force, which is exact for a pinned cable of any stiffness.
    """
    moved: Floats = np.sqrt(np.maximum(ratios**2 + ratios * slopes * np.expm1(2 * shifts), 0))
    return moved


def _best_route(scores: Floats, toll: Floats) -> Integers:
    """Return the column in each row with the highest total, where a move costs the difference in ``toll``."""
    totals = scores.astype(float)
    for row in range(1, len(totals)):
        before = totals[row - 1]
        from_below = np.maximum.accumulate(before + toll) - toll
        from_above = np.maximum.accumulate((before - toll)[::-1])[::-1] + toll
        totals[row] += np.maximum(from_below, from_above)
    route = np.empty(len(totals), dtype=np.intp)
    route[-1] = np.argmax(totals[-1])
    for row in range(len(totals) - 2, -1, -1):
        route[row] = (totals[row] - np.abs(toll - toll[route[row + 1]])).argmax()
    return route
