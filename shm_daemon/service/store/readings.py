"""A force result as the store keeps it. The workers do this, to spare the network process."""

import numpy as np

from shm_daemon.events import ForceResult
from shm_daemon.service.store.history import MINUTE_S
from shm_daemon.service.store.records import Reading, Rollup


def to_reading(result: ForceResult) -> Reading:
    series = result.series
    return Reading(
        cable=result.cable,
        t=float(result.t),
        series_t0=float(series.t0),
        series_dt=float(series.dt),
        force_kn=result.force_kn,
        force_std_kn=result.force_std_kn,
        frequency_hz=result.frequency_hz,
        quality=result.quality,
        reasons=" ".join(result.reasons),
        modes=" ".join(map(str, result.modes)),
        missing_fraction=float(result.missing_fraction),
        series_kn=series.force_kn.astype("<f4").tobytes(),
        minutes=_minutes(result),
        compensation=result.compensation,
    )


def _minutes(result: ForceResult) -> tuple[Rollup, ...]:
    series = result.series
    known = np.flatnonzero(np.isfinite(series.force_kn) & np.isfinite(series.force_std_kn))
    minutes = (series.t0 + series.dt * known) // MINUTE_S
    rollups = []
    for minute in sorted(set(minutes.tolist())):
        chosen = known[minutes == minute]
        force, seconds = series.force_kn[chosen], float(len(chosen) * series.dt)
        degraded_s = 0.0 if result.quality == "good" else seconds
        values = (force.min(), force.mean(), force.max(), series.force_std_kn[chosen].mean())
        rollups.append(Rollup(int(minute) * MINUTE_S, seconds, degraded_s, *map(float, values)))
    return tuple(rollups)
