"""Makes a record from a file's columns: the signals on a uniform grid, at the rate that the times or the header give.

Opening a file reads it once, to check every row and measure the rate. The record's ``chunks`` reads it again.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from shm_daemon.readers.files import labels
from shm_daemon.readers.files.clock import Clock, contradicting_rate, read_clock, second_length
from shm_daemon.readers.files.coarse_times import EdgeCollector
from shm_daemon.readers.files.record import (
    MAX_TIME,
    RATE_CORRECTION,
    ColumnSource,
    Record,
    Scan,
    TimesError,
    settle_rate,
)
from shm_daemon.readers.files.roles import Roles, assign_roles
from shm_daemon.readers.files.sampling import Sampling, measure_sampling, place_on_grid
from shm_daemon.util.arrays import Floats
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import listing


@dataclass(frozen=True)
class _FirstPass:
    """What the first reading of a file found. With no ``sampling``, the rows are consecutive samples."""

    scan: Scan
    clock: Clock
    samples: float
    sampling: Sampling | None = None
    notes: tuple[str, ...] = ()


def assemble(source: ColumnSource, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    """The record of ``source``, under the options ``--rate`` and ``--columns``. Raises InputError."""
    roles = assign_roles(source, columns)
    found = _first_pass(source, roles, rate_hz)
    if not found.scan.filled.any():
        raise InputError(f"{source.name}: there are no values in {listing([column.label for column in roles.signals])}")
    # An empty column that was asked for stays, so that the channels match the request.
    kept = found.scan.filled if columns is None else np.ones(len(roles.signals), dtype=bool)
    signals = list(compress(roles.signals, kept))
    scale = np.array([[labels.to_metres_per_second_squared(column.label)] for column in signals])

    def chunks() -> Iterator[Floats]:
        scan = source.scan(roles.signals, found.scan.clock)
        on_grid = place_on_grid(scan, found.sampling) if found.sampling else scan.values()
        for chunk in on_grid:
            with np.errstate(over="ignore"):
                scaled = chunk[kept] * scale
            scaled[np.isinf(scaled)] = np.nan
            yield scaled

    left_out = [column.label for column in (*roles.left_out, *compress(roles.signals, ~kept))]
    unused = [f"not taken as signals: {listing(left_out)}"] if left_out else []
    return Record(
        format=source.format,
        channels=tuple(column.label for column in signals),
        rate_hz=found.clock.rate_hz,
        start=signals[0].start if found.clock.start is None else found.clock.start,
        duration_s=found.samples / found.clock.rate_hz,
        chunks=chunks,
        notes=(*found.notes, *unused, *found.scan.notes, *source.notes, *found.clock.notes),
    )


def _first_pass(source: ColumnSource, roles: Roles, rate_hz: float | None) -> _FirstPass:
    """Read the whole file: by its times if it has sound ones, else as evenly spaced rows at a known rate."""
    notes: tuple[str, ...] = ()
    if roles.counts_rows:
        stated_hz = roles.signals[0].rate_hz
        if stated_hz:
            rate_hz = settle_rate(source.name, stated_hz, rate_hz)
        if rate_hz is None:
            raise InputError(f"{source.name}: {_why_no_rate(source)}; give the sample rate with --rate")
    if roles.clock:
        try:
            return _pass_with_clock(source, roles, rate_hz)
        except TimesError as error:
            _require_even_rows(error, source, roles, rate_hz)
            label = roles.clock[-1].label
            notes = (f"the rows were taken as evenly spaced, ignoring {label!r} (line {error.line}: {error})",)
    assert rate_hz is not None
    scan = source.scan(roles.signals, ())
    for _ in scan.values():
        pass  # The scan checks and counts the rows as it goes.
    return _FirstPass(scan, Clock(rate_hz, start=None), samples=scan.rows, notes=notes)


def _pass_with_clock(source: ColumnSource, roles: Roles, rate_hz: float | None) -> _FirstPass:
    scan = source.scan(roles.signals, roles.clock)
    found = measure_sampling(scan, second_length(roles.clock[-1]))
    stated_hz = roles.signals[0].rate_hz
    if roles.counts_rows and rate_hz:
        clock = Clock(rate_hz, start=None)
    else:
        column = replace(roles.clock[-1], rate_hz=stated_hz)
        clock = read_clock(source.name, column, found, origin=scan.origin, given_hz=rate_hz)
    if stated_hz and not rate_hz and abs(clock.rate_hz / stated_hz - 1) > RATE_CORRECTION:
        raise InputError(
            f"{source.name}: the file states {stated_hz:.6g} Hz, but the times in {roles.clock[-1].label!r} give "
            f"{clock.rate_hz:.6g} Hz; pick the channels of one logger with --columns, "
            f"or confirm the times with --rate {clock.rate_hz:.6g}"
        )
    notes = []
    if found.repeated_rows:
        notes.append(f"rows left out because they repeat the time of the row before: {found.repeated_rows:,}")
    if scan.untimed_rows:
        notes.append(f"rows left out because they have no time: {scan.untimed_rows:,}")
    if found.coarse and len(found.coarse.lost):
        gaps_s = found.coarse.lost / clock.rate_hz
        notes.append(f"gaps that the times show: {len(gaps_s):,}, of {gaps_s.sum():.4g} s in all")
    consecutive = found.even_rows == scan.rows
    return _FirstPass(scan, clock, samples=found.samples, sampling=None if consecutive else found, notes=tuple(notes))


def _require_even_rows(error: TimesError, source: ColumnSource, roles: Roles, rate_hz: float | None) -> None:
    """Raise InputError unless the rows can be taken as evenly spaced at ``rate_hz``, though their times are faulty."""
    fault = f"{source.name}:{error.line}: {error}"
    if rate_hz is None:
        raise InputError(f"{fault}. If no rows are missing and you have measured the true rate, give it with --rate")
    if roles.counts_rows:
        return
    column = roles.clock[-1]
    collector = EdgeCollector(second_length(column))
    with suppress(TimesError):  # The times before a cell that cannot be read still count.
        for lines, times, _ in source.scan(roles.signals, roles.clock).batches(timed=True):
            assert times is not None
            collector.add(lines, _forward_filled(times, collector.last if collector.rows else None))
    if not collector.rows:
        collector.add(np.arange(len(column.head)), _forward_filled(column.head, None))
    if shown_hz := contradicting_rate(column, collector, rate_hz):
        raise InputError(
            f"{fault}. --rate cannot stand in for the times, since they show rows at about {shown_hz:.4g} Hz, "
            f"not {rate_hz:g} Hz; use a part of the record whose times are sound, without --rate"
        )


def _forward_filled(times: Floats, previous: float | None) -> Floats:
    """The times, where a row that has none shares that of the row before."""
    known = np.abs(times) <= MAX_TIME
    first = times[known][:1].sum() if previous is None else previous
    filled: Floats = np.append(first, times[known])[np.cumsum(known)]
    return filled


def _why_no_rate(source: ColumnSource) -> str:
    for column in source.columns:
        if column.kind == "text" and column.example and labels.names_time(column.label):
            return f"{column.label!r} holds {column.example[:40]!r}, which is not a known form of time"
    return "the file has no column of times"
