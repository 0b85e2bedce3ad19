"""Trends, fatigue totals and modes with chosen values, and a store that holds them."""

from contextlib import closing
from dataclasses import replace

from shm_daemon.model.events import Compensation, FatigueTotals, ModalResult, Mode, StressBin, Trend
from shm_daemon.store.database import Database
from shm_daemon.store.records import Changes
from tests.support.web import reading


def trend(t, level_kn=4000.0, cable="A", **values):
    return Trend(cable=cable, t=t, seconds=600.0, level_kn=level_kn, **values)


def totals(t, since, cycles, cable="A", damage_per_cycle=1e-9):
    """All cycles lie between 10 and 12.5 MPa, and all the time was counted."""
    return FatigueTotals(
        cable=cable,
        t=t,
        since=since,
        counted_s=t - since,
        cycles=cycles,
        damage=cycles * damage_per_cycle,
        histogram=(StressBin(10, 12.5, cycles),),
        max_range_mpa=12,
        noise_mpa=2,
        bandwidth_hz=0.3,
    )


def modal(t, frequency_hz, quality="good", cable="deck", seconds=60.0):
    amplitudes = {"left": 1.0, "right": 0.5 if quality == "good" else None}
    modes = tuple(
        Mode(
            number=n,
            quality=quality,
            reasons=(),
            frequency_hz=frequency_hz and n * frequency_hz,
            frequency_std_hz=0.001,
            amplitudes=amplitudes,
            reference_hz=n * 0.5,
        )
        for n in (1, 2)
    )
    return ModalResult(
        cable=cable,
        t=t,
        seconds=seconds,
        quality=quality,
        reasons=(),
        modes=modes,
        missing_fraction=0.0,
        outlier_fraction=0.0,
    )


def compensated(t0, force_kn, temperature_c, cable="A"):
    """A minute's result. Without a temperature, the thermometer is silent."""
    known = Compensation(state="active", temperature_c=temperature_c, force_kn=force_kn, force_std_kn=5.0)
    compensation = Compensation(state="no_temperature") if temperature_c is None else known
    return replace(reading(cable, t0, [force_kn] * 2, dt=30), compensation=compensation)


def write(folder, max_bytes=1e9, **changes):
    with closing(Database(folder)) as database:
        database.write(Changes(**changes), max_bytes)
