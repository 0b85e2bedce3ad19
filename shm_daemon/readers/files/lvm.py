"""LabVIEW measurement files: a file header, then segments of rows, of which the first or each has a header too.

The rows have no times, one column of them, or one for each channel. Here every row gets a time, counted from the
first segment's, and the rows are then read as any other table.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from shm_daemon.readers.files.assembly import assemble
from shm_daemon.readers.files.delimited.cells import clean, separator_after, split
from shm_daemon.readers.files.delimited.layout import known_layout
from shm_daemon.readers.files.delimited.lines import Line, Text, in_blocks
from shm_daemon.readers.files.delimited.stamps import StampReader
from shm_daemon.readers.files.delimited.table import Table
from shm_daemon.readers.files.labels import names_time, with_unit
from shm_daemon.readers.files.record import Record
from shm_daemon.readers.files.source import HEAD_ROWS, Column, Source
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import first_text

_SIGNATURE = "LabVIEW Measurement"
_X = "X_Value"
_NO_TIMING = 1.0  # The Delta_X that LabVIEW writes for plain numbers, which have no rate.
_STEP_ROUNDING_S = 5e-7  # Delta_X has six decimals, unless it is small enough to get an exponent.
_NOTABLE_DOUBT = 1e-4  # A fraction of the rate; twice this goes into the force.
_STAMP_JITTER_S = 0.05  # The computer's clock dates a segment, so a shorter pause before it may be none.


@dataclass(frozen=True)
class _Segment:
    """A segment's header, which ends on ``line``. Each tag has a cell in the column of the channel it describes."""

    line: int
    names: list[str]
    tags: dict[str, list[str]]

    def x_column(self, channel: int) -> int:
        return max(at for at, name in enumerate(self.names[: channel + 1]) if name == _X)

    def cell(self, tag: str, channel: int) -> str:
        return "".join(self.tags.get(tag, [])[channel : channel + 1])

    def number(self, tag: str, channel: int) -> float:
        return _number(self.cell(tag, channel))

    def step(self, channel: int) -> float | None:
        step = self.number("Delta_X", channel)
        return step if 0 < step < math.inf and step != _NO_TIMING else None

    def stamp(self, channel: int, stamps: StampReader) -> float:
        try:
            return stamps.read(f"{self.cell('Date', channel)} {self.cell('Time', channel)}")
        except ValueError:
            return math.nan

    @property
    def channels(self) -> list[int]:
        return [at for at, name in enumerate(self.names) if name not in (_X, "Comment")]


def recognises(head: bytes) -> bool:
    return first_text(head).startswith(_SIGNATURE)


def read(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    text = Text.of_file(path)
    tagged = (line for _, line in islice(text.lines(), HEAD_ROWS) if line.lstrip('"').startswith("Separator"))
    separator = separator_after("Separator", next(tagged, "Separator\t"))
    first = next((item for item in _parse(text, separator) if isinstance(item, _Segment)), None)
    if first is None or not first.channels:
        raise InputError(f"{path}: the LVM file has no line that starts with {_X} and names the channels")
    for channel in first.channels:
        if (dimension := first.cell("X_Dimension", channel)) and not names_time(dimension):
            raise InputError(f"{path}: {first.names[channel]!r} is a function of {dimension!r}, not a record in time")

    def timed_for(channel: int) -> Text:
        return replace(text, blocks=lambda: in_blocks(_timed_rows(text, separator, channel)))

    main = next((at for at in first.channels if first.step(at)), first.channels[0])
    labels = [
        with_unit(name, ("s" if first.step(main) else "") if name == _X else first.cell("Y_Unit_Label", at))
        for at, name in enumerate(first.names)
    ]
    if labels[-1] == "Comment":
        labels[-1] = ""
    layout = known_layout(timed_for(main), separator, first.line + 1, labels)
    source = Source(
        name=text.name,
        format="LabVIEW LVM",
        columns=[_described(column, first, main) for column in layout.columns],
        scan=lambda signals, clock: Table(replace(layout, text=timed_for(signals[0].index)), signals, clock),
    )
    record = assemble(source, rate_hz, columns)
    stamps = StampReader()
    seconds = first.stamp(main, stamps)
    start = record.start if stamps.origin is None else stamps.origin + seconds
    return replace(record, start=start, notes=(*record.notes, *(() if rate_hz else _rounding(first, record.rate_hz))))


def _described(column: Column, segment: _Segment, main: int) -> Column:
    if column.index not in segment.channels:
        return (
            replace(column, kind="text" if column.named else "empty", example="")
            if column.index
            else replace(column, named=bool(segment.step(main)))
        )
    if segment.number("Samples", column.index) == 0 and column.kind == "empty":
        return replace(column, kind="text")
    step = segment.step(column.index)
    return replace(column, timing=f"every {step:g} s" if step else "no rate" * bool(segment.step(main)))


def _rounding(segment: _Segment, rate_hz: float) -> Iterator[str]:
    doubt = _STEP_ROUNDING_S * rate_hz
    from_header = any(math.isclose(rate_hz * (segment.step(at) or 0), 1, rel_tol=1e-6) for at in segment.channels)
    six_decimals = math.isclose(1e6 / rate_hz, round(1e6 / rate_hz), rel_tol=1e-6)
    if from_header and six_decimals and doubt > _NOTABLE_DOUBT and not math.isclose(rate_hz, round(rate_hz)):
        yield f"Delta_X is rounded, so the force may be off by {200 * doubt:.2g}%; give the exact rate with --rate"


def _parse(text: Text, separator: str) -> Iterator[_Segment | Line]:
    """The segments' headers and the rows of data, in the file's order."""
    tags: dict[str, list[str]] = {}
    in_header, special = True, False
    starts_header = re.compile(r'"?(?!NaN|Inf)[A-Za-z*]')
    for number, line in text.lines():
        if not (in_header or special or starts_header.match(line)):
            if line.strip(f" {separator}"):
                yield number, line
            continue
        cells = [clean(cell) for cell in split(line, separator)]
        if special or cells[0] == "***Start_Special***":
            special = cells[0] != "***End_Special***"
        elif cells[0] == _X:
            while not cells[-1]:
                cells.pop()
            yield _Segment(number, cells, tags)
            tags, in_header = {}, False
        elif in_header or cells[0] in ("Channels", "Notes", _SIGNATURE) or re.match(r"Test_|UUT_", cells[0]):
            tags[cells[0]], in_header = cells, True
        else:
            yield number, line  # Neither header nor data: the table reports it.


def _timed_rows(text: Text, separator: str, channel: int) -> Iterator[Line]:
    """The rows, with the times of ``channel`` in the first column."""
    segment: _Segment | None = None
    stamps = StampReader()
    step, count, x_column, own_x = 0.0, 0, 0, True
    next_t, last_x, offset = 0.0, math.inf, 0.0
    for item in _parse(text, separator):
        if isinstance(item, _Segment):
            if segment:
                next_t += _pause(text.name, segment, item, channel, count, stamps)
            segment, count, step, x_column = item, 0, item.step(channel) or 0.0, item.x_column(channel)
            # A shared column of times belongs to the first channel, and so to the others of its rate.
            own_x = item.step(x_column + 1) == item.step(channel)
            continue
        number, line = item
        cells = line.split(separator)
        cell = cells[x_column] if own_x and x_column < len(cells) else ""
        if step and not cells[0].lstrip('" ')[:1].isalpha():
            x = _number(cell)
            if not count and not x > last_x:  # The segment counts its times afresh.
                offset = next_t - x
            t = next_t if math.isnan(x + offset) else x + offset
            cell, next_t, last_x = f"{t:.12f}", t + step, x
        count += 1
        yield number, separator.join([cell, *cells[1:]])


def _pause(name: str, last: _Segment, segment: _Segment, channel: int, count: int, stamps: StampReader) -> float:
    """The seconds between the end of the ``last`` segment, which had ``count`` rows, and the start of this one."""
    if segment.names != last.names or segment.step(channel) != last.step(channel):
        raise InputError(f"{name}:{segment.line}: this segment has other channels or another rate; split the file")
    step = segment.step(channel) or 0.0
    elapsed = segment.number("X0", channel) - last.number("X0", channel)
    slack = count * _STEP_ROUNDING_S + step / 2
    if not elapsed > 0:
        slack += _STAMP_JITTER_S
        elapsed = -last.stamp(channel, stamps) + segment.stamp(channel, stamps)
    return (round(elapsed / step) - count) * step if step and count * step + slack < elapsed < math.inf else 0.0


def _number(cell: str) -> float:
    try:
        return float(cell.strip('"').replace(",", "."))
    except ValueError:
        return math.nan
