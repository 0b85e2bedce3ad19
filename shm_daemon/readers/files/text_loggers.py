"""Text files with a logger's own header. Each reader parses that, and leaves the rows to ``delimited``.

- Campbell Scientific's TOA5: a line about the logger, then the fields' names, units and processing, then the rows.
- MicroStrain SensorConnect's CSV: sections that describe the channels, then ``DATA_START`` and one table.
- LabVIEW's LVM: a file header, then segments of rows, of which the first or each has a header too.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np

from shm_daemon.readers.files.assembly import assemble
from shm_daemon.readers.files.delimited import TextScan, read_delimited, text_source
from shm_daemon.readers.files.labels import names_time, with_unit
from shm_daemon.readers.files.layout import known_layout
from shm_daemon.readers.files.record import HEAD_ROWS, LABVIEW_NO_TIMING, Column, ColumnSource, FileFormat, Record, Rows
from shm_daemon.readers.files.text import (
    Line,
    StampReader,
    Text,
    clean,
    in_blocks,
    kind_of,
    separator_after,
    split_cells,
)
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import first_text

_TOA5_HEADER_LINES = 4

_LVM_SIGNATURE = "LabVIEW Measurement"
_X_VALUE = "X_Value"  # LVM's name for a column of times.
_STEP_ROUNDING_S = 5e-7  # Delta_X has six decimals, unless it is small enough to get an exponent.
_NOTABLE_RATE_ERROR = 1e-4  # A fraction of the rate; twice this goes into the force.
_STAMP_JITTER_S = 0.05  # The computer's clock dates a segment, so a shorter pause before it may be none.

# Campbell TOA5


def _is_toa5(head: bytes) -> bool:
    return first_text(head).startswith("TOA5")


def _read_toa5(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    text = Text.of_file(path)
    header = list(islice((line for line in text.lines() if line[1].strip()), _TOA5_HEADER_LINES))
    if len(header) < _TOA5_HEADER_LINES:
        cause = f"it has {len(header)} of its {_TOA5_HEADER_LINES} lines"
        raise InputError(f"{path}: the TOA5 header is cut short: {cause}")
    separator = separator_after("", header[1][1])
    _, names, units, processing = ([cell.strip() for cell in split_cells(line, separator)] for _, line in header)
    if any(kind_of(cell) == "stamp" for cell in (*names, *units, *processing)):
        return read_delimited(path, rate_hz, columns)  # Someone has removed lines of the header.
    while names and not names[-1]:
        names.pop()
    labels = [
        with_unit(name, "" if unit in ("TS", "RN") else unit)
        for name, unit in zip_longest(names, units[: len(names)], fillvalue="")
    ]
    layout = known_layout(text, separator, header[-1][0] + 1, labels)
    return assemble(text_source(layout, "Campbell TOA5"), rate_hz, columns)


# MicroStrain SensorConnect


def _is_sensorconnect(head: bytes) -> bool:
    return first_text(head).startswith("FILE_INFO")


def _read_sensorconnect(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    text = Text.of_file(path)
    head = [line for line in islice(text.lines(), HEAD_ROWS) if re.search(r"\w", line[1])]
    start = next((at for at, (_, line) in enumerate(head[:-1]) if line.lstrip('" ').startswith("DATA_START")), None)
    if start is None:
        raise InputError(f"{path}: the SensorConnect file has no table after a line DATA_START")
    number, header = head[start + 1]
    separator = separator_after("", header)
    names = [name.strip() for name in split_cells(header, separator)]
    channels = _channel_info([[cell.strip() for cell in split_cells(line, separator)] for _, line in head[:start]])
    described = [channels.get(name, {}) for name in names]
    labels = [with_unit(name, keys.get("UnitSymbol", "")) for name, keys in zip(names, described, strict=True)]
    layout = known_layout(text, separator, number + 1, labels)
    rates = [_parse_rate_hz(keys.get("SampleRate", "")) for keys in described]
    mixed = len(set(rates) - {None}) > 1
    stated = [
        replace(column, rate_hz=rate, timing=f"{rate:g} Hz" if rate and mixed else "")
        for column, rate in zip(layout.columns, rates, strict=True)
    ]
    source = ColumnSource(
        name=text.name, format="SensorConnect CSV", columns=stated, scan=partial(_SharedRowsScan, layout)
    )
    return assemble(source, rate_hz, columns)


class _SharedRowsScan(TextScan):
    """A scan that passes over the rows of other channels.

    Channels of different rates share the rows, and each leaves empty those in which it has no sample.
    """

    def __iter__(self) -> Iterator[Rows]:
        for rows in super().__iter__():
            own = ~np.isnan(rows.values).all(axis=0)
            yield Rows(rows.lines[own], rows.times[own], rows.values[:, own])


def _channel_info(rows: Sequence[list[str]]) -> dict[str, dict[str, str]]:
    """The table under CHANNEL_INFO, by channel and field."""
    for at, fields in enumerate(rows):
        if fields[0] == "Channel":
            return {row[0]: dict(zip(fields, row, strict=False)) for row in rows[at + 1 :]}
    return {}


def _parse_rate_hz(text: str) -> float | None:
    """A rate such as ``256Hz`` or ``1,5 kHz``."""
    match = re.fullmatch(r"(\d+(?:[.,]\d+)?) ?(k?)Hz", text, re.IGNORECASE)
    return float(match[1].replace(",", ".")) * (1000 if match[2] else 1) if match else None


# LabVIEW LVM


@dataclass(frozen=True)
class _Segment:
    """The header of an LVM segment, which ends on ``line``.

    Each tag has a cell in the column of the channel that it describes. A ``channel`` is given by its column.
    """

    line: int
    names: list[str]
    tags: dict[str, list[str]]

    def x_column(self, channel: int) -> int:
        """The column of times that the channel follows."""
        return max(at for at, name in enumerate(self.names[: channel + 1]) if name == _X_VALUE)

    def cell(self, tag: str, channel: int) -> str:
        return "".join(self.tags.get(tag, [])[channel : channel + 1])

    def number(self, tag: str, channel: int) -> float:
        return _number(self.cell(tag, channel))

    def step(self, channel: int) -> float | None:
        """The channel's sample interval in seconds, if it has one."""
        step = self.number("Delta_X", channel)
        return step if 0 < step < math.inf and step != LABVIEW_NO_TIMING else None

    def stamp(self, channel: int, stamps: StampReader) -> float:
        try:
            return stamps.read(f"{self.cell('Date', channel)} {self.cell('Time', channel)}")
        except ValueError:
            return math.nan

    @property
    def channels(self) -> list[int]:
        return [at for at, name in enumerate(self.names) if name not in (_X_VALUE, "Comment")]


def _is_lvm(head: bytes) -> bool:
    return first_text(head).startswith(_LVM_SIGNATURE)


def _read_lvm(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    """Give every row a time, counted from the first segment's, and then read the rows as any other table.

    The file's own rows have no times, one column of them, or one for each channel.
    """
    text = Text.of_file(path)
    tagged = (line for _, line in islice(text.lines(), HEAD_ROWS) if line.lstrip('"').startswith("Separator"))
    separator = separator_after("Separator", next(tagged, "Separator\t"))
    first = next((item for item in _parse_lvm(text, separator) if isinstance(item, _Segment)), None)
    if first is None or not first.channels:
        raise InputError(f"{path}: the LVM file has no line that starts with {_X_VALUE} and names the channels")
    for channel in first.channels:
        dimension = first.cell("X_Dimension", channel)
        if dimension and not names_time(dimension):
            raise InputError(f"{path}: {first.names[channel]!r} is a function of {dimension!r}, not a record in time")

    def timed_for(channel: int) -> Text:
        return replace(text, blocks=lambda: in_blocks(_timed_rows(text, separator, channel)))

    main = next((at for at in first.channels if first.step(at)), first.channels[0])
    x_unit = "s" if first.step(main) else ""
    labels = [
        with_unit(name, x_unit if name == _X_VALUE else first.cell("Y_Unit_Label", at))
        for at, name in enumerate(first.names)
    ]
    if labels[-1] == "Comment":
        labels[-1] = ""
    layout = known_layout(timed_for(main), separator, first.line + 1, labels)
    source = ColumnSource(
        name=text.name,
        format="LabVIEW LVM",
        columns=[_with_segment_header(column, first, main) for column in layout.columns],
        scan=lambda signals, clock: TextScan(replace(layout, text=timed_for(signals[0].index)), signals, clock),
    )
    record = assemble(source, rate_hz, columns)
    stamps = StampReader()
    seconds = first.stamp(main, stamps)
    start = record.start if stamps.origin is None else stamps.origin + seconds
    notes = record.notes
    if not rate_hz:
        notes += tuple(_rounding_note(first, record.rate_hz))
    return replace(record, start=start, notes=notes)


def _with_segment_header(column: Column, segment: _Segment, main: int) -> Column:
    """The column with what the header says of it. ``main`` is the channel whose times are in the first column."""
    has_rate = bool(segment.step(main))
    if column.index not in segment.channels:
        if column.index == 0:
            return replace(column, named=has_rate)
        return replace(column, kind="text" if column.named else "empty", example="")
    if segment.number("Samples", column.index) == 0 and column.kind == "empty":
        return replace(column, kind="text")
    if step := segment.step(column.index):
        return replace(column, timing=f"every {step:g} s")
    return replace(column, timing="no rate" if has_rate else "")


def _rounding_note(segment: _Segment, rate_hz: float) -> Iterator[str]:
    """A note if the rate comes from a Delta_X whose rounding matters."""
    rate_error = _STEP_ROUNDING_S * rate_hz
    from_header = any(math.isclose(rate_hz * (segment.step(at) or 0), 1, rel_tol=1e-6) for at in segment.channels)
    six_decimals = math.isclose(1e6 / rate_hz, round(1e6 / rate_hz), rel_tol=1e-6)
    if from_header and six_decimals and rate_error > _NOTABLE_RATE_ERROR and not math.isclose(rate_hz, round(rate_hz)):
        yield f"Delta_X is rounded, so the force may be off by {200 * rate_error:.2g}%; give the exact rate with --rate"


def _parse_lvm(text: Text, separator: str) -> Iterator[_Segment | Line]:
    """The segments' headers and the rows of data, in the file's order."""
    tags: dict[str, list[str]] = {}
    in_header = True
    special = False  # Inside a block of special data, which is passed over.
    starts_header = re.compile(r'"?(?!NaN|Inf)[A-Za-z*]')
    for number, line in text.lines():
        if not (in_header or special or starts_header.match(line)):
            if line.strip(f" {separator}"):
                yield number, line
            continue
        cells = [clean(cell) for cell in split_cells(line, separator)]
        if special or cells[0] == "***Start_Special***":
            special = cells[0] != "***End_Special***"
        elif cells[0] == _X_VALUE:
            while not cells[-1]:
                cells.pop()
            yield _Segment(number, cells, tags)
            tags = {}
            in_header = False
        elif in_header or cells[0] in ("Channels", "Notes", _LVM_SIGNATURE) or re.match(r"Test_|UUT_", cells[0]):
            tags[cells[0]] = cells
            in_header = True
        else:
            yield number, line  # Neither header nor data: the table reports it.


def _timed_rows(text: Text, separator: str, channel: int) -> Iterator[Line]:
    """The rows, with the times of ``channel`` in the first column."""
    segment: _Segment | None = None
    stamps = StampReader()
    step = 0.0
    count = 0  # Of the segment's rows so far.
    x_column = 0
    has_own_x = True
    next_t = 0.0  # When the next row is due.
    last_x = math.inf
    offset = 0.0  # From the times in the file to those given out.
    for item in _parse_lvm(text, separator):
        if isinstance(item, _Segment):
            if segment:
                next_t += _pause_between(text.name, segment, item, channel=channel, count=count, stamps=stamps)
            segment = item
            count = 0
            step = segment.step(channel) or 0.0
            x_column = segment.x_column(channel)
            # A shared column of times belongs to the first channel, and so to the others of its rate.
            has_own_x = segment.step(x_column + 1) == segment.step(channel)
            continue
        number, line = item
        cells = line.split(separator)
        cell = cells[x_column] if has_own_x and x_column < len(cells) else ""
        if step and not cells[0].lstrip('" ')[:1].isalpha():
            x = _number(cell)
            if not count and not x > last_x:  # The segment counts its times afresh.
                offset = next_t - x
            t = next_t if math.isnan(x + offset) else x + offset
            cell = f"{t:.12f}"
            next_t = t + step
            last_x = x
        count += 1
        yield number, separator.join([cell, *cells[1:]])


def _pause_between(
    name: str, last: _Segment, segment: _Segment, channel: int, count: int, stamps: StampReader
) -> float:
    """The seconds between the end of the ``last`` segment, which had ``count`` rows, and the start of this one."""
    if segment.names != last.names or segment.step(channel) != last.step(channel):
        raise InputError(f"{name}:{segment.line}: this segment has other channels or another rate; split the file")
    step = segment.step(channel) or 0.0
    elapsed = segment.number("X0", channel) - last.number("X0", channel)
    slack = count * _STEP_ROUNDING_S + step / 2
    if not elapsed > 0:
        slack += _STAMP_JITTER_S
        began = last.stamp(channel, stamps)  # The reader needs the stamps in their order.
        elapsed = segment.stamp(channel, stamps) - began
    if step and count * step + slack < elapsed < math.inf:
        return (round(elapsed / step) - count) * step
    return 0.0


def _number(cell: str) -> float:
    try:
        return float(cell.strip('"').replace(",", "."))
    except ValueError:
        return math.nan


TOA5 = FileFormat(_read_toa5, by_head=_is_toa5)
SENSORCONNECT = FileFormat(_read_sensorconnect, by_head=_is_sensorconnect)
LVM = FileFormat(_read_lvm, by_head=_is_lvm)
