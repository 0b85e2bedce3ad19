"""Ridge tracking: a comb is laid over a spectrogram, and dynamic programming finds the best track through its fits."""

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
TRAFFIC_REACH = 0.06  # In log frequency. Traffic keeps a cable this close to its usual frequency,
NEAR_COST = 50.0  # so a track pays this score per unit moved there,
FAR_COST = 80.0  # and this further out.
FAINT = 8.0  # Evidence per cycle of all lines at which that cost has doubled, since noise would lead the track.
USUAL_SWING = 0.01  # Where traffic moves the force by less than this share, a rise is less likely,
CALMEST = 6.0  # by up to this factor.
FAR_LOUDEST = 0.3  # The weight of the highest tooth out there.
UNSEEN_WEIGHT = 0.15  # A mode that has not shown may start to, but is more likely to meet noise or a foreign line.
HALF_WEIGHT = 0.5  # Evidence per cycle at which a line has half its weight. A fainter one hardly shows in a frame.
_SLIDING_COST = 1e-3  # Breaks ties, such as across a gap, in favour of the middle of the range.


@dataclass(frozen=True)
class Comb:
    """The modes as the teeth of a comb: at ``ratios`` to the string frequency, and moving with it by ``slopes``.

    Each tooth counts by one of the ``weights``. Within ``near`` of the usual log frequency, a move below it and one
    above it have the ``near_costs``.
    """

    ratios: Floats
    slopes: Floats
    weights: Floats
    near: float = TRAFFIC_REACH
    near_costs: tuple[float, float] = (NEAR_COST, NEAR_COST)

    @classmethod
    def of(cls, mode_ratios: ModeRatios, top_mode: int, mode_evidence: Floats, swing: float) -> "Comb":
        """Return the comb of the modes up to ``top_mode``, which have shown with this evidence per cycle.

        ``swing`` is the RMS share by which traffic moves this cable's force.
        """
        weights = np.maximum(mode_evidence / (mode_evidence + HALF_WEIGHT), UNSEEN_WEIGHT)
        faintness = FAINT / max(float(mode_evidence.sum()), 1.0)
        calm = USUAL_SWING / max(swing, USUAL_SWING / CALMEST)
        costs = NEAR_COST * (1 + faintness), NEAR_COST * (1 + faintness * calm)
        return cls(
            mode_ratios.ratios[:top_mode], mode_ratios.slopes[:top_mode], weights[:top_mode], TRAFFIC_REACH, costs
        )


class Spectrogram:
    """Short-time spectra from ``start`` to the recording's end, as contrast over their background.

    They serve combs whose string frequency is near ``around_hz``, with teeth up to ``top_ratio`` times that.
    """

    def __init__(self, recording: Recording, start: float, around_hz: float, top_ratio: float) -> None:
        self._around_hz = around_hz
        top_hz = recording.band_hz(HEADROOM * (top_ratio + 1) * around_hz)
        per_cycle = 2 * fft.next_fast_len(math.ceil(top_hz / around_hz), real=True)
        frame = FRAME_CYCLES * per_cycle
        rate_hz = per_cycle * around_hz
        hop = frame // HOPS_PER_FRAME
        # The last frame is centred one hop before the end, so that the newest samples count.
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
        in_band = np.arange(power.shape[2]) < BINS_PER_MODE * recording.nyquist_hz[:, None] / around_hz
        power = (power * (in_band * np.exp(-background))[:, None]).sum(axis=0) + 1e-12
        log_power = np.log(power + np.exp(uniform_filter1d(np.log(power), BINS_PER_MODE + 1)))
        contrast = log_power - uniform_filter1d(log_power, BINS_PER_MODE + 1)
        contrast[:, : BINS_PER_MODE // 3] = contrast[:, -1] = 0
        covered = recording.coverage(self.times[0] + np.arange(-1, count + 1) * hop / rate_hz).max(axis=0)
        self._contrast = contrast * (covered[:-2] + 2 * covered[1:-1] + covered[2:])[:, None].astype(np.float32) / 4

    def follow(self, comb: Comb, reach: tuple[float, float], anchor: float | None = None) -> FrequencyTrack:
        """Return the best track within ``reach`` (down, up) of ``around_hz``, from the log frequency ``anchor``."""
        step = TOOTH_STEP / float(comb.slopes.max())
        shifts = step * np.arange(-math.ceil(reach[0] / step), math.ceil(reach[1] / step) + 1)
        bins = BINS_PER_MODE * shifted_ratios(comb.ratios[:, None], comb.slopes[:, None], shifts)
        teeth = np.minimum(np.rint(bins).astype(np.intp), self._contrast.shape[1] - 1)
        weights = comb.weights.astype(np.float32)
        heights = self._contrast.take(teeth, axis=1)
        # One loud line must not move the comb: it counts in full at any tooth, but less far from the usual frequency.
        loudest = heights.max(axis=1)
        scores = weights @ heights - (weights[:, None] * heights).max(axis=1) - _SLIDING_COST * np.abs(shifts)
        scores += loudest * np.where(np.abs(shifts) > comb.near, FAR_LOUDEST, 1.0)
        near_cost = np.where(shifts < 0, *comb.near_costs)
        move_cost = FAR_COST * shifts + (near_cost - FAR_COST) * shifts.clip(-comb.near, comb.near)
        log_hz = math.log(self._around_hz) + shifts
        if anchor is not None:
            scores[0] -= np.abs(move_cost - np.interp(anchor, log_hz, move_cost))
        return FrequencyTrack(self.times, log_hz[_best_route(scores, move_cost)])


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


def _best_route(scores: Floats, move_cost: Floats) -> Integers:
    """Return the column in each row with the highest total, where a move costs the difference in ``move_cost``."""
    totals = scores.astype(float)
    for row in range(1, len(totals)):
        before = totals[row - 1]
        from_below = np.maximum.accumulate(before + move_cost) - move_cost
        from_above = np.maximum.accumulate((before - move_cost)[::-1])[::-1] + move_cost
        totals[row] += np.maximum(from_below, from_above)
    route = np.empty(len(totals), dtype=np.intp)
    route[-1] = np.argmax(totals[-1])
    for row in range(len(totals) - 2, -1, -1):
        route[row] = (totals[row] - np.abs(move_cost - move_cost[route[row + 1]])).argmax()
    return route
