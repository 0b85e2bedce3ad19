"""Makes a track own up to what is not known about the timing of its samples."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from shm_daemon.cable.track import Track
from shm_daemon.stream.clocks import Timing

SEAM_CYCLES = 10.0  # a jump in phase bends the estimate for this long on either side
SEAM_ERROR = 0.04  # and by up to about this share of the force


def with_doubts(track: Track, timings: Collection[Timing], at: float, fundamental_hz: float) -> Track:
    """The track with wider errors, and degraded if the force ``at`` that time is affected."""
    if track.quality == "none":
        return track
    reasons, error = [], np.zeros(len(track.times))
    if unsure := [timing.error for timing in timings if timing.unsure]:
        reasons.append("rate_uncertain")
        error += 2 * max(unsure)  # force goes with the square of frequency
    reach_s = SEAM_CYCLES / fundamental_hz
    for seam in (seam for timing in timings for seam in timing.seams):
        error = np.where(np.abs(track.times - seam) < reach_s, np.maximum(error, SEAM_ERROR), error)
        if abs(at - seam) < reach_s and "clock_jump" not in reasons:
            reasons.append("clock_jump")
    if not error.any():
        return track
    return replace(
        track,
        quality="degraded" if reasons else track.quality,
        reasons=(*track.reasons, *reasons),
        force_std_kn=np.hypot(track.force_std_kn, error * track.force_kn),
    )
