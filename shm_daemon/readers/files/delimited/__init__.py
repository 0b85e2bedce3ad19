"""Delimited text: CSV and its relatives, as loggers and spreadsheets write them."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from shm_daemon.readers.files.assembly import assemble
from shm_daemon.readers.files.delimited.cells import SEPARATORS
from shm_daemon.readers.files.delimited.layout import Layout, detect_layout
from shm_daemon.readers.files.delimited.lines import Text
from shm_daemon.readers.files.delimited.table import Table
from shm_daemon.readers.files.record import Record
from shm_daemon.readers.files.source import Source
from shm_daemon.util.text import detect_unicode


def recognises(head: bytes) -> bool:
    return detect_unicode(head) is not None or b"\0" not in head.rstrip(b"\0")


def read(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    return assemble(source_of(detect_layout(Text.of_file(path))), rate_hz, columns)


def source_of(layout: Layout, format_name: str | None = None) -> Source:
    return Source(layout.text.name, format_name or _describe(layout), layout.columns, partial(Table, layout))


def _describe(layout: Layout) -> str:
    parts = [f"{layout.text.encoding.removesuffix('-sig').upper()} text"]
    if layout.separator:
        parts.append(f"separated by {SEPARATORS[layout.separator]}")
    if any(column.mark == "," and column.kind == "number" for column in layout.columns):
        parts.append("decimal commas")
    return ", ".join(parts)
