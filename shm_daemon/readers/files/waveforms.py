"""The files of recorders and measuring instruments, whose header states the sample rate: WAV, TDMS and UFF 58."""

import math
import re
import struct
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from shm_daemon.readers.files import labels
from shm_daemon.readers.files.assembly import assemble
from shm_daemon.readers.files.clock import EPOCHS_S
from shm_daemon.readers.files.record import (
    CHUNK_SAMPLES,
    CUT_SHORT_NOTE,
    LABVIEW_NO_TIMING,
    FileFormat,
    Record,
    pick_columns,
    settle_rate,
)
from shm_daemon.readers.files.series import Array, Series, is_readable, series_source, timing_of
from shm_daemon.readers.guards import read_through, reading, refuse_larger
from shm_daemon.util.arrays import Floats
from shm_daemon.util.errors import InputError, require
from shm_daemon.util.text import SAMPLE_BYTES, first_text, guess_encoding, listing

# WAV's header.
_INTEGER, _FLOAT, _EXTENSIBLE = 0x0001, 0x0003, 0xFFFE  # Codes of the samples' format.
_WIDTHS = {_INTEGER: (1, 2, 3, 4), _FLOAT: (4, 8)}  # Bytes per sample.
_UNKNOWN_SIZE = 0xFFFFFFFF  # In RF64, and from recorders that write to a pipe.
_FORMAT_BYTES = 40  # The longest format chunk.
_MAX_READ_BYTES = 2**22  # Keeps a chunk small when there are thousands of channels.

# UFF's data sets.
MAX_UFF_BYTES = 2**27  # pyuff loads a file whole, and takes about ten times its size while it does.

# A set opens with -1 in the sixth column, and has its number on the next line. A lone column of numbers goes on.
_OPENING = re.compile(r"-1 *[\r\n]+[ \d]{4}\d\d(b[^\r\n]*| *)[\r\n]+(?![ \d-]{6}[\r\n])(?![\r\n])")
_BINARY_SET = re.compile(rb"[\r\n] {4}58[bB]")
_DELIMITER = re.compile(rb"^ {4}-1 *$", re.MULTILINE)
_FUNCTION_SET = 58
_GENERAL, _TIME_RESPONSE = 0, 1  # Types of function.
_REAL = (2, 4)  # Types of ordinate: single and double precision.
_UNKNOWN, _TIME = 0, 17  # Types of abscissa.

# WAV


@dataclass(frozen=True)
class _WavHeader:
    code: int  # _INTEGER or _FLOAT.
    channels: int
    rate_hz: int
    width: int  # Bytes per sample.
    offset: int  # Of the first sample.
    frames: int  # Samples per channel that the file really holds.
    cut_short: bool


def _is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RF64") and head[8:12] == b"WAVE"


def _read_wav(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    """Read integer or floating-point samples, as fractions of full scale.

    The standard library reads no floating-point WAV and SciPy cannot stream 24 bits, hence this reader.
    """
    header = _read_wav_header(path)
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
                yield _decode_wav(content, header).reshape(-1, header.channels).T[picked]

    return Record(
        format=f"WAV, {8 * header.width}-bit {'float' if header.code == _FLOAT else 'integer'}",
        channels=tuple(names[index] for index in picked),
        rate_hz=rate_hz,
        start=None,
        duration_s=header.frames / rate_hz,
        chunks=chunks,
        notes=(CUT_SHORT_NOTE,) if header.cut_short else (),
    )


def _read_wav_header(path: Path) -> _WavHeader:
    description = b""
    long_size = 0  # RF64 states the size of its data in a chunk apart.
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
    code, channels, rate_hz, width = _read_wav_format(path, description)
    present = path.stat().st_size - offset
    if size in (0, _UNKNOWN_SIZE):
        size = long_size or present
    frames = min(size, present) // (channels * width)
    if not frames:
        raise InputError(f"{path}: the WAV file holds no samples")
    return _WavHeader(
        code=code,
        channels=channels,
        rate_hz=rate_hz,
        width=width,
        offset=offset,
        frames=frames,
        cut_short=size > present,
    )


def _read_wav_format(path: Path, description: bytes) -> tuple[int, int, int, int]:
    """The format's code, the number of channels, the rate and the bytes per sample, from the format chunk."""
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


def _decode_wav(content: bytes, header: _WavHeader) -> Floats:
    if header.code == _FLOAT:
        samples = np.frombuffer(content, f"<f{header.width}")
        return np.where(np.isfinite(samples), samples, np.nan).astype(np.float64)
    octets = np.frombuffer(content, np.uint8).reshape(-1, header.width)
    if header.width == 1:
        return octets[:, 0] / 128.0 - 1.0  # Only 8-bit samples are unsigned.
    padded = np.zeros((len(octets), 4), np.uint8)
    padded[:, -header.width :] = octets
    return np.asarray(padded.view("<i4")[:, 0] / 2.0**31)


# TDMS


def _is_tdms(head: bytes) -> bool:
    return head.startswith(b"TDSm") and b"\0" in head


def _read_tdms(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    """Read National Instruments' TDMS, through npTDMS. A channel's rate is in its waveform properties."""
    nptdms = require("nptdms", f"{path}: reading TDMS")
    found = []
    unread = []
    notes = []
    with reading(path, "TDMS file"), path.open("rb") as file:
        content = nptdms.TdmsFile.open(file)
        channels = [channel for group in content.groups() for channel in group.channels() if len(channel)]
        uses = Counter(channel.name for channel in channels)
        for channel in channels:
            name = channel.name if uses[channel.name] == 1 else f"{channel.group_name}/{channel.name}"
            x_unit = str(channel.properties.get("wf_xunit_string") or "s")
            if is_readable(channel.dtype) and (unit_s := labels.to_seconds(x_unit)):
                found.append(_tdms_series(nptdms, path, channel, name, unit_s))
            else:
                unread.append(name)
        if content.file_status.incomplete_final_segment:
            notes.append(CUT_SHORT_NOTE)
    if unread:
        notes.append(f"not real numbers against time: {listing(unread)}")
    return assemble(series_source(path, "NI TDMS", found, notes), rate_hz, columns)


def _tdms_series(nptdms: ModuleType, path: Path, channel: Any, name: str, unit_s: float) -> Series:
    """One channel. ``unit_s`` is the unit of its time axis, in seconds."""
    properties = channel.properties
    step = float(properties.get("wf_increment", LABVIEW_NO_TIMING))
    rate_hz = 1 / (step * unit_s) if 0 < step < math.inf and step * unit_s != LABVIEW_NO_TIMING else None
    start = None
    if isinstance(stamp := properties.get("wf_start_time"), np.datetime64):
        start = float((stamp - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
        start += float(properties.get("wf_start_offset", 0.0)) * unit_s
    return Series(
        label=labels.with_unit(name, str(properties.get("unit_string", ""))),
        length=len(channel),
        pieces=partial(_tdms_pieces, nptdms, path, channel.group_name, channel.name),
        timing=f"group {channel.group_name!r}, " + (f"{rate_hz:g} Hz" if rate_hz else f"{len(channel):,} samples"),
        rate_hz=float(f"{rate_hz:.12g}") if rate_hz else None,
        start=start if start and EPOCHS_S[0] < start < EPOCHS_S[1] else None,
    )


def _tdms_pieces(nptdms: ModuleType, path: Path, group: str, name: str) -> Iterator[Array]:
    def chunks() -> Iterator[Array]:
        with path.open("rb") as file:
            yield from (chunk[:] for chunk in nptdms.TdmsFile.open(file)[group][name].data_chunks())

    return read_through(path, "TDMS file", chunks())


# UFF


def _is_uff(head: bytes) -> bool:
    return bool(_OPENING.match(first_text(head)))


def _read_uff(path: Path, rate_hz: float | None, columns: Sequence[str] | None) -> Record:
    """Read the Universal File Format's data set 58, in text or binary, through pyuff. Each set is one channel."""
    refuse_larger(path, path.stat().st_size, MAX_UFF_BYTES, "the UFF file", "export the channels of one cable alone")
    pyuff = require("pyuff", f"{path}: reading UFF")
    notes = []
    with tempfile.TemporaryDirectory() as folder, reading(path, "UFF file"):
        content = _plain_uff(path.read_bytes())
        if not re.search(rb" {4}-1[\s\0\x1a]*$", content[-4096:]):
            notes.append("the file ends inside a data set, which was left out")
        copy = Path(folder) / "plain.uff"
        copy.write_bytes(content)
        del content
        file = pyuff.UFF(str(copy))
        types = list(file.get_set_types())
        sets = [file.read_sets(at) for at, kind in enumerate(types) if kind == _FUNCTION_SET]
    histories = [each for each in sets if _is_time_history(each)]
    if not histories:
        held = "its functions are spectra or the like" if sets else "it has no whole data set 58"
        raise InputError(f"{path}: the UFF file holds no time history: {held}")
    if len(histories) < len(sets):
        notes.append(f"functions left out because they are not time histories: {len(sets) - len(histories)}")
    if any(len(each["data"]) < each["num_pts"] for each in histories):
        notes.append("a data set ends sooner than its header says; what is there was read")
    found = [one for number, each in enumerate(histories, start=1) for one in _uff_series(number, each)]
    return assemble(series_source(path, "UFF 58", found, notes), rate_hz, columns)


def _plain_uff(content: bytes) -> bytes:
    """The file as pyuff needs it: whatever an editor did to the encoding and the line ends of text is undone."""
    if _BINARY_SET.search(content):
        return content
    text = content.decode(guess_encoding(content[:SAMPLE_BYTES]), errors="replace")
    return _DELIMITER.sub(b"    -1", re.sub(r"\r*\n|\r", "\n", text).encode()) + b"\n"


def _is_time_history(function: Mapping[str, Any]) -> bool:
    if function["func_type"] == _TIME_RESPONSE:
        in_time = function["abscissa_spec_data_type"] in (_UNKNOWN, _TIME)
    else:
        in_time = function["func_type"] == _GENERAL and function["abscissa_spec_data_type"] == _TIME
    return in_time and function["ord_data_type"] in _REAL


def _uff_series(number: int, function: Mapping[str, Any]) -> Iterator[Series]:
    """One data set's values, after their times if they are unevenly spaced."""

    def text(key: str) -> str:
        value = str(function.get(key, "")).strip()
        return "" if value.upper() == "NONE" else value

    # Writers pad the last line or block.
    values, times = (function[key][: function["num_pts"]] for key in ("data", "x"))
    label = labels.with_unit(text("id1") or text("rsp_ent_name") or f"set {number}", text("ordinate_axis_units_lab"))
    x_unit = text("abscissa_axis_units_lab")
    step = function["abscissa_inc"] * (labels.to_seconds(x_unit) or 1.0)
    rate_hz = 1 / step if function["abscissa_spacing"] and 0 < step < math.inf else None
    timing = timing_of(len(values), rate_hz)
    if not function["abscissa_spacing"]:
        time_label = labels.with_unit(f"time {number}", x_unit or "s")
        yield Series(time_label, len(times), pieces=lambda: [times], timing=timing)
    yield Series(label, len(values), pieces=lambda: [values], timing=timing, rate_hz=rate_hz)


WAV = FileFormat(_read_wav, by_head=_is_wav)
TDMS = FileFormat(_read_tdms, by_head=_is_tdms)
UFF = FileFormat(_read_uff, by_head=_is_uff)
