"""Recorded files. ``open_record`` picks the reader by a file's content, whatever its name."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

from shm_daemon.readers import guards
from shm_daemon.readers.files import delimited, lvm, mat, npy, npz, phyphox, sensorconnect, tdms, toa5, uff, wav, xlsx
from shm_daemon.readers.files.record import Record
from shm_daemon.util.errors import InputError

__all__ = ["Record", "open_record"]

Reader = Callable[[Path, float | None, Sequence[str] | None], Record]

# The first reader that recognises the file gets it. Text has no signature, so it comes last.
_READERS: tuple[tuple[Callable[[bytes], bool], Reader], ...] = (
    (wav.recognises, wav.read),
    (npy.recognises, npy.read),
    (mat.recognises, mat.read),
    (tdms.recognises, tdms.read),
    (uff.recognises, uff.read),
    (lvm.recognises, lvm.read),
    (toa5.recognises, toa5.read),
    (sensorconnect.recognises, sensorconnect.read),
    (delimited.recognises, delimited.read),
)
# The same for ZIP archives, which show their kind in the names of their members.
_ZIP_READERS: tuple[tuple[Callable[[Sequence[str]], bool], Reader], ...] = (
    (guards.is_workbook, xlsx.read),
    (npz.recognises, npz.read),
    (phyphox.recognises, phyphox.read),
)
# Formats that are not read, by their first bytes.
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
        return _reader_of(path)(path, rate_hz, columns)
    except OSError as error:
        raise InputError(f"{path}: cannot read the file: {error.strerror}") from None


def _reader_of(path: Path) -> Reader:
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
        readers = (read for recognises, read in _ZIP_READERS if recognises(members))
    else:
        readers = (read for recognises, read in _READERS if recognises(head))
    if reader := next(readers, None):
        return reader
    raise InputError(f"{path}: is a binary file in a format that is not read; unpack it, or export it as CSV or WAV")
