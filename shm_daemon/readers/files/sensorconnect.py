"""MicroStrain SensorConnect's CSV: sections that describe the channels, then ``DATA_START`` and one table.

Channels of different rates share the rows, and each leaves empty those in which it has no sample.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from shm_daemon.readers.files.assembly import assemble
from shm_daemon.readers.files.delimited.cells import separator_after, split
from shm_daemon.readers.files.delimited.layout import known_layout
from shm_daemon.readers.files.delimited.lines import Text
from shm_daemon.readers.files.delimited.table import Table
from shm_daemon.readers.files.labels import with_unit
from shm_daemon.readers.files.record import Record
from shm_daemon.readers.files.sampling import Rows
from shm_daemon.readers.files.source import HEAD_ROWS, Source
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import first_text


class _SharedRows(Table):
    """Passes over the rows of other channels."""

    def __iter__(self) -> Iterator[Rows]:
        for rows in super().__iter__():
            own = ~np.isnan(rows.values).all(axis=0)
            yield Rows(rows.lines[own], rows.times[own], rows.values[:, own])


def recognises(head: bytes) -> bool:
    return first_text(head).startswith("FILE_INFO")


def read(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    text = Text.of_file(path)
    head = [line for line in islice(text.lines(), HEAD_ROWS) if re.search(r"\w", line[1])]
    start = next((at for at, (_, line) in enumerate(head[:-1]) if line.lstrip('" ').startswith("DATA_START")), None)
    if start is None:
        raise InputError(f"{path}: the SensorConnect file has no table after a line DATA_START")
    number, header = head[start + 1]
    separator = separator_after("", header)
    names = [name.strip() for name in split(header, separator)]
    channels = _channels([[cell.strip() for cell in split(line, separator)] for _, line in head[:start]])
    described = [channels.get(name, {}) for name in names]
    labels = [with_unit(name, keys.get("UnitSymbol", "")) for name, keys in zip(names, described, strict=True)]
    layout = known_layout(text, separator, number + 1, labels)
    rates = [_rate_hz(keys.get("SampleRate", "")) for keys in described]
    mixed = len(set(rates) - {None}) > 1
    stated = [
        replace(column, rate_hz=rate, timing=f"{rate:g} Hz" if rate and mixed else "")
        for column, rate in zip(layout.columns, rates, strict=True)
    ]
    return assemble(Source(text.name, "SensorConnect CSV", stated, partial(_SharedRows, layout)), rate_hz, columns)


def _channels(rows: Sequence[list[str]]) -> dict[str, dict[str, str]]:
    """The table under CHANNEL_INFO, by channel and field."""
    for at, fields in enumerate(rows):
        if fields[0] == "Channel":
            return {row[0]: dict(zip(fields, row, strict=False)) for row in rows[at + 1 :]}
    return {}


def _rate_hz(text: str) -> float | None:
    match = re.fullmatch(r"(\d+(?:[.,]\d+)?) ?(k?)Hz", text, re.IGNORECASE)
    return float(match[1].replace(",", ".")) * (1000 if match[2] else 1) if match else None
