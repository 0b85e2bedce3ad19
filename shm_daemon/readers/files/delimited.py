"""Delimited text: CSV and its relatives, as loggers and spreadsheets write them.

The other text formats end here too, once they have read their own headers.
"""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from shm_daemon.readers.files.assembly import assemble
from shm_daemon.readers.files.layout import Layout, detect_layout, is_comment
from shm_daemon.readers.files.record import (
    CHUNK_SAMPLES,
    Batch,
    Column,
    ColumnSource,
    FileFormat,
    Record,
    Scan,
    TimesError,
)
from shm_daemon.readers.files.text import (
    SEPARATORS,
    WHITESPACE,
    CellError,
    LineBlock,
    StampReader,
    Text,
    clean,
    kind_of,
    split_all,
    split_cells,
    stamps_to_seconds,
    to_numbers,
)
from shm_daemon.util.arrays import Floats
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import detect_unicode

MAX_FOOTER_ROWS = 8  # A row cut off by a power failure, or a few lines of totals.
MAX_BATCH_CELLS = 2**19  # Bounds the memory that a very wide table takes.


def _is_text(head: bytes) -> bool:
    return detect_unicode(head) is not None or b"\0" not in head.rstrip(b"\0")


def read_delimited(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    return assemble(text_source(detect_layout(Text.of_file(path))), rate_hz, columns)


def text_source(layout: Layout, format_name: str | None = None) -> ColumnSource:
    """The table as columns. Without a ``format_name``, the format is described by its encoding and separator."""
    return ColumnSource(layout.text.name, format_name or _describe(layout), layout.columns, partial(TextScan, layout))


def _describe(layout: Layout) -> str:
    parts = [f"{layout.text.encoding.removesuffix('-sig').upper()} text"]
    if layout.separator:
        parts.append(f"separated by {SEPARATORS[layout.separator]}")
    if any(column.decimal_mark == "," and column.kind == "number" for column in layout.columns):
        parts.append("decimal commas")
    return ", ".join(parts)


class TextScan(Scan):
    """One pass over a text table's rows, in batches of numbers.

    Each step first asks whether a whole batch is plain, which costs little, and goes line by line only if it is not.
    """

    def __init__(self, layout: Layout, signals: Sequence[Column], clock: Sequence[Column]) -> None:
        super().__init__(signals, clock)
        self._layout = layout
        self._stamps = StampReader()

    def batches(self, timed: bool) -> Iterator[Batch]:
        size = max(1, min(CHUNK_SAMPLES, MAX_BATCH_CELLS // len(self._layout.columns)))
        numbers: list[int] = []
        lines: list[str] = []
        for more_numbers, more_lines in self._data_lines():
            numbers += more_numbers
            lines += more_lines
            while len(lines) >= size + MAX_FOOTER_ROWS:  # The last rows are held back, as they may be a footer.
                yield self._convert(numbers[:size], lines[:size], timed)
                del numbers[:size], lines[:size]
        end = len(lines)
        while end > max(1, len(lines) - MAX_FOOTER_ROWS) and not self._is_whole(lines[end - 1]):
            end -= 1
        if end < len(lines):
            self.notes.append(f"the last rows, from line {numbers[end]}, are incomplete or not data and were left out")
        if end:
            yield self._convert(numbers[:end], lines[:end], timed)
        self.origin = self._stamps.origin

    def _data_lines(self) -> Iterator[LineBlock]:
        """The lines that are rows, without headers, comments and blank lines."""
        layout = self._layout
        filler = f' \t"{layout.separator or ""}'
        comment_or_blank = re.compile(rf"\n(?:[#%/]|[{re.escape(filler)}]*\n)")
        # Only in a lone column is an empty line an empty cell. Those at the end of the file are not.
        blank_is_lost = layout.separator is None and not layout.double_spaced
        blanks = 0
        for numbers, lines in layout.text.blocks():
            plain = not blanks and numbers[0] >= layout.first_line and layout.preamble.isdisjoint(lines)
            if plain and not comment_or_blank.search("\n".join(["", *lines, ""])):
                yield numbers, lines
                continue
            kept_numbers: list[int] = []
            kept: list[str] = []
            for number, text in zip(numbers, lines, strict=True):
                if number < layout.first_line or text in layout.preamble or is_comment(text):
                    continue
                if not text.strip(" ") or (self.clock and not text.strip(filler)):
                    if blank_is_lost:
                        blanks += 1
                    continue
                kept_numbers += range(number - blanks, number + 1)
                kept += [*[""] * blanks, text]
                blanks = 0
            yield kept_numbers, kept

    def _is_whole(self, line: str) -> bool:
        """Whether the line has a cell of the right kind in each column that is read."""
        cells = split_cells(line, self._layout.separator)
        if any(column.index >= len(cells) and column.kind != "empty" for column in (*self.signals, *self.clock)):
            return False
        given = [column for column in self.signals if column.index < len(cells)]
        if not all(kind_of(cells[column.index]) == column.kind for column in self.clock):
            return False
        return all(kind_of(cells[column.index]) in ("number", "empty") for column in given)

    def _convert(self, numbers: list[int], lines: list[str], timed: bool) -> Batch:
        cells = self._cells(numbers, lines)
        width = len(self._layout.columns)
        values = np.empty((len(self.signals), len(lines)))
        for channel, column in enumerate(self.signals):
            try:
                values[channel] = to_numbers(cells[column.index :: width], column.decimal_mark)
            except CellError as error:
                raise InputError(
                    f"{self._layout.text.name}:{numbers[error.index]}: in {column.label!r}, {error}; "
                    "mend or empty the cell, or leave the column out with --columns"
                ) from None
        try:
            times = self._times([cells[column.index :: width] for column in self.clock]) if timed else None
        except CellError as error:
            raise TimesError(numbers[error.index], str(error)) from None
        return np.array(numbers), times, values

    def _cells(self, numbers: list[int], lines: list[str]) -> list[str]:
        """The cells of all the lines in one list, with one for each column."""
        separator, width = self._layout.separator, len(self._layout.columns)
        cells = split_all(lines, separator, width)
        if cells is not None:
            return cells
        cells = []
        for number, line in zip(numbers, lines, strict=True):
            row = split_cells(line, separator)
            cells += row if len(row) == width else self._fit_to_columns(number, row)
        return cells

    def _fit_to_columns(self, line: int, cells: list[str]) -> list[str]:
        """Pad or cut a row to the table's width. Spreadsheets drop empty cells from its end, and loggers add them."""
        columns = self._layout.columns
        if self._layout.separator == WHITESPACE:
            # Spaces cannot show which cell is the missing one.
            used = max(column.index for column in (*self.signals, *self.clock))
            fits = len(cells) > used and columns[-1].kind == "text"
        else:
            fits = not "".join(cells[len(columns) :]).strip() or columns[-1].kind == "text"
        if not fits:
            raise InputError(
                f"{self._layout.text.name}:{line}: the row has {len(cells)} cells where the others have "
                f"{len(columns)}; mend or remove it"
            )
        return cells[: len(columns)] + [""] * (len(columns) - len(cells))

    def _times(self, columns: list[list[str]]) -> Floats:
        """The times, from the cells of one column, or of a column of dates and one of times of day."""
        cells = columns[-1]
        if self.clock[-1].kind == "number":
            return to_numbers(cells, self.clock[-1].decimal_mark)
        if len(columns) > 1:
            days = {day: clean(day) for day in set(columns[0])}
            cells = [f"{days[day]} {cell.strip()}" for day, cell in zip(columns[0], cells, strict=True)]
        return stamps_to_seconds(cells, self._stamps)


DELIMITED = FileFormat(read_delimited, by_head=_is_text)
