"""From a file's columns to a record: the signals on a uniform grid, at the rate that the times or the header give.

Opening a file reads it once, to check every row and measure the rate. ``chunks`` reads it again.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from shm_daemon.readers.files import labels
from shm_daemon.readers.files.clock import Clock, contradicting_rate, read_clock, second_in
from shm_daemon.readers.files.coarse import Stamps, TimesError
from shm_daemon.readers.files.record import RATE_CORRECTION, Record, settle_rate
from shm_daemon.readers.files.roles import Roles, assign_roles
from shm_daemon.readers.files.sampling import Survey, place, survey
from shm_daemon.readers.files.source import MAX_TIME, Scan, Source
from shm_daemon.util.arrays import Floats
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import listing


@dataclass(frozen=True)
class _FirstPass:
    """With no ``sampling``, the rows are consecutive samples."""

    scan: Scan
    clock: Clock
    samples: float
    sampling: Survey | None = None
    notes: tuple[str, ...] = ()


def assemble(source: Source, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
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
        for chunk in place(scan, found.sampling) if found.sampling else scan.values():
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


def _first_pass(source: Source, roles: Roles, rate_hz: float | None) -> _FirstPass:
    notes: tuple[str, ...] = ()
    if roles.counts_rows:
        stated_hz = roles.signals[0].rate_hz
        rate_hz = settle_rate(source.name, stated_hz, rate_hz) if stated_hz else rate_hz
        if rate_hz is None:
            raise InputError(f"{source.name}: {_why_no_rate(source)}; give the sample rate with --rate")
    if roles.clock:
        try:
            return _pass_with_clock(source, roles, rate_hz)
        except TimesError as error:
            _check_despite(error, source, roles, rate_hz)
            label = roles.clock[-1].label
            notes = (f"the rows were taken as evenly spaced, ignoring {label!r} (line {error.line}: {error})",)
    assert rate_hz is not None
    scan = source.scan(roles.signals, ())
    deque(scan.values(), maxlen=0)
    return _FirstPass(scan, Clock(rate_hz, None), scan.rows, notes=notes)


def _check_despite(error: TimesError, source: Source, roles: Roles, rate_hz: float | None) -> None:
    """Raise InputError unless the rows can be taken as evenly spaced at ``rate_hz``, though their times are faulty."""
    fault = f"{source.name}:{error.line}: {error}"
    if rate_hz is None:
        raise InputError(f"{fault}. If no rows are missing and you have measured the true rate, give it with --rate")
    if roles.counts_rows:
        return
    column = roles.clock[-1]
    stamps = Stamps(second_in(column))
    with suppress(TimesError):  # The times before a cell that cannot be read still count.
        for lines, times, _ in source.scan(roles.signals, roles.clock).batches(timed=True):
            assert times is not None
            stamps.add(lines, _filled(times, stamps.last if stamps.rows else None))
    if not stamps.rows:
        stamps.add(np.arange(len(column.head)), _filled(column.head, None))
    if shown_hz := contradicting_rate(column, stamps, rate_hz):
        raise InputError(
            f"{fault}. --rate cannot stand in for the times, since they show rows at about {shown_hz:.4g} Hz, "
            f"not {rate_hz:g} Hz; use a part of the record whose times are sound, without --rate"
        )


def _filled(times: Floats, previous: float | None) -> Floats:
    """The times, where a row that has none shares that of the row before."""
    known = np.abs(times) <= MAX_TIME
    first = times[known][:1].sum() if previous is None else previous
    filled: Floats = np.append(first, times[known])[np.cumsum(known)]
    return filled


def _why_no_rate(source: Source) -> str:
    for column in source.columns:
        if column.kind == "text" and column.example and labels.names_time(column.label):
            return f"{column.label!r} holds {column.example[:40]!r}, which is not a known form of time"
    return "the file has no column of times"


def _pass_with_clock(source: Source, roles: Roles, rate_hz: float | None) -> _FirstPass:
    scan = source.scan(roles.signals, roles.clock)
    found = survey(scan, second_in(roles.clock[-1]))
    stated_hz = roles.signals[0].rate_hz
    if roles.counts_rows and rate_hz:
        clock = Clock(rate_hz, None)
    else:
        clock = read_clock(source.name, replace(roles.clock[-1], rate_hz=stated_hz), found, scan.origin, rate_hz)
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
    if found.coarse and len(lost := found.coarse.lost / clock.rate_hz):
        notes.append(f"gaps that the times show: {len(lost):,}, of {lost.sum():.4g} s in all")
    return _FirstPass(scan, clock, found.samples, None if found.even_rows == scan.rows else found, tuple(notes))
