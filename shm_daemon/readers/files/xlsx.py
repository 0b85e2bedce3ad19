"""Excel workbooks. Parsing one is slow, so each sheet is turned into text once, and kept compressed."""

import datetime
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from shm_daemon.readers.files.delimited.lines import Line, Lines, Text, in_blocks
from shm_daemon.readers.files.record import Record
from shm_daemon.readers.files.tables import read_one
from shm_daemon.readers.guards import open_sheets

MAX_UNPACKED_BYTES = 2**28  # A full sheet of a million rows and about five columns.


def read(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    with open_sheets(path, MAX_UNPACKED_BYTES) as sheets:
        tables = {title: _text(f"{path} ({title})", rows) for title, rows in sheets}
    return read_one(path, "Excel workbook", tables, rate_hz, columns)


def _text(name: str, rows: Iterable[Sequence[Any]]) -> Text:
    packed = [(numbers[0], zlib.compress("\n".join(lines).encode(), 1)) for numbers, lines in in_blocks(_lines(rows))]

    def blocks() -> Iterator[Lines]:
        for first, content in packed:
            lines = zlib.decompress(content).decode().split("\n")
            yield range(first, first + len(lines)), lines

    return Text(name, "utf-8", blocks)


def _lines(rows: Iterable[Sequence[Any]]) -> Iterator[Line]:
    """Every row up to the last with a value. A sheet leaves out the empty cells at a row's end, which are put back."""
    width = done = 0
    for number, row in enumerate(rows, start=1):
        line = "\t".join([_cell(cell.value) for cell in row]).rstrip("\t")
        if line:
            yield from ((empty, "\t" * width) for empty in range(done + 1, number))
            width, done = max(width, line.count("\t")), number
            yield number, line + "\t" * (width - line.count("\t"))


def _cell(value: object) -> str:
    if isinstance(value, float | int):
        return repr(+value)  # TRUE is 1.
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    return "" if value is None else " ".join(str(value).replace('"', "").split())
