"""Payloads of numbers packed as bytes: any layout that the configuration describes, CP-SENS, and BeanAir."""

import struct
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from shm_daemon.config.payload import NO_TIME, HeaderField, header_fields, sample_bytes
from shm_daemon.config.sources import BEANAIR_CHANNELS, Source
from shm_daemon.readers.payloads import limits
from shm_daemon.readers.payloads.json_formats import find, load, to_samples
from shm_daemon.readers.payloads.limits import PayloadError
from shm_daemon.readers.payloads.readings import AbsentError, Format, Packet, Reading, Rows, Run, quoted
from shm_daemon.readers.payloads.times import PER_SECOND, to_seconds
from shm_daemon.util.arrays import Floats

_LAYOUT_ADVICE = "check payload.header_bytes, sample_type and channels"

# CP-SENS: the header's length, the metadata's version, seconds, and nanoseconds, which may exceed a second.
_CPSENS_HEADER = struct.Struct("<HHQQ")
_CPSENS_TYPES = {"float": "f32", "double": "f64"}

# BeanAir: the stream's start in seconds and ms, the rate, the channel bitmap, the frame's number, and the samples per
# channel in this frame and the one before.
_BEANAIR_HEADER = struct.Struct("<2xIHHI3sH6xH2x")
_BEANAIR_STREAMING = b"\3"
_BEANAIR_SAMPLE_BYTES = 3
_BEANAIR_SIGN = 2**23


class Binary(Format):
    """A header, and then frames, each of which has one sample of every channel."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        layout = self.layout
        self._header_bytes = layout.header_bytes or 0
        self._sample_type = layout.sample_type or "f32"
        self._channels = layout.channels or 1
        self._frame_bytes = self._channels * sample_bytes(self._sample_type)
        self._time_fields = _fields(layout.time)
        self._device_fields = _fields(layout.device)
        self._rate_fields = _fields(layout.rate)

    def devices(self, packet: Packet) -> Collection[str]:
        return {self._device_of(record) for record in self._records(packet)} if self._device_fields else ()

    def read(self, packet: Packet) -> Sequence[Reading]:
        records = self._records(packet)
        if self._device_fields:
            records = [record for record in records if self._device_of(record) == self.source.device]
        if not records:
            return ()
        data = b"".join(record[self._header_bytes :] for record in records)
        samples = unpack(data, self._sample_type, self.layout.byte_order)[int(self.source.channel) :: self._channels]
        times = [self._seconds(record) for record in records] if self._time_fields else None
        if times and isinstance(self, BinaryRows):
            return (Rows(times, samples),)
        rate_hz = _read_field(records[0], self._rate_fields[0], self.layout.byte_order) if self._rate_fields else None
        return (Run(times[0] if times else None, np.ascontiguousarray(samples), rate_hz),)

    def _records(self, packet: Packet) -> Sequence[bytes]:
        """The parts of the message that each start with a header."""
        size = len(packet.payload)
        if size <= self._header_bytes or (size - self._header_bytes) % self._frame_bytes:
            expected = f"a header of {self._header_bytes} and frames of {self._frame_bytes}"
            raise PayloadError(f"{size} bytes are not {expected}; {_LAYOUT_ADVICE}")
        return (packet.payload,)

    def _device_of(self, record: bytes) -> str:
        return str(_read_field(record, self._device_fields[0], self.layout.byte_order))

    def _seconds(self, record: bytes) -> float:
        """A record's time, from one field or from whole seconds and a fraction."""
        whole, *fraction = (_read_field(record, field, self.layout.byte_order) for field in self._time_fields)
        if not fraction:
            return to_seconds(whole, self.layout)
        per_second = PER_SECOND[self.layout.time_unit or "s"]
        if not 0 <= fraction[0] < per_second:
            raise PayloadError(f"{fraction[0]} {self.layout.time_unit} is no part of a second; check payload.time_unit")
        return to_seconds(whole * per_second + fraction[0], self.layout)


class BinaryRows(Binary):
    """Several records in a message, each with a header of its own and one frame."""

    def _records(self, packet: Packet) -> Sequence[bytes]:
        return packet.parsed(_split_rows, self._header_bytes + self._frame_bytes)


@dataclass(frozen=True)
class _CpSensMetadata:
    sample_type: str | None = None
    unit: str | None = None
    rate_hz: float | None = None


class CpSens(Format):
    """CP-SENS (HBK): blocks on ``…/data``, whose sample type, unit and rate are given on ``…/metadata``."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self._metadata = _CpSensMetadata(self.layout.sample_type)

    @staticmethod
    def description_topic(topic: str) -> str:
        return f"{topic.removesuffix('data')}metadata"

    def describe(self, packet: Packet) -> None:
        # Metadata that cannot be read may stand for any change, so the old ones must not outlive them.
        self._metadata = _CpSensMetadata(self.layout.sample_type)
        root = packet.parsed(load)
        kind, unit = find(root, ("Data", "Type")), find(root, ("Data", "Unit"))
        if not isinstance(kind, str) or kind not in _CPSENS_TYPES:
            raise PayloadError("the metadata's Data.Type is neither float nor double")
        rate = find(root, ("Analysis chain", "0", "Sampling"))
        rate_hz = float(to_samples([rate])[0]) if type(rate) in (int, float) else None
        self._metadata = _CpSensMetadata(_CPSENS_TYPES[kind], unit if isinstance(unit, str) else None, rate_hz)

    def read(self, packet: Packet) -> Sequence[Run]:
        data, metadata = packet.payload, self._metadata
        if len(data) < _CPSENS_HEADER.size:
            raise PayloadError(f"{len(data)} bytes are too few for a CP-SENS header")
        length, _, seconds, nanoseconds = _CPSENS_HEADER.unpack_from(data)
        if not _CPSENS_HEADER.size <= length <= len(data):
            raise PayloadError(f"the header's length {quoted(length)} does not fit a message of {len(data)} bytes")
        if not metadata.sample_type:
            topic = self.description_topic(packet.topic)
            raise PayloadError(f"no metadata yet on {topic}; have them retained, or set payload.sample_type")
        t = to_seconds(seconds + nanoseconds / 1e9, self.layout)
        return (Run(t, unpack(data[length:], metadata.sample_type), rate_hz=metadata.rate_hz, unit=metadata.unit),)


class BeanAir(Format):
    """BeanAir Wilow in streaming mode: numbered frames of interleaved 24-bit samples, in sign and magnitude."""

    def read(self, packet: Packet) -> Sequence[Run]:
        data = packet.payload
        if data[1:2] != _BEANAIR_STREAMING:
            raise AbsentError("the device is not in streaming mode")
        if len(data) < _BEANAIR_HEADER.size:
            raise PayloadError(f"{len(data)} bytes are too few for a BeanAir header")
        seconds, milliseconds, rate_hz, bitmap, frame, count, previous_count = _BEANAIR_HEADER.unpack_from(data)
        bit = 1 << BEANAIR_CHANNELS.index(self.source.channel.lower())
        channels = bitmap.bit_count()
        if not bitmap & bit:
            raise PayloadError(f"the channel {self.source.channel!r} is switched off in the device")
        if len(data) != (size := _BEANAIR_HEADER.size + count * channels * _BEANAIR_SAMPLE_BYTES):
            raise PayloadError(f"{len(data)} bytes, where {count} samples of {channels} channel(s) take {size}")
        if not rate_hz:
            raise PayloadError("the header states a rate of 0 Hz")
        column = (bitmap & (bit - 1)).bit_count()
        raw = unpack(data[_BEANAIR_HEADER.size :], "u24")[column::channels]
        # The last frame of a stream is shorter, so it is the count of the one before that places it.
        first = int.from_bytes(frame, "little") * previous_count
        t = to_seconds(seconds + milliseconds / 1000 + first / rate_hz, self.layout)
        return (Run(t, np.where(raw >= _BEANAIR_SIGN, _BEANAIR_SIGN - raw, raw), rate_hz),)


def unpack(data: bytes, sample_type: str, byte_order: str | None = None) -> Floats:
    """The numbers that fill ``data``. The default order is little-endian."""
    size, kind = sample_bytes(sample_type), sample_type[0]
    big = byte_order == "big"
    if len(data) % size:
        raise PayloadError(f"{len(data)} bytes are no whole number of {sample_type} samples")
    if size != 3:
        with np.errstate(invalid="ignore"):  # a signalling NaN
            return np.frombuffer(data, f"{'>' if big else '<'}{kind}{size}").astype(np.float64)
    # NumPy has no type of 24 bits.
    weights = 256.0 ** np.arange(size)
    values: Floats = np.frombuffer(data, np.uint8).reshape(-1, size) @ (weights[::-1] if big else weights)
    return values if kind == "u" else np.where(values >= 2**23, values - 2**24, values)


def _split_rows(packet: Packet, size: int) -> Sequence[bytes]:
    data = packet.payload
    if len(data) % size:
        raise PayloadError(f"{len(data)} bytes are no whole number of rows of {size}; {_LAYOUT_ADVICE}")
    limits.check_count(len(data) // size)
    return [data[start : start + size] for start in range(0, len(data), size)]


def _fields(text: str | None) -> tuple[HeaderField, ...]:
    return header_fields(text) if text and text != NO_TIME else ()


def _read_field(header: bytes, field: HeaderField, byte_order: str | None) -> float:
    """A number in a header. A whole one stays exact, as a 64-bit id must."""
    data = header[field.offset : field.end]
    if field.type.startswith("f"):
        return float(unpack(data, field.type, byte_order)[0])
    return int.from_bytes(data, "big" if byte_order == "big" else "little", signed=field.type.startswith("i"))
