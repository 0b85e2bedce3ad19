"""Files that hold several tables of text, of which one is the record."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from shm_daemon.readers.files import delimited, labels
from shm_daemon.readers.files.assembly import assemble
from shm_daemon.readers.files.delimited.layout import Layout, detect_layout
from shm_daemon.readers.files.delimited.lines import Text
from shm_daemon.readers.files.record import Record
from shm_daemon.readers.files.series import MIN_SAMPLES
from shm_daemon.readers.files.source import HEAD_ROWS
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import listing

MAX_TABLES = 64  # Each must be looked at, which takes a quarter of a second.


def read_one(
    path: Path, format_name: str, tables: Mapping[str, Text], rate_hz: float | None, columns: Sequence[str] | None
) -> Record:
    """``columns`` may name the table, as ``TABLE/`` for all its signals or ``TABLE/A``, ``B`` for some."""
    named = next((name for name in tables if columns and columns[0].strip().startswith(f"{name}/")), None)
    notes = []
    if named is not None and columns:
        columns = [rest for column in columns if (rest := column.strip().removeprefix(f"{named}/"))] or None
        layout = detect_layout(tables[named])
    else:
        layouts = _layouts(path, tables)
        named = _choose(path, layouts)
        layout = layouts[named]
        if others := [name for name in tables if name != named]:
            notes.append(f"other tables, which were not read: {listing(others)}")
    source = delimited.source_of(layout, f"{format_name}, {named!r}")
    return assemble(replace(source, notes=notes), rate_hz, columns)


def _layouts(path: Path, tables: Mapping[str, Text]) -> dict[str, Layout]:
    """The tables that are long enough to be records. One that cannot be read may be the record, so it is an error."""
    if len(tables) > MAX_TABLES:
        raise InputError(f"{path}: holds {len(tables):,} tables; name one, as in --columns '{next(iter(tables))}/'")
    long = {name: text for name, text in tables.items() if _is_long(text)}
    if not (long or tables):
        raise InputError(f"{path}: holds no table")
    return {name: detect_layout(text) for name, text in (long or dict([next(iter(tables.items()))])).items()}


def _is_long(text: Text) -> bool:
    count = 0
    for number, line in text.lines():
        count += sum(map(str.isdigit, line)) > sum(map(str.isalpha, line))
        if count == MIN_SAMPLES or number > HEAD_ROWS:
            break
    return count == MIN_SAMPLES


def _choose(path: Path, layouts: Mapping[str, Layout]) -> str:
    accelerations = [
        name for name, layout in layouts.items() if any(labels.acceleration_unit(c.label) for c in layout.columns)
    ]
    names = accelerations or list(layouts)
    if len(names) > 1:
        raise InputError(f"{path}: {listing(names)} each hold a record; pick one, as in --columns '{names[0]}/'")
    return names[0]
