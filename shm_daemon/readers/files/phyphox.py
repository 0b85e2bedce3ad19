"""A ZIP archive of text tables, as the phone app phyphox exports: one for each sensor, and a folder ``meta``."""

import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO

from shm_daemon.readers.files.delimited.lines import Lines, Text
from shm_daemon.readers.files.record import Record
from shm_daemon.readers.files.tables import read_one
from shm_daemon.readers.guards import read_through, reading, refuse_larger, unpacked_size, zip_members

MAX_UNPACKED_BYTES = 2**32  # A day of a phone's three axes at 500 Hz.


def recognises(members: Sequence[str]) -> bool:
    return any(map(_is_table, members))


def read(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    refuse_larger(path, unpacked_size(path), MAX_UNPACKED_BYTES, "unpacked, the archive", "unpack it")
    members = zip_members(path)
    tables = {member.rpartition(".")[0]: _text(path, member) for member in members if _is_table(member)}
    return read_one(path, "phyphox export" if "meta/device.csv" in members else "ZIP archive", tables, rate_hz, columns)


def _is_table(member: str) -> bool:
    name = PurePosixPath(member)
    return name.suffix.lower() in (".csv", ".tsv", ".txt") and not {"meta", "__MACOSX"} & set(name.parts)


def _text(path: Path, member: str) -> Text:
    def open_member() -> IO[bytes]:
        with zipfile.ZipFile(path) as archive:
            return archive.open(member)  # The member keeps the file open until it is closed itself.

    def blocks() -> Iterator[Lines]:
        return read_through(path, "ZIP archive", text.blocks())

    with reading(path, "ZIP archive"):
        text = Text.of_bytes(f"{path} ({member})", open_member)
    return replace(text, blocks=blocks)
