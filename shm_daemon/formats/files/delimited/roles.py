"""Which columns of a table are its clock, which are signals, and which are neither."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from shm_daemon.arrays import Floats
from shm_daemon.errors import InputError
from shm_daemon.formats.files import labels
from shm_daemon.formats.files.delimited.cells import to_number
from shm_daemon.formats.files.delimited.layout import Column, Layout
from shm_daemon.formats.files.record import pick_columns
from shm_daemon.formats.names import listing

ONE_WAY_SHARE = 0.9  # Of a clock's or a counter's changes. A vibration turns round far more often.
MIN_CHANGES = 4  # With fewer, any signal may look as if it only rose. The first column gets the benefit.
MIN_EPOCH = 1e9  # Whole numbers this large are times, even if they rise by one.


@dataclass(frozen=True)
class Roles:
    """``clock`` holds the column of times, a date and a time column, a row counter, or nothing."""

    signals: tuple[Column, ...]
    clock: tuple[Column, ...]
    counts_rows: bool
    left_out: tuple[Column, ...]


def assign_roles(layout: Layout, wanted: Sequence[str] | None) -> Roles:
    columns = layout.columns
    numbers = {column: _values(column) for column in columns if column.kind == "number"}
    one_way = [column for column, values in numbers.items() if _runs_one_way(values, column.index)]
    timed = [column for column in numbers if _named_as_time(column, column in one_way)]
    counters = [column for column in one_way if column not in timed and _counts(numbers[column])]
    if wanted is None:
        signals = [
            column
            for column in columns
            if (column.kind == "empty" and column.named and not labels.names_bookkeeping(column.label))
            or (column in numbers and column not in timed + one_way and not _is_flag(column, numbers[column]))
        ]
    else:
        signals = [columns[index] for index in pick_columns(layout.path, [c.label for c in columns], wanted)]
        for column in signals:
            if column.kind not in ("number", "empty") or column in timed:
                holds = "text" if column.kind == "text" else "times"
                raise InputError(f"{layout.path}: --columns: {column.label!r} holds {holds}, not a signal")
    if not signals:
        names = listing([column.label for column in columns])
        raise InputError(f"{layout.path}: none of the columns {names} looks like a signal; name one with --columns")

    stamps = [column for column in columns if column.kind == "stamp"]
    # With no label to go by, only a column ahead of the signals is taken for the time: one that drifts is not.
    unnamed = [c for c in one_way if c not in counters + signals and c.index < max(s.index for s in signals)]
    times = stamps + timed or unnamed
    counters = [column for column in counters if column not in signals]
    clock = [max(times, key=lambda column: len(set(column.sample)))] if times else counters[:1]
    if clock and clock[0].kind == "stamp" and len(clock[0].sample[0].split()) == 1:
        clock = [column for column in columns if column.kind == "date"][:1] + clock
    unused = [c for c in columns if c not in signals + clock and (c.named or c.kind != "empty")]
    return Roles(tuple(signals), tuple(clock), not times, tuple(unused) if wanted is None else ())


def _values(column: Column) -> Floats:
    values = np.array([to_number(cell, column.mark) for cell in column.sample], dtype=float)
    finite: Floats = values[np.isfinite(values)]
    return finite


def _runs_one_way(values: Floats, index: int) -> bool:
    rises, falls = np.sum(values[1:] > values[:-1]), np.sum(values[1:] < values[:-1])
    if rises + falls < (MIN_CHANGES if index else 1):
        return False
    return bool(max(rises, falls) >= ONE_WAY_SHARE * (rises + falls))


def _named_as_time(column: Column, one_way: bool) -> bool:
    if not column.named or not labels.names_time(column.label):
        return False
    # Further right, T may be a temperature and "time history" a signal.
    return one_way or (column.index == 0 and labels.to_metres_per_second_squared(column.label) == 1)


def _counts(values: Floats) -> bool:
    return bool(np.all(values == np.round(values)) and np.median(np.diff(values)) == 1 and values[0] < MIN_EPOCH)


def _is_flag(column: Column, values: Floats) -> bool:
    whole = bool(np.all(values == np.round(values)))
    return whole and (labels.names_bookkeeping(column.label) or (1 in values and set(values) <= {0, 1}))
