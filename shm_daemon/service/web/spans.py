"""Stretches of a force or frequency, of any length in one form, so that samples and roll-ups are drawn together."""

from collections.abc import Iterable

import numpy as np

from shm_daemon.arrays import Floats
from shm_daemon.service.store.records import Reading, Rollup

# The columns of an array of spans. Each span has a value for KNOWN seconds, DEGRADED of them not good.
START, END, KNOWN, DEGRADED, MIN, MEAN, MAX, STD = range(8)
NO_SPANS: Floats = np.empty((0, 8))
# Of kN and of seconds: a newton and a millisecond.
DECIMALS = 3


def from_readings(readings: Iterable[Reading]) -> Floats:
    """One span for each known value of the series."""
    chosen = [each for each in readings if each.series_kn]
    if not chosen:
        return NO_SPANS
    force = np.frombuffer(b"".join(each.series_kn for each in chosen), "<f4").astype(float)
    counts = np.array([len(each.series_kn) // 4 for each in chosen])
    shared = [(each.series_t0, each.series_dt, each.quality != "good", each.force_std_kn or 0.0) for each in chosen]
    t0, dt, degraded, std = np.repeat(np.array(shared), counts, axis=0).T
    start = t0 + dt * (np.arange(len(force)) - np.repeat(counts.cumsum() - counts, counts))
    spans: Floats = np.column_stack([start, start + dt, dt, dt * degraded, force, force, force, std])[
        np.isfinite(force)
    ]
    return spans


def from_rollups(rollups: Iterable[Rollup], step_s: int) -> Floats:
    rows = [
        (r.start, r.start + step_s, r.known_s, r.degraded_s, r.min_kn, r.mean_kn, r.max_kn, r.std_kn) for r in rollups
    ]
    return np.array(rows, dtype=float) if rows else NO_SPANS


def merge(spans: Floats, step_s: float) -> Floats:
    """Join the spans that start within one step, keeping their extremes. The steps do not move with the view."""
    if not len(spans):
        return spans
    spans = spans[np.argsort(spans[:, START], kind="stable")]
    firsts = np.flatnonzero(np.diff(spans[:, START] // step_s, prepend=-np.inf))
    weighted = spans.copy()
    weighted[:, [MEAN, STD]] *= spans[:, [KNOWN]]
    merged: Floats = np.add.reduceat(weighted, firsts)
    merged[:, [MEAN, STD]] /= merged[:, [KNOWN]]
    merged[:, [START, MIN]] = np.minimum.reduceat(spans[:, [START, MIN]], firsts)
    merged[:, [END, MAX]] = np.maximum.reduceat(spans[:, [END, MAX]], firsts)
    return merged


def columns(spans: Floats, unit: str, decimals: int) -> dict[str, list[float]]:
    """The ``points`` of the API, with the values rounded to ``decimals`` and named by their ``unit``."""
    values = {"min": MIN, "mean": MEAN, "max": MAX, "std": STD}
    return {
        "start": spans[:, START].round(DECIMALS).tolist(),
        "end": spans[:, END].round(DECIMALS).tolist(),
        **{f"{name}_{unit}": spans[:, column].round(decimals).tolist() for name, column in values.items()},
        "degraded_fraction": (spans[:, DEGRADED] / spans[:, KNOWN]).round(DECIMALS).tolist(),
    }
