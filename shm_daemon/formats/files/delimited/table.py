"""One pass over a table's rows, in batches of numbers."""

from collections.abc import Iterator, Sequence

import numpy as np

from shm_daemon.arrays import Floats
from shm_daemon.errors import InputError
from shm_daemon.formats.files.delimited.cells import WHITESPACE, CellError, clean, kind_of, split, to_numbers
from shm_daemon.formats.files.delimited.layout import Column, Layout, is_comment
from shm_daemon.formats.files.delimited.lines import read_lines
from shm_daemon.formats.files.delimited.stamps import StampReader
from shm_daemon.formats.files.record import CHUNK_SAMPLES
from shm_daemon.formats.files.sampling import Rows, TimesError

MAX_FOOTER_ROWS = 8  # A row cut off by a power failure, or a few lines of totals.
MAX_BATCH_CELLS = 2**19  # Bounds the memory that a very wide table takes.
MAX_UNTIMED_SHARE = 0.01  # A few rows with no time count as lost. More mean that the column is not what it seems.
MAX_TIME = 1e20  # Beyond any epoch in nanoseconds, and far from overflow when squared.

_Row = tuple[int, list[str]]


class Table:
    """Iterates once. Afterwards ``footer_line`` is where unreadable last lines began, ``filled`` tells which signals
    held any value, and ``origin`` is the Unix time that dates were counted from.
    """

    def __init__(self, layout: Layout, signals: Sequence[Column], clock: Sequence[Column]) -> None:
        self._layout, self._signals, self._clock = layout, signals, clock
        self._stamps = StampReader()
        self.footer_line: int | None = None
        self.filled = np.zeros(len(signals), dtype=bool)
        self.rows = self.untimed_rows = 0

    @property
    def origin(self) -> float | None:
        return self._stamps.origin

    def __iter__(self) -> Iterator[Rows]:
        size = max(1, min(CHUNK_SAMPLES, MAX_BATCH_CELLS // len(self._layout.columns)))
        batch: list[_Row] = []
        for row in self._split_lines():
            batch.append(row)
            if len(batch) == size + MAX_FOOTER_ROWS:
                yield self._convert(batch[:size])
                batch = batch[size:]
        yield self._convert(self._without_footer(batch))

    def _split_lines(self) -> Iterator[_Row]:
        layout = self._layout
        # Only in a lone column is an empty line an empty cell. Those at the end of the file are not.
        blank_is_lost = layout.separator is None and not layout.double_spaced
        blanks = 0
        for number, text in read_lines(layout.path, layout.encoding):
            if number < layout.first_line or text in layout.preamble or is_comment(text):
                continue
            if not text.strip(" ") or (self._clock and not text.strip(f' \t"{layout.separator or ""}')):
                blanks += blank_is_lost
                continue
            if blanks:
                yield from ((line, [""]) for line in range(number - blanks, number))
                blanks = 0
            yield number, split(text, layout.separator)

    def _without_footer(self, batch: list[_Row]) -> list[_Row]:
        end = len(batch)
        while end > max(1, len(batch) - MAX_FOOTER_ROWS) and not self._is_whole(batch[end - 1][1]):
            end -= 1
        if end < len(batch):
            self.footer_line = batch[end][0]
        return batch[:end]

    def _is_whole(self, cells: list[str]) -> bool:
        if any(column.index >= len(cells) and column.kind != "empty" for column in (*self._signals, *self._clock)):
            return False
        given = [column for column in self._signals if column.index < len(cells)]
        return all(kind_of(cells[column.index]) == column.kind for column in self._clock) and all(
            kind_of(cells[column.index]) in ("number", "empty") for column in given
        )

    def _convert(self, batch: list[_Row]) -> Rows:
        width = len(self._layout.columns)
        rows = [cells if len(cells) == width else self._fit(line, cells) for line, cells in batch]
        lines = np.array([line for line, _ in batch])
        values = np.empty((len(self._signals), len(rows)))
        for channel, column in enumerate(self._signals):
            try:
                values[channel] = to_numbers([row[column.index] for row in rows], column.mark)
            except CellError as error:
                raise InputError(
                    f"{self._layout.path}:{lines[error.index]}: in {column.label!r}, {error}; "
                    "mend or empty the cell, or leave the column out with --columns"
                ) from None
        self.filled |= ~np.isnan(values).all(axis=1)
        self.rows += len(rows)
        try:
            times = self._times(rows)
        except CellError as error:
            raise TimesError(int(lines[error.index]), str(error)) from None
        timed = ~np.isnan(times)
        self.untimed_rows += int(np.sum(~timed))
        if self.untimed_rows > MAX_FOOTER_ROWS + MAX_UNTIMED_SHARE * self.rows:
            raise TimesError(int(lines[timed.argmin()]), "this row and many after it have no time")
        return Rows(lines[timed], times[timed], values[:, timed])

    def _fit(self, line: int, cells: list[str]) -> list[str]:
        """Spreadsheets drop empty cells from the end of a row, and loggers add them."""
        columns = self._layout.columns
        used = max(column.index for column in (*self._signals, *self._clock))
        if self._layout.separator == WHITESPACE:
            # Spaces cannot show which cell is the missing one.
            fits = len(cells) > used and columns[-1].kind == "text"
        else:
            fits = not any(cell.strip() for cell in cells[len(columns) :]) or columns[-1].kind == "text"
        if not fits:
            raise InputError(
                f"{self._layout.path}:{line}: the row has {len(cells)} cells where the others have {len(columns)}; "
                "mend or remove it"
            )
        return cells + [""] * (len(columns) - len(cells))

    def _times(self, rows: list[list[str]]) -> Floats:
        if not self._clock:
            return np.zeros(len(rows))
        column = self._clock[-1]
        cells = [row[column.index] for row in rows]
        if column.kind == "number":
            times = to_numbers(cells, column.mark)
            if (absurd := np.abs(times) > MAX_TIME).any():
                raise CellError(int(absurd.argmax()), f"{times[absurd][0]:g} is not a time")
            return times
        if len(self._clock) > 1:
            cells = [f"{clean(row[self._clock[0].index])} {clean(cell)}" for row, cell in zip(rows, cells, strict=True)]
        times = np.empty(len(rows))
        for index, cell in enumerate(cells):
            try:
                times[index] = self._stamps.read(clean(cell))
            except ValueError as error:
                if kind_of(cell) != "empty":
                    raise CellError(index, str(error)) from None
                times[index] = np.nan
        return times
