"""The Universal File Format's data set 58, in text or binary, through pyuff. Each set is one channel."""

import math
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from shm_daemon.readers.files import labels, series
from shm_daemon.readers.files.assembly import assemble
from shm_daemon.readers.files.record import Record
from shm_daemon.readers.files.series import Series
from shm_daemon.readers.guards import reading, refuse_larger
from shm_daemon.util.errors import InputError, require
from shm_daemon.util.text import SAMPLE_BYTES, first_text, guess_encoding

MAX_BYTES = 2**27  # pyuff loads a file whole, and takes about ten times its size while it does.

# A set opens with -1 in the sixth column, and has its number on the next line. A lone column of numbers goes on.
_OPENING = re.compile(r"-1 *[\r\n]+[ \d]{4}\d\d(b[^\r\n]*| *)[\r\n]+(?![ \d-]{6}[\r\n])(?![\r\n])")
_BINARY_SET = re.compile(rb"[\r\n] {4}58[bB]")
_DELIMITER = re.compile(rb"^ {4}-1 *$", re.MULTILINE)
_FUNCTION_SET = 58
_GENERAL, _TIME_RESPONSE = 0, 1  # Types of function.
_REAL = (2, 4)  # Types of ordinate: single and double precision.
_UNKNOWN, _TIME = 0, 17  # Types of abscissa.


def recognises(head: bytes) -> bool:
    return bool(_OPENING.match(first_text(head)))


def read(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    refuse_larger(path, path.stat().st_size, MAX_BYTES, "the UFF file", "export the channels of one cable alone")
    pyuff = require("pyuff", f"{path}: reading UFF")
    notes = []
    with tempfile.TemporaryDirectory() as folder, reading(path, "UFF file"):
        content = _plain(path.read_bytes())
        if not re.search(rb" {4}-1[\s\0\x1a]*$", content[-4096:]):
            notes.append("the file ends inside a data set, which was left out")
        (copy := Path(folder) / "plain.uff").write_bytes(content)
        del content
        file = pyuff.UFF(str(copy))
        types = list(file.get_set_types())
        sets = [file.read_sets(at) for at, kind in enumerate(types) if kind == _FUNCTION_SET]
    histories = [each for each in sets if _is_history(each)]
    if not histories:
        held = "its functions are spectra or the like" if sets else "it has no whole data set 58"
        raise InputError(f"{path}: the UFF file holds no time history: {held}")
    if len(histories) < len(sets):
        notes.append(f"functions left out because they are not time histories: {len(sets) - len(histories)}")
    if any(len(each["data"]) < each["num_pts"] for each in histories):
        notes.append("a data set ends sooner than its header says; what is there was read")
    found = [one for number, each in enumerate(histories, start=1) for one in _series(number, each)]
    return assemble(series.source_of(path, "UFF 58", found, notes), rate_hz, columns)


def _plain(content: bytes) -> bytes:
    """The file as pyuff needs it: whatever an editor did to the encoding and the line ends of text is undone."""
    if _BINARY_SET.search(content):
        return content
    text = content.decode(guess_encoding(content[:SAMPLE_BYTES]), errors="replace")
    return _DELIMITER.sub(b"    -1", re.sub(r"\r*\n|\r", "\n", text).encode()) + b"\n"


def _is_history(function: Mapping[str, Any]) -> bool:
    kind, abscissa = function["func_type"], function["abscissa_spec_data_type"]
    in_time = abscissa in (_UNKNOWN, _TIME) if kind == _TIME_RESPONSE else (kind, abscissa) == (_GENERAL, _TIME)
    return in_time and function["ord_data_type"] in _REAL


def _series(number: int, function: Mapping[str, Any]) -> Iterator[Series]:
    def text(key: str) -> str:
        value = str(function.get(key, "")).strip()
        return "" if value.upper() == "NONE" else value

    # Writers pad the last line or block.
    values, times = (function[key][: function["num_pts"]] for key in ("data", "x"))
    label = labels.with_unit(text("id1") or text("rsp_ent_name") or f"set {number}", text("ordinate_axis_units_lab"))
    x_unit = text("abscissa_axis_units_lab")
    step = function["abscissa_inc"] * (labels.to_seconds(x_unit) or 1.0)
    rate_hz = 1 / step if function["abscissa_spacing"] and 0 < step < math.inf else None
    timing = f"{len(values):,} samples" + (f" at {rate_hz:g} Hz" if rate_hz else "")
    if not function["abscissa_spacing"]:
        yield Series(labels.with_unit(f"time {number}", x_unit or "s"), len(times), lambda: [times], timing)
    yield Series(label, len(values), lambda: [values], timing, rate_hz)
