"""Recorded files. ``open_record`` picks the reader by a file's content, whatever its name."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

from shm_daemon.errors import InputError
from shm_daemon.formats.files import delimited, wav
from shm_daemon.formats.files.record import Record

__all__ = ["Record", "open_record"]

Reader = Callable[[Path, float | None, Sequence[str] | None], Record]

# The first reader that recognises the file gets it. Text has no signature, so it comes last.
_READERS: tuple[tuple[Callable[[bytes], bool], Reader], ...] = (
    (wav.recognises, wav.read),
    (delimited.recognises, delimited.read),
)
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
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is a folder or a pipe; give a file")
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        if not head:
            raise InputError(f"{path}: the file is empty")
        for recognises, read in _READERS:
            if recognises(head):
                return read(path, rate_hz, columns)
    except OSError as error:
        raise InputError(f"{path}: cannot read the file: {error.strerror}") from None
    raise InputError(f"{path}: is a binary file in a format that is not read; unpack it, or export it as CSV or WAV")
