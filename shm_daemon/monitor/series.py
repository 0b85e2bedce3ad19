"""From a cable's track to what is published: errors widened for doubtful timing, the series, and the current force."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from shm_daemon.model.blocks import Window
from shm_daemon.model.events import ForceResult, Series
from shm_daemon.model.track import Track
from shm_daemon.stream.cable_clocks import Timing
from shm_daemon.util.arrays import Floats

MAX_GAP_VALUES = 2000  # an outage is bridged with up to this many NaN, or 10 kB of nulls; after more, start anew
_ROUNDING = 1e-3  # of a step: what the rounding of Unix times may add to a span

JUMP_CYCLES = 10.0  # a jump in phase bends the estimate for this long on either side
JUMP_ERROR = 0.04  # and by up to about this share of the force


class SeriesTiler:
    """Lays pieces of overlapping tracks end to end as one series, so that each instant is handed out once."""

    def __init__(self) -> None:
        self._end: float | None = None

    def restart(self) -> None:
        self._end = None

    def take(self, window: Window, track: Track, until: float, dt: float) -> Series:
        """The instants before ``until`` that are not yet handed out, with NaN for those that the track lacks."""
        t0 = self._end
        if t0 is None or window.start - t0 > MAX_GAP_VALUES * dt:
            t0 = window.start
        times = t0 + dt * np.arange(max(0, math.ceil((until - t0) / dt - _ROUNDING)))
        outside = times < window.start - _ROUNDING * dt

        def resample(values: Floats) -> Floats:
            if not len(values):
                return np.full(len(times), np.nan)
            return np.where(outside, np.nan, np.interp(times, track.times, values))

        series = Series(t0, dt, resample(track.force_kn), resample(track.force_std_kn), resample(track.frequency_hz))
        self._end = series.end
        return series

    def nothing(self, t: float, dt: float) -> Series:
        """An empty series that fits between the last and the next; at ``t`` if there has been none."""
        return Series(t if self._end is None else self._end, dt, np.empty(0), np.empty(0), np.empty(0))


def current_result(cable: str, t: float, track: Track, series: Series, at: float) -> ForceResult:
    """The result with the force at ``at``. If the track cannot tell it, the last that it can is marked stale."""
    if track.quality == "none" or not len(track.times):
        return _result(cable, t, replace(track, quality="none"), series, None)
    index = int(np.argmin(np.abs(track.times - at)))
    known = np.isfinite(track.force_kn)
    if known[index]:
        return _result(cable, t, track, series, index)
    recent = np.flatnonzero(known & (track.times >= series.t0 - series.dt) & (track.times <= at))
    if len(recent):
        stale = replace(track, quality="degraded", reasons=(*track.reasons, "stale"))
        return _result(cable, t, stale, series, int(recent[-1]))
    return _result(cable, t, replace(track, quality="none", reasons=(*track.reasons, "gap")), _blank(series), None)


def _result(cable: str, t: float, track: Track, series: Series, index: int | None) -> ForceResult:
    force_kn = None if index is None else float(track.force_kn[index])
    model_std_kn = None
    if force_kn is not None and track.model_std is not None:
        model_std_kn = force_kn * track.model_std
    return ForceResult(
        cable=cable,
        t=t,
        force_kn=force_kn,
        force_std_kn=None if index is None else float(track.force_std_kn[index]),
        frequency_hz=None if index is None else float(track.frequency_hz[index]),
        quality=track.quality,
        reasons=track.reasons,
        modes=track.modes,
        model=track.model,
        bending_stiffness_knm2=track.bending_stiffness_knm2,
        missing_fraction=track.missing_fraction,
        outlier_fraction=track.outlier_fraction,
        series=series,
        warm=track.warm,
        iterations=track.iterations,
        bandwidth_hz=track.bandwidth_hz,
        force_model_std_kn=model_std_kn,
        averaged_s=None if index is None else track.averaged_s,
        findings=track.findings,
    )


def _blank(series: Series) -> Series:
    nothing = np.full(len(series.force_kn), np.nan)
    return Series(series.t0, series.dt, nothing, nothing, nothing)


def with_timing_errors(track: Track, timings: Collection[Timing], at: float, fundamental_hz: float) -> Track:
    """Widen the track's errors for an unsure rate or a jump of the clock, and degrade it if that affects the time
    ``at``.
    """
    if track.quality == "none":
        return track
    reasons = []
    error = np.zeros(len(track.times))
    if unsure := [timing.error for timing in timings if timing.unsure]:
        reasons.append("rate_uncertain")
        error += 2 * max(unsure)  # force goes with the square of frequency
    reach_s = JUMP_CYCLES / fundamental_hz
    for jump in (jump for timing in timings for jump in timing.discontinuities):
        error = np.where(np.abs(track.times - jump) < reach_s, np.maximum(error, JUMP_ERROR), error)
        if abs(at - jump) < reach_s and "clock_jump" not in reasons:
            reasons.append("clock_jump")
    if not error.any():
        return track
    return replace(
        track,
        quality="degraded" if reasons else track.quality,
        reasons=(*track.reasons, *reasons),
        force_std_kn=np.hypot(track.force_std_kn, error * track.force_kn),
    )
