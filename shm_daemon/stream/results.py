"""From a track to the one force that is published as current."""

from dataclasses import replace

import numpy as np

from shm_daemon.cable.track import Track
from shm_daemon.events import ForceResult, Series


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
        force_model_std_kn=force_kn and track.model_std and force_kn * track.model_std,
        averaged_s=None if index is None else track.averaged_s,
        findings=track.findings,
    )


def _blank(series: Series) -> Series:
    nothing = np.full(len(series.force_kn), np.nan)
    return Series(series.t0, series.dt, nothing, nothing, nothing)
