"""WAV files with integer or floating-point samples, which come out as fractions of full scale.

The standard library reads no floating-point WAV and SciPy cannot stream 24 bits, hence this reader.
"""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shm_daemon.readers.files.record import CHUNK_SAMPLES, Record, pick_columns, settle_rate
from shm_daemon.util.arrays import Floats
from shm_daemon.util.errors import InputError

_INTEGER, _FLOAT, _EXTENSIBLE = 0x0001, 0x0003, 0xFFFE
_WIDTHS = {_INTEGER: (1, 2, 3, 4), _FLOAT: (4, 8)}  # Bytes per sample.
_UNKNOWN_SIZE = 0xFFFFFFFF  # In RF64, and from recorders that write to a pipe.
_FORMAT_BYTES = 40  # The longest format chunk.
_MAX_READ_BYTES = 2**22  # Keeps a chunk small when there are thousands of channels.


@dataclass(frozen=True)
class _Header:
    code: int
    channels: int
    rate_hz: int
    width: int
    offset: int
    frames: int
    cut_short: bool


def recognises(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RF64") and head[8:12] == b"WAVE"


def read(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    header = _read_header(path)
    names = [f"channel {number + 1}" for number in range(header.channels)]
    picked = list(range(header.channels)) if columns is None else pick_columns(path, names, columns)
    rate_hz = settle_rate(path, header.rate_hz, rate_hz)

    def chunks() -> Iterator[Floats]:
        frame = header.channels * header.width
        step = min(CHUNK_SAMPLES, _MAX_READ_BYTES // frame)
        with path.open("rb") as file:
            file.seek(header.offset)
            for done in range(0, header.frames, step):
                size = min(step, header.frames - done) * frame
                content = file.read(size)
                if len(content) < size:
                    raise InputError(f"{path}: the file got shorter while it was being read")
                yield _decode(content, header).reshape(-1, header.channels).T[picked]

    return Record(
        format=f"WAV, {8 * header.width}-bit {'float' if header.code == _FLOAT else 'integer'}",
        channels=tuple(names[index] for index in picked),
        rate_hz=rate_hz,
        start=None,
        duration_s=header.frames / rate_hz,
        chunks=chunks,
        notes=("the file ends sooner than its header says; what is there was read",) if header.cut_short else (),
    )


def _read_header(path: Path) -> _Header:
    description, long_size = b"", 0
    with path.open("rb") as file:
        file.seek(12)
        while len(tag := file.read(8)) == 8:
            name, size = struct.unpack("<4sI", tag)
            offset = file.tell()
            if name == b"data":
                break
            if name == b"fmt ":
                description = file.read(min(size, _FORMAT_BYTES))
            elif name == b"ds64":
                long_size = int.from_bytes(file.read(16)[8:], "little")
            file.seek(offset + size + size % 2)
        else:
            raise InputError(f"{path}: the WAV file is damaged: it has no data chunk")
    code, channels, rate_hz, width = _read_format(path, description)
    present = path.stat().st_size - offset
    if size in (0, _UNKNOWN_SIZE):
        size = long_size or present
    frames = min(size, present) // (channels * width)
    if not frames:
        raise InputError(f"{path}: the WAV file holds no samples")
    return _Header(code, channels, rate_hz, width, offset, frames, cut_short=size > present)


def _read_format(path: Path, description: bytes) -> tuple[int, int, int, int]:
    if len(description) < 16:
        raise InputError(f"{path}: the WAV file is damaged: no format chunk comes before its data")
    code, channels, rate_hz, _, frame, bits = struct.unpack_from("<HHIIHH", description)
    if code == _EXTENSIBLE:
        code = int.from_bytes(description[24:26], "little")
    if code not in _WIDTHS:
        raise InputError(f"{path}: the WAV file is compressed (format {code:#06x}); export it as PCM or float")
    if not channels or not rate_hz or frame % channels or frame // channels not in _WIDTHS[code]:
        raise InputError(f"{path}: the WAV header is damaged: {channels} channels of {bits} bits at {rate_hz} Hz")
    return code, channels, rate_hz, frame // channels


def _decode(content: bytes, header: _Header) -> Floats:
    if header.code == _FLOAT:
        samples = np.frombuffer(content, f"<f{header.width}")
        return np.where(np.isfinite(samples), samples, np.nan).astype(np.float64)
    octets = np.frombuffer(content, np.uint8).reshape(-1, header.width)
    if header.width == 1:
        return octets[:, 0] / 128.0 - 1.0  # Only 8-bit samples are unsigned.
    padded = np.zeros((len(octets), 4), np.uint8)
    padded[:, -header.width :] = octets
    return np.asarray(padded.view("<i4")[:, 0] / 2.0**31)
