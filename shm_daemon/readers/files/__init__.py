"""Recorded files. ``open_record`` turns one into a ``Record``: channels of samples on a uniform grid.

1. ``FORMATS``, below, picks the reader by the file's content, whatever its name. The readers are in ``delimited``
   (CSV), ``text_loggers`` (TOA5, SensorConnect, LVM), ``waveforms`` (WAV, TDMS, UFF), ``arrays`` (NPY, NPZ, MAT) and
   ``containers`` (xlsx, ZIP).
2. The reader describes the file as columns, in the types of ``record``. For text, ``text`` reads lines and cells and
   ``layout`` finds the header. For arrays, ``series`` sets them side by side.
3. ``assembly`` makes the record from the columns, in the steps that follow.
4. ``roles`` tells signals from times and counters, with what ``labels`` reads in their names.
5. ``sampling`` measures the period and finds lost rows, with ``grid_times`` or ``coarse_times``, and later puts each
   row in its place.
6. ``clock`` settles the unit of the times, and with it the sample rate and the start.
"""

import math
from collections.abc import Sequence
from pathlib import Path

from shm_daemon.readers import guards
from shm_daemon.readers.files import arrays, containers, delimited, text_loggers, waveforms
from shm_daemon.readers.files.record import FileFormat, Record
from shm_daemon.util.errors import InputError

__all__ = ["Record", "open_record"]

# The first format that recognises a file reads it. Plain text has no signature, so it comes last.
FORMATS = (
    waveforms.WAV,
    arrays.NPY,
    arrays.MAT,
    waveforms.TDMS,
    waveforms.UFF,
    containers.XLSX,
    arrays.NPZ,
    containers.ZIPPED_TABLES,
    text_loggers.LVM,
    text_loggers.TOA5,
    text_loggers.SENSORCONNECT,
    delimited.DELIMITED,
)
# Formats that are not read, by their first bytes. These are checked before FORMATS.
_REFUSED = {
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd"): "is compressed; unpack it",
    (b"\xd0\xcf\x11\xe0",): "is an old or password-protected Excel workbook; save it as plain xlsx or as CSV",
    (b"\x89HDF",): "is HDF5, which is not read; export it as CSV or NPY",
    (b'"TOB1"', b'"TOB2"', b'"TOB3"'): "is a Campbell binary table; convert it to TOA5",
    (b"TDSh",): "is the index of a TDMS file; give the .tdms file itself",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "is a Python pickle, which is never loaded; save it as NPY",
}
_HEAD_BYTES = 4096  # More than any format needs to show itself.


def open_record(path: str | Path, rate_hz: float | None = None, columns: Sequence[str] | None = None) -> Record:
    """Check a file from end to end and return its record, or raise InputError with the place and the cause.

    ``rate_hz`` is the sample rate of a file that does not tell it. ``columns`` picks channels by name, or by number
    from 1; by default every signal is read.
    """
    path = Path(path)
    if rate_hz is not None and not (math.isfinite(rate_hz) and rate_hz > 0):
        raise InputError(f"--rate must be a positive number of samples per second, not {rate_hz}")
    try:
        return _format_of(path).read(path, rate_hz, columns)
    except OSError as error:
        raise InputError(f"{path}: cannot read the file: {error.strerror}") from None


def _format_of(path: Path) -> FileFormat:
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is a folder or a pipe; give a file")
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head:
        raise InputError(f"{path}: the file is empty")
    for signatures, cause in _REFUSED.items():
        if head.startswith(signatures):
            raise InputError(f"{path}: {cause}")
    if guards.is_zip(head):
        members = guards.zip_members(path)
        matches = (each for each in FORMATS if each.by_zip_members and each.by_zip_members(members))
    else:
        matches = (each for each in FORMATS if each.by_head and each.by_head(head))
    if found := next(matches, None):
        return found
    raise InputError(f"{path}: is a binary file in a format that is not read; unpack it, or export it as CSV or WAV")
