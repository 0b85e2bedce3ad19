"""One pass over a table's rows, in batches of numbers.

Each step first asks whether a whole batch is plain, which costs little, and goes line by line only if it is not.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from shm_daemon.readers.files.coarse import TimesError
from shm_daemon.readers.files.delimited.cells import (
    WHITESPACE,
    CellError,
    clean,
    kind_of,
    split,
    split_all,
    to_numbers,
    to_seconds,
)
from shm_daemon.readers.files.delimited.layout import Layout, is_comment
from shm_daemon.readers.files.delimited.lines import Lines
from shm_daemon.readers.files.delimited.stamps import StampReader
from shm_daemon.readers.files.record import CHUNK_SAMPLES
from shm_daemon.readers.files.source import Column, Scan
from shm_daemon.util.arrays import Floats, Integers
from shm_daemon.util.errors import InputError

MAX_FOOTER_ROWS = 8  # A row cut off by a power failure, or a few lines of totals.
MAX_BATCH_CELLS = 2**19  # Bounds the memory that a very wide table takes.


class Table(Scan):
    def __init__(self, layout: Layout, signals: Sequence[Column], clock: Sequence[Column]) -> None:
        super().__init__(signals, clock)
        self._layout = layout
        self._stamps = StampReader()

    def batches(self, timed: bool) -> Iterator[tuple[Integers, Floats | None, Floats]]:
        size = max(1, min(CHUNK_SAMPLES, MAX_BATCH_CELLS // len(self._layout.columns)))
        numbers: list[int] = []
        lines: list[str] = []
        for more_numbers, more_lines in self._data_lines():
            numbers += more_numbers
            lines += more_lines
            while len(lines) >= size + MAX_FOOTER_ROWS:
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

    def _data_lines(self) -> Iterator[Lines]:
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
                    blanks += blank_is_lost
                    continue
                kept_numbers += range(number - blanks, number + 1)
                kept += [*[""] * blanks, text]
                blanks = 0
            yield kept_numbers, kept

    def _is_whole(self, line: str) -> bool:
        cells = split(line, self._layout.separator)
        if any(column.index >= len(cells) and column.kind != "empty" for column in (*self.signals, *self.clock)):
            return False
        given = [column for column in self.signals if column.index < len(cells)]
        return all(kind_of(cells[column.index]) == column.kind for column in self.clock) and all(
            kind_of(cells[column.index]) in ("number", "empty") for column in given
        )

    def _convert(self, numbers: list[int], lines: list[str], timed: bool) -> tuple[Integers, Floats | None, Floats]:
        cells, width = self._cells(numbers, lines), len(self._layout.columns)
        values = np.empty((len(self.signals), len(lines)))
        for channel, column in enumerate(self.signals):
            try:
                values[channel] = to_numbers(cells[column.index :: width], column.mark)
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
            row = split(line, separator)
            cells += row if len(row) == width else self._fit(number, row)
        return cells

    def _fit(self, line: int, cells: list[str]) -> list[str]:
        """Spreadsheets drop empty cells from the end of a row, and loggers add them."""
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
        cells = columns[-1]
        if self.clock[-1].kind == "number":
            return to_numbers(cells, self.clock[-1].mark)
        if len(columns) > 1:
            days = {day: clean(day) for day in set(columns[0])}
            cells = [f"{days[day]} {cell.strip()}" for day, cell in zip(columns[0], cells, strict=True)]
        return to_seconds(cells, self._stamps)
