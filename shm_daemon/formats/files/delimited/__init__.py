"""Delimited text: CSV and its relatives, as loggers and spreadsheets write them.

Opening a file reads it once, to check every row and measure the rate. ``chunks`` reads it again.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import numpy as np

from shm_daemon.arrays import Floats
from shm_daemon.errors import InputError
from shm_daemon.formats.encoding import detect_unicode
from shm_daemon.formats.files import labels
from shm_daemon.formats.files.delimited.cells import SEPARATORS
from shm_daemon.formats.files.delimited.clock import Clock, read_clock
from shm_daemon.formats.files.delimited.layout import Column, Layout, detect_layout
from shm_daemon.formats.files.delimited.roles import Roles, assign_roles
from shm_daemon.formats.files.delimited.table import Table
from shm_daemon.formats.files.record import Record
from shm_daemon.formats.files.sampling import Sampling, TimesError, place, survey
from shm_daemon.formats.names import listing


@dataclass(frozen=True)
class _Scan:
    """The outcome of the first pass. With no ``sampling``, the rows are consecutive samples."""

    table: Table
    clock: Clock
    samples: float
    sampling: Sampling | None = None
    notes: tuple[str, ...] = ()


def recognises(head: bytes) -> bool:
    return detect_unicode(head) is not None or b"\0" not in head.rstrip(b"\0")


def read(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    layout = detect_layout(path)
    roles = assign_roles(layout, columns)
    scan = _scan(layout, roles, rate_hz)
    # An empty column that was asked for stays, so that the channels match the request.
    signals = list(compress(roles.signals, scan.table.filled) if columns is None else roles.signals)
    if not scan.table.filled.any():
        raise InputError(f"{path}: there are no values in {listing([column.label for column in roles.signals])}")
    scale = np.array([[labels.to_metres_per_second_squared(column.label)] for column in signals])

    def chunks() -> Iterator[Floats]:
        table = Table(layout, signals, roles.clock if scan.sampling else ())
        for chunk in place(table, scan.sampling) if scan.sampling else (rows.values for rows in table):
            yield chunk * scale

    left_out = [*roles.left_out, *(column for column in roles.signals if column not in signals)]
    return Record(
        format=_describe(layout, signals),
        channels=tuple(column.label for column in signals),
        rate_hz=scan.clock.rate_hz,
        start=scan.clock.start,
        duration_s=scan.samples / scan.clock.rate_hz,
        chunks=chunks,
        notes=tuple(_notes(scan, left_out)),
    )


def _scan(layout: Layout, roles: Roles, rate_hz: float | None) -> _Scan:
    path = layout.path
    notes: tuple[str, ...] = ()
    if rate_hz is None and roles.counts_rows:
        unread = [column for column in layout.columns if column.kind == "text" and labels.names_time(column.label)]
        cause = "the file has no column of times"
        if unread:
            cause = f"{unread[0].label!r} holds {unread[0].sample[0][:40]!r}, which is not a known form of time"
        raise InputError(f"{path}: {cause}; give the sample rate with --rate")
    if roles.clock:
        try:
            return _scan_with_clock(layout, roles, rate_hz)
        except TimesError as error:
            if rate_hz is None:
                raise InputError(
                    f"{path}:{error.line}: {error}. --rate takes the rows as evenly spaced instead"
                ) from None
            label = roles.clock[-1].label
            notes = (f"the rows were taken as evenly spaced, ignoring {label!r} (line {error.line}: {error})",)
    assert rate_hz is not None
    table = Table(layout, roles.signals, ())
    deque(table, maxlen=0)
    return _Scan(table, Clock(rate_hz, None), table.rows, notes=notes)


def _scan_with_clock(layout: Layout, roles: Roles, rate_hz: float | None) -> _Scan:
    table = Table(layout, roles.signals, roles.clock)
    found = survey(table)
    if roles.counts_rows and rate_hz:
        clock = Clock(rate_hz, None)
    else:
        clock = read_clock(layout.path, roles.clock[-1], found, table.origin, rate_hz)
    notes = []
    if found.repeated_rows:
        notes.append(f"rows left out because they repeat the time of the row before: {found.repeated_rows:,}")
    if table.untimed_rows:
        notes.append(f"rows left out because they have no time: {table.untimed_rows:,}")
    if not found.sampling.sharp:
        notes.append("the times are too coarse to show single lost rows, so the rate is their average")
    return _Scan(table, clock, found.span / found.sampling.period, found.sampling, tuple(notes))


def _notes(scan: _Scan, left_out: Sequence[Column]) -> Iterator[str]:
    yield from scan.notes
    if left_out:
        yield f"not taken as signals: {listing([column.label for column in left_out])}"
    if scan.table.footer_line:
        yield f"the last rows, from line {scan.table.footer_line}, are incomplete or not data and were left out"


def _describe(layout: Layout, signals: Sequence[Column]) -> str:
    parts = [f"{layout.encoding.removesuffix('-sig').upper()} text"]
    if layout.separator:
        parts.append(f"separated by {SEPARATORS[layout.separator]}")
    if any(column.mark == "," for column in signals):
        parts.append("decimal commas")
    return ", ".join(parts)
