"""Campbell Scientific's TOA5: a line about the logger, then the fields' names, units and processing, then the rows."""

from collections.abc import Sequence
from itertools import islice, zip_longest
from pathlib import Path

from shm_daemon.readers.files import delimited
from shm_daemon.readers.files.assembly import assemble
from shm_daemon.readers.files.delimited.cells import kind_of, separator_after, split
from shm_daemon.readers.files.delimited.layout import known_layout
from shm_daemon.readers.files.delimited.lines import Text
from shm_daemon.readers.files.labels import with_unit
from shm_daemon.readers.files.record import Record
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import first_text

_SIGNATURE = "TOA5"
_HEADER_LINES = 4


def recognises(head: bytes) -> bool:
    return first_text(head).startswith(_SIGNATURE)


def read(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    text = Text.of_file(path)
    header = list(islice((line for line in text.lines() if line[1].strip()), _HEADER_LINES))
    if len(header) < _HEADER_LINES:
        raise InputError(f"{path}: the TOA5 header is cut short: it has {len(header)} of its {_HEADER_LINES} lines")
    separator = separator_after("", header[1][1])
    _, names, units, processing = ([cell.strip() for cell in split(line, separator)] for _, line in header)
    if any(kind_of(cell) == "stamp" for cell in (*names, *units, *processing)):
        return delimited.read(path, rate_hz, columns)  # Someone has removed lines of the header.
    while names and not names[-1]:
        names.pop()
    labels = [
        with_unit(name, "" if unit in ("TS", "RN") else unit)
        for name, unit in zip_longest(names, units[: len(names)], fillvalue="")
    ]
    layout = known_layout(text, separator, header[-1][0] + 1, labels)
    return assemble(delimited.source_of(layout, "Campbell TOA5"), rate_hz, columns)
