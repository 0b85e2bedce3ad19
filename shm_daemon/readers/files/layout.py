"""Works out a text table's separator, header and kinds of column from its first lines."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, pairwise, zip_longest
from typing import TypeVar

import numpy as np

from shm_daemon.readers.files.labels import is_unit, with_unit
from shm_daemon.readers.files.record import HEAD_ROWS, Column, Kind
from shm_daemon.readers.files.text import (
    SEPARATORS,
    WHITESPACE,
    CellError,
    Line,
    StampReader,
    Text,
    clean,
    kind_of,
    split_cells,
    stamps_to_seconds,
    to_number,
    to_numbers,
)
from shm_daemon.util.arrays import Floats
from shm_daemon.util.errors import InputError

PROBE_LINES = 60  # Rows on which each separator is tried.
MAX_HEADER_ROWS = 4  # Names, then units and the like.
CONFIRMING_ROWS = 3  # With no header above it, a row of numbers starts the data only if this many more follow.
SEPARATOR_TIE = 0.02  # Separators that explain shares of the digits this close together are equally good.

_Item = TypeVar("_Item")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")


@dataclass(frozen=True)
class Layout:
    """How a text is laid out as a table."""

    text: Text
    separator: str | None  # None for a single column.
    first_line: int  # Of the data.
    preamble: frozenset[str]  # The lines above it, which are passed over wherever they come again.
    columns: tuple[Column, ...]
    double_spaced: bool = False  # Whether a blank line follows every row.


def detect_layout(text: Text) -> Layout:
    """The layout of a table of which nothing is known. Raises InputError where it is unclear."""
    path = text.name
    head = list(islice(text.lines(), HEAD_ROWS))
    filled = [(number, line) for number, line in head if line.strip()]

    # The later half of the lines with digits is surely data. It shows the separator and the kinds of column.
    numeric = [(number, line) for number, line in filled if re.search(r"\d", line) and not is_comment(line)]
    probe = _thinned(numeric[len(numeric) // 2 :])
    separator = _separator(path, probe, filled)
    probed = [split_cells(line, separator) for _, line in probe]
    kinds = [_common_kind(cells) for cells in zip_longest(*probed, fillvalue="")]
    if "number" not in kinds:
        where = f" in the first {HEAD_ROWS:,} lines" if len(head) == HEAD_ROWS else ""
        raise InputError(f"{path}: found no rows of numbers{where}")

    # The data start where the rows begin to have those kinds, and the header is above.
    rows = [split_cells(line, separator) for _, line in filled]
    start = _first_data_row(path, rows, kinds)
    first_line = filled[start][0]
    above = [line for _, line in filled[:start]]
    labels = _labels(above, separator, kinds)
    if separator == "," and not labels and start:
        _refuse_decimal_commas(path, first_line, rows[start - 1], probed)

    data = [row for row, (_, line) in zip(rows[start:], filled[start:], strict=True) if not is_comment(line)]
    usual_width = Counter(map(len, probed)).most_common(1)[0][0]
    text_width = max((index + 1 for index, kind in enumerate(kinds) if kind == "text"), default=0)
    return Layout(
        text=text,
        separator=separator,
        first_line=first_line,
        preamble=frozenset(above),
        columns=_columns(path, first_line, data, labels, width=max(usual_width, len(labels), text_width)),
        double_spaced=all(later - earlier > 1 for (earlier, _), (later, _) in pairwise(filled[start:])),
    )


def known_layout(text: Text, separator: str, first_line: int, labels: Sequence[str]) -> Layout:
    """The layout of a format whose header says where the data start and what they are called."""
    head = list(islice(text.lines(), first_line + HEAD_ROWS))
    preamble = frozenset(line for number, line in head if number < first_line and line.strip())
    rows = [split_cells(line, separator) for number, line in head if number >= first_line and line.strip()]
    if not rows:
        raise InputError(f"{text.name}: the file has a header but no rows of data")
    columns = _columns(text.name, first_line, rows, labels, width=len(labels))
    return Layout(text=text, separator=separator, first_line=first_line, preamble=preamble, columns=columns)


def is_comment(line: str) -> bool:
    return line.startswith(("#", "%", "//")) and not _SPREADSHEET_ERROR.match(line)


def _thinned(items: Sequence[_Item]) -> Sequence[_Item]:
    """About ``PROBE_LINES`` of the items, evenly spread."""
    return items[:: max(1, len(items) // PROBE_LINES)]


def _separator(path: str, probe: Sequence[Line], filled: Sequence[Line]) -> str | None:
    """The separator that leaves the least text in the cells. Ties go to the one least likely inside a value."""

    def share_read(separator: str | None) -> float:
        """The share of the digits that end up in numbers, dates and times, or −1 if the separator cannot be it."""
        rows = [split_cells(text, separator) for _, text in probe]
        if separator and sum(len(row) > 1 for row in rows) * 2 < len(rows):
            return -1.0
        cells = [(len(re.findall(r"\d", cell)), kind_of(cell)) for row in rows for cell in row]
        if not any(kind == "number" for _, kind in cells):
            return -1.0
        return sum(digits for digits, kind in cells if kind != "text") / max(1, sum(digits for digits, _ in cells))

    shares = {separator: share_read(separator) for separator in (*SEPARATORS, None)}
    best = next(separator for separator, share in shares.items() if share >= max(shares.values()) - SEPARATOR_TIE)
    if best == "," and shares[None] >= shares[best] - SEPARATOR_TIE:
        return _comma_or_decimal(path, probe, filled)
    return best


def _comma_or_decimal(path: str, probe: Sequence[Line], filled: Sequence[Line]) -> str | None:
    """Whether rows such as ``12,34`` are two whole numbers (a comma), or one with a decimal comma (None)."""
    if any(re.search(r"-0,|,0\d|,\d+[eE]", text) for _, text in probe) and not any("." in text for _, text in probe):
        return None
    header = [
        text for _, text in filled[: len(filled) // 2] if kind_of(text) == "text" and not re.match(r"[-\d]", text)
    ]
    if header:
        return "," if "," in header[-1] else None
    if any(text.count(",") > 1 or "." in text for _, text in probe):
        return ","
    raise InputError(
        f"{path}:{probe[0][0]}: {probe[0][1][:40]!r} may be one number with a decimal comma or two whole numbers; "
        "add a header row that names the columns"
    )


def _common_kind(cells: Sequence[str]) -> Kind:
    given = [cell for cell in cells if cell]
    kinds = Counter(kind_of(cell) for cell in _thinned(given))
    del kinds["empty"]
    return kinds.most_common(1)[0][0] if kinds else "empty"


def _first_data_row(path: str, rows: Sequence[list[str]], kinds: Sequence[Kind]) -> int:
    """The index of the row where the data start, given the ``kinds`` that their columns have."""

    def kind_pairs(row: list[str]) -> list[tuple[Kind, Kind]]:
        """For each column of numbers, dates or times: its kind, and that of the row's cell."""
        pairs = zip(kinds, map(kind_of, row + [""] * len(kinds)), strict=False)
        return [(expected, kind) for expected, kind in pairs if expected not in ("text", "empty")]

    def is_header(row: list[str]) -> bool:
        return all(kind == "text" for _, kind in kind_pairs(row))

    def is_data(row: list[str]) -> bool:
        pairs = kind_pairs(row)
        fits = all(kind in (expected, "empty") for expected, kind in pairs)
        return fits and any(kind != "empty" for _, kind in pairs)

    def is_broken_data(row: list[str]) -> bool:
        """Labels may be numbers too, as in time,101,102, but only whole ones."""
        matched = [cell for cell, kind in zip(row, kinds, strict=False) if kind_of(cell) == kind != "text"]
        return any(re.search(r"\d[.,:]\d", cell) for cell in matched)

    for index, row in enumerate(rows):
        if is_data(row):
            under_header = index > 0 and is_header(rows[index - 1])
            complete = len(row) >= len(kind_pairs(row))
            if complete and (under_header or all(map(is_data, rows[index + 1 : index + 1 + CONFIRMING_ROWS]))):
                # A broken first row is data too, to be reported, rather than a header to be passed over.
                if index > 1 and is_header(rows[index - 2]) and is_broken_data(rows[index - 1]):
                    return index - 1
                while index and all(kind_of(cell) == "empty" for cell in rows[index - 1]) and any(rows[index - 1]):
                    index -= 1  # The record opens with lost samples.
                return index
    raise InputError(f"{path}: found no run of rows with the same columns in the first {HEAD_ROWS:,} lines")


def _labels(above: Sequence[str], separator: str | None, kinds: Sequence[Kind]) -> list[str]:
    """The columns' names, each with its unit, from the rows above the data. Empty where they are only a title."""
    needed = max(index + 1 for index, kind in enumerate(kinds) if kind == "number")
    candidates: list[list[str]] = []
    for text in reversed([text for text in above if re.search(r"\w", text)][-MAX_HEADER_ROWS:]):
        text = text.lstrip("#%/") if is_comment(text) else text
        cells = [" ".join(cell.split()) for cell in split_cells(text, separator)]
        if separator == WHITESPACE:
            cells = _spaced_labels(text, cells, kinds)
        if len(cells) < needed or (needed > 1 and not any(cells[1:])):
            if is_comment(above[-1]) and not candidates:
                continue
            break
        candidates.append(cells)
        if 2 * sum(map(is_unit, cells)) <= sum(map(bool, cells)):
            break  # These are the names. Above a row that is mostly units, the search goes on.
    if not candidates:
        return []
    names = candidates[-1]
    units = candidates[-2] if len(candidates) > 1 else []
    units = [unit.strip("[]()") for unit in units[: len(names)]]
    return [with_unit(name, unit) for name, unit in zip_longest(names, units, fillvalue="")]


def _spaced_labels(text: str, words: list[str], kinds: Sequence[Kind]) -> list[str]:
    """Labels that are separated by spaces and may hold some too. Empty if they cannot be matched to the columns."""
    for cells in (words, re.split(r"\s{2,}|\t", text.strip()), re.split(r"\s+(?![\[(])", text.strip())):
        if len(cells) == len(kinds):
            return cells
        if len(cells) == len(kinds) - 1 and tuple(kinds[:2]) == ("date", "stamp"):
            return [cells[0], *cells]
    return []


def _columns(path: str, line: int, rows: Sequence[list[str]], labels: Sequence[str], width: int) -> tuple[Column, ...]:
    """Describe ``width`` columns from the first ``rows`` of data, which start at ``line``."""
    usual_mark = _decimal_mark([cell for row in _thinned(rows) for cell in row]) or "."
    columns = []
    for index in range(width):
        sample = [row[index] if index < len(row) else "" for row in rows]
        label = labels[index] if index < len(labels) else ""
        kind = _common_kind(sample)
        mark = _decimal_mark(sample) or usual_mark
        column = Column(
            index=index,
            label=label or f"column {index + 1}",
            named=bool(label),
            kind=kind,
            head=_head_values(sample, kind, mark),
            example=sample[0],
            decimal_mark=mark,
        )
        _refuse_thousands(path, line, column, sample)
        columns.append(column)
    return tuple(columns)


def _head_values(sample: Sequence[str], kind: Kind, mark: str) -> Floats:
    """A column's first cells as numbers. What cannot be read is NaN here, and is reported when the rows are."""
    if kind not in ("number", "stamp"):
        codes = {text: float(code) for code, text in enumerate(dict.fromkeys(sample)) if text.strip()}
        return np.array([codes.get(text, np.nan) for text in sample])
    try:
        return to_numbers(sample, mark) if kind == "number" else stamps_to_seconds(sample, StampReader())
    except CellError as error:
        if kind == "number":
            return np.array([to_number(cell, mark) for cell in sample], dtype=float)
        rest = np.full(len(sample) - error.index, np.nan)
        return np.concatenate([stamps_to_seconds(sample[: error.index], StampReader()), rest])


def _decimal_mark(cells: Sequence[str]) -> str | None:
    """The decimal mark that most of the cells need, where they show one."""
    marked = _thinned([cell for cell in cells if "." in cell or "," in cell])
    points, commas = (sum(to_number(cell, mark) is not None for cell in marked) for mark in ".,")
    if points == commas:  # As in 1,234, which is taken at face value.
        points, commas = (sum(mark in cell and kind_of(cell) == "number" for cell in marked) for mark in ".,")
    if points == commas:
        return None
    return "." if points > commas else ","


def _refuse_decimal_commas(path: str, line: int, header: list[str], rows: Sequence[list[str]]) -> None:
    if len(header) > 1 and not any("." in cell for row in rows for cell in row):
        raise InputError(
            f"{path}:{line}: the rows have more cells than the {len(header)} of the header, as if commas were both "
            "separator and decimal mark; export the file with semicolons or with decimal points"
        )


def _refuse_thousands(path: str, line: int, column: Column, sample: Sequence[str]) -> None:
    """Refuse whole numbers such as 987 and 1,012, which would be misread as 987 and 1.012."""
    marked = [clean(cell) for cell in sample if column.decimal_mark in cell]
    grouped = (
        column.kind == "number" and marked and all(re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", cell) for cell in marked)
    )
    if grouped and any(re.fullmatch(r"-?[1-9]\d\d", clean(cell)) for cell in sample):
        raise InputError(
            f"{path}:{line}: in {column.label!r}, the {column.decimal_mark!r} of {marked[0]!r} "
            "may mark thousands or decimals; export the file without thousands separators"
        )
