"""Decides which columns of a file are its times, which are signals, and which are neither."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from shm_daemon.readers.files import labels
from shm_daemon.readers.files.record import Column, ColumnSource, pick_columns
from shm_daemon.util.arrays import Floats
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import listing

ONE_WAY_SHARE = 0.9  # Of a clock's or a counter's changes. A vibration turns round far more often.
MIN_CHANGES = 4  # With fewer, any signal may look as if it only rose. The first column gets the benefit.
MIN_EPOCH = 1e9  # Whole numbers this large are times, even if they rise by one.
MAX_SIGNALS = 256  # Far more than a cable has. Such a table has its channels in rows, or is a whole bridge's.
MAGNITUDE_MISFIT = 0.02  # Of a magnitude's own spread: room for the rounding of it and its three axes.
SAME_PACE = 1e-3  # A fraction by which two clocks may differ; twice this goes into the force.
MAX_SHARING_SENSORS = 64  # A column with more distinct entries does not name the sensors that take turns in the rows.


@dataclass(frozen=True)
class Roles:
    """A file's columns by their use."""

    signals: tuple[Column, ...]
    clock: tuple[Column, ...]  # The column of times, a date and a time column, a row counter, or nothing.
    counts_rows: bool  # Whether there are no times, so that the rate must come from elsewhere.
    left_out: tuple[Column, ...]  # To tell the user of.


def assign_roles(source: ColumnSource, wanted: Sequence[str] | None) -> Roles:
    """Sort the columns by their labels and first values. ``wanted`` is ``--columns``. Raises InputError."""
    numbers = [column for column in source.columns if column.kind == "number"]
    one_way = [column for column in numbers if _runs_one_way(column)]
    timed = [column for column in numbers if _named_as_time(column, one_way=column in one_way)]
    if wanted is None:
        signals = _default_signals(source, excluded={*timed, *one_way})
    else:
        signals = _wanted_signals(source, wanted, timed)
    _refuse_mixed_timing(source, signals)

    others = [column for column in source.columns if column.timing in ("", signals[0].timing) and column not in signals]
    rising = [column for column in others if column in one_way and column not in timed]
    counters = [column for column in rising if _is_counter(_finite(column))]
    times = [column for column in others if column.kind == "stamp"] + [column for column in others if column in timed]
    if not times and not signals[0].rate_hz:
        # With no label to go by, only a column ahead of the signals is taken for the time: one that drifts is not.
        last = max(signal.index for signal in signals)
        times = [column for column in rising if column not in counters and column.index < last]

    clock = counters[:1]
    if times:
        clock = [_own_times(source, times, signals)]
        _refuse_sensors_in_turn(source, clock[0], others)
        if clock[0].kind == "stamp" and len(clock[0].example.split()) == 1:  # Its date may be in a column apart.
            clock = [column for column in others if column.kind == "date"][:1] + clock

    left_out = []
    if wanted is None:
        used = signals + clock
        left_out = [
            column for column in source.columns if column not in used and (column.named or column.kind != "empty")
        ]
    return Roles(signals=tuple(signals), clock=tuple(clock), counts_rows=not times, left_out=tuple(left_out))


def _default_signals(source: ColumnSource, excluded: set[Column]) -> list[Column]:
    """All columns that look like signals, less the ``excluded`` ones."""
    signals = [
        column
        for column in source.columns
        if (column.kind == "empty" and column.named and not labels.names_bookkeeping(column.label))
        or (column.kind == "number" and column not in excluded and not _is_bookkeeping(column))
    ]
    if not signals:
        names = listing([column.label for column in source.columns])
        raise InputError(f"{source.name}: none of the columns {names} looks like a signal; name one with --columns")
    if len(signals) > MAX_SIGNALS:
        raise InputError(
            f"{source.name}: {len(signals):,} columns look like signals, and the limit is {MAX_SIGNALS}; "
            "pick one cable's with --columns, or transpose the table if its rows are the channels"
        )
    magnitudes = _magnitudes(signals)
    return [column for column in signals if column not in magnitudes]


def _wanted_signals(source: ColumnSource, wanted: Sequence[str], timed: Sequence[Column]) -> list[Column]:
    names = [column.label for column in source.columns]
    signals = [source.columns[index] for index in pick_columns(source.name, names, wanted)]
    for column in signals:
        if column.kind not in ("number", "empty") or column in timed:
            holds = "text" if column.kind == "text" else "times"
            raise InputError(f"{source.name}: --columns: {column.label!r} holds {holds}, not a signal")
    return signals


def _magnitudes(signals: Sequence[Column]) -> set[Column]:
    """Columns that are the length of the vector beside them. That has lines at twice the frequencies of the axes."""
    found = set()
    for begin in range(len(signals) - 3):
        four = signals[begin : begin + 4]
        if len({len(column.head) for column in four}) > 1:
            continue
        values = np.array([column.head for column in four])
        values = values[:, (np.abs(values) < 1e100).all(axis=0)]
        if values.shape[1] < MIN_CHANGES:
            continue
        misfits = []
        for place in (3, 0):  # It stands after its three axes, or before them.
            if spread := values[place].std():
                length = np.linalg.norm(np.delete(values, place, 0), axis=0)
                misfits.append((float(np.abs(values[place] - length).mean() / spread), place))
        if misfits:
            misfit, place = min(misfits)
            if misfit < MAGNITUDE_MISFIT:
                found.add(four[place])
    return found


def _refuse_mixed_timing(source: ColumnSource, signals: Sequence[Column]) -> None:
    groups: dict[str, list[str]] = {}
    for column in signals:
        groups.setdefault(column.timing, []).append(column.label)
    if len(groups) > 1:
        told = "; ".join(
            f"{listing(names)} ({timing or 'no stated rate'})" for timing, names in list(groups.items())[:4]
        )
        raise InputError(f"{source.name}: the signals were not sampled together: {told}. Pick one set with --columns")


def _own_times(source: ColumnSource, times: Sequence[Column], signals: Sequence[Column]) -> Column:
    """The finest column of times. Where each signal follows its own, as in t1,a1,t2,a2, they must keep one pace."""
    places = {column.index for column in times}

    def finest(signal: Column) -> Column:
        # A signal's own times stand between it and the last signal that has other times.
        nearest_times = max((place for place in places if place < signal.index), default=0)
        earlier = (column for column in source.columns if column.index < nearest_times and _is_signal(column, times))
        since = max((column.index for column in earlier), default=-1)
        own = [column for column in times if since < column.index < signal.index]
        return max(own or times, key=lambda column: len(np.unique(_finite(column))))

    clock = finest(signals[0])
    for signal in signals[1:]:
        other = finest(signal)
        if other is not clock and not _same_pace(clock.head, other.head):
            raise InputError(
                f"{source.name}: {signals[0].label!r} and {signal.label!r} each have their own column of times, and "
                "these differ; pick the signals of one with --columns"
            )
    return clock


def _is_signal(column: Column, times: Sequence[Column]) -> bool:
    return column.kind == "number" and column not in times and not _runs_one_way(column) and not _is_bookkeeping(column)


def _same_pace(first: Floats, second: Floats) -> bool:
    both = np.flatnonzero(np.isfinite(first - second))
    if len(both) < 2:
        return False
    span, other_span = (times[both[-1]] - times[both[0]] for times in (first, second))
    return bool(abs(span - other_span) <= SAME_PACE * abs(span))


def _refuse_sensors_in_turn(source: ColumnSource, clock: Column, others: Sequence[Column]) -> None:
    """Refuse rows such as time,sensor,value, which would be read as one sensor at a multiple of the rate."""
    for column in others:
        if column.kind in ("text", "number") and labels.names_sensor(column.label) and column is not clock:
            names = _finite(column)
            distinct = len(np.unique(names))
            few = 1 < distinct <= min(MAX_SHARING_SENSORS, len(names) / 4)
            if few and np.count_nonzero(np.diff(names)) >= distinct:
                raise InputError(
                    f"{source.name}: the rows belong to {distinct} sensors in turn, as {column.label!r} shows; "
                    "export one column for each sensor, or one file for each"
                )


def _finite(column: Column) -> Floats:
    finite: Floats = column.head[np.isfinite(column.head)]
    return finite


def _runs_one_way(column: Column) -> bool:
    """Whether the column nearly always rises, or nearly always falls, as times and counters do."""
    values = _finite(column)
    rises, falls = np.sum(values[1:] > values[:-1]), np.sum(values[1:] < values[:-1])
    if not falls and len(values) and (values[0] >= MIN_EPOCH or (rises and labels.to_seconds(column.label))):
        return True  # Coarse times of a fast sensor hardly change within the head.
    if rises + falls < (MIN_CHANGES if column.index else 1):
        return False
    if column.rate_hz and labels.has_acceleration_unit(column.label):
        return False  # At a high rate, the head may hold less than a cycle.
    return bool(max(rises, falls) >= ONE_WAY_SHARE * (rises + falls))


def _named_as_time(column: Column, one_way: bool) -> bool:
    if not column.named or not labels.names_time(column.label):
        return False
    # Further right, T may be a temperature and "time history" a signal.
    return one_way or (column.index == 0 and not column.rate_hz and not labels.has_acceleration_unit(column.label))


def _is_counter(values: Floats) -> bool:
    """Whether the values count the rows."""
    return bool(np.all(values == np.round(values)) and np.median(np.diff(values)) == 1 and values[0] < MIN_EPOCH)


def _is_bookkeeping(column: Column) -> bool:
    """Whether the column holds counters, ids or flags."""
    values = _finite(column)
    if np.any(values != np.round(values)):
        return False
    few = len(np.unique(values)) <= min(MAX_SHARING_SENSORS, len(values) / 4)
    return (
        labels.names_bookkeeping(column.label)
        or (few and labels.names_sensor(column.label) and bool(np.all(values >= 0)))
        or (1 in values and set(values) <= {0, 1})
    )
