"""Files that hold several tables, of which one is the record: Excel workbooks, and ZIP archives of text.

Each table is presented as a ``Text``. ``_read_one`` chooses among them, and leaves the rest to ``delimited``.
"""

import datetime
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from shm_daemon.readers.files import labels
from shm_daemon.readers.files.assembly import assemble
from shm_daemon.readers.files.delimited import text_source
from shm_daemon.readers.files.layout import Layout, detect_layout
from shm_daemon.readers.files.record import HEAD_ROWS, FileFormat, Record
from shm_daemon.readers.files.series import MIN_SAMPLES
from shm_daemon.readers.files.text import Line, LineBlock, Text, in_blocks
from shm_daemon.readers.guards import (
    is_workbook,
    open_sheets,
    read_through,
    reading,
    refuse_larger,
    unpacked_size,
    zip_members,
)
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import listing

MAX_WORKBOOK_BYTES = 2**28  # Unpacked: a full sheet of a million rows and about five columns.
MAX_ARCHIVE_BYTES = 2**32  # Unpacked: a day of a phone's three axes at 500 Hz.
MAX_TABLES = 64  # Each must be looked at, which takes a quarter of a second.

# Excel


def _read_xlsx(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    with open_sheets(path, MAX_WORKBOOK_BYTES) as sheets:
        tables = {title: _sheet_text(f"{path} ({title})", rows) for title, rows in sheets}
    return _read_one(path, "Excel workbook", tables, rate_hz, columns)


def _sheet_text(name: str, rows: Iterable[Sequence[Any]]) -> Text:
    """A sheet as tab-separated text. Parsing a workbook is slow, so it is done once and kept compressed."""
    packed = [
        (numbers[0], zlib.compress("\n".join(lines).encode(), 1)) for numbers, lines in in_blocks(_sheet_lines(rows))
    ]

    def blocks() -> Iterator[LineBlock]:
        for first, content in packed:
            lines = zlib.decompress(content).decode().split("\n")
            yield range(first, first + len(lines)), lines

    return Text(name, "utf-8", blocks)


def _sheet_lines(rows: Iterable[Sequence[Any]]) -> Iterator[Line]:
    """Every row up to the last with a value. A sheet leaves out the empty cells at a row's end, which are put back."""
    width = done = 0
    for number, row in enumerate(rows, start=1):
        line = "\t".join([_cell_text(cell.value) for cell in row]).rstrip("\t")
        if line:
            yield from ((empty, "\t" * width) for empty in range(done + 1, number))
            width = max(width, line.count("\t"))
            done = number
            yield number, line + "\t" * (width - line.count("\t"))


def _cell_text(value: object) -> str:
    if isinstance(value, float | int):
        return repr(+value)  # TRUE is 1.
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    return "" if value is None else " ".join(str(value).replace('"', "").split())


# ZIP


def _holds_tables(members: Sequence[str]) -> bool:
    return any(map(_is_table, members))


def _read_zip(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    """Read an archive such as the phone app phyphox exports: a table for each sensor, and a folder ``meta``."""
    refuse_larger(path, unpacked_size(path), MAX_ARCHIVE_BYTES, "unpacked, the archive", "unpack it")
    members = zip_members(path)
    stems = {member: member.rpartition(".")[0] for member in members if _is_table(member)}
    uses = Counter(stems.values())
    # A table goes by its name without the suffix, unless another has the same.
    tables = {stem if uses[stem] == 1 else member: _member_text(path, member) for member, stem in stems.items()}
    format_name = "phyphox export" if "meta/device.csv" in members else "ZIP archive"
    return _read_one(path, format_name, tables, rate_hz, columns)


def _is_table(member: str) -> bool:
    name = PurePosixPath(member)
    return name.suffix.lower() in (".csv", ".tsv", ".txt") and not {"meta", "__MACOSX"} & set(name.parts)


def _member_text(path: Path, member: str) -> Text:
    def open_member() -> IO[bytes]:
        with zipfile.ZipFile(path) as archive:
            return archive.open(member)  # The member keeps the file open until it is closed itself.

    def blocks() -> Iterator[LineBlock]:
        return read_through(path, "ZIP archive", text.blocks())

    with reading(path, "ZIP archive"):
        text = Text.of_bytes(f"{path} ({member})", open_member)
    return replace(text, blocks=blocks)


# The choice of table


def _read_one(
    path: Path, format_name: str, tables: Mapping[str, Text], rate_hz: float | None, columns: Sequence[str] | None
) -> Record:
    """Read the table that is the record.

    ``columns`` may name the table, as ``TABLE/`` for all its signals or ``TABLE/A``, ``B`` for some.
    """
    named = next((name for name in tables if columns and columns[0].strip().startswith(f"{name}/")), None)
    notes = []
    if named is not None and columns:
        within_table = [column.strip().removeprefix(f"{named}/") for column in columns]
        columns = [column for column in within_table if column] or None
        layout = detect_layout(tables[named])
    else:
        layouts = _layouts(path, tables)
        named = _choose(path, layouts)
        layout = layouts[named]
        if others := [name for name in tables if name != named]:
            notes.append(f"other tables, which were not read: {listing(others)}")
    source = text_source(layout, f"{format_name}, {named!r}")
    return assemble(replace(source, notes=notes), rate_hz, columns)


def _layouts(path: Path, tables: Mapping[str, Text]) -> dict[str, Layout]:
    """The layouts of the tables that are long enough to be records, or failing those of the first.

    A table that cannot be read may be the record, so it is an error.
    """
    if not tables:
        raise InputError(f"{path}: holds no table")
    first = next(iter(tables))
    if len(tables) > MAX_TABLES:
        raise InputError(f"{path}: holds {len(tables):,} tables; name one, as in --columns '{first}/'")
    long = [name for name, text in tables.items() if _is_long(text)]
    return {name: detect_layout(tables[name]) for name in long or [first]}


def _is_long(text: Text) -> bool:
    """Whether enough of the first lines are mostly digits."""
    count = 0
    for number, line in text.lines():
        if sum(map(str.isdigit, line)) > sum(map(str.isalpha, line)):
            count += 1
        if count == MIN_SAMPLES or number > HEAD_ROWS:
            break
    return count == MIN_SAMPLES


def _choose(path: Path, layouts: Mapping[str, Layout]) -> str:
    """The only table with a unit of acceleration, or else the only table."""
    accelerations = [
        name for name, layout in layouts.items() if any(labels.has_acceleration_unit(c.label) for c in layout.columns)
    ]
    names = accelerations or list(layouts)
    if len(names) > 1:
        raise InputError(f"{path}: {listing(names)} each hold a record; pick one, as in --columns '{names[0]}/'")
    return names[0]


XLSX = FileFormat(_read_xlsx, by_zip_members=is_workbook)
ZIPPED_TABLES = FileFormat(_read_zip, by_zip_members=_holds_tables)
