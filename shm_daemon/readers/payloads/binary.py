"""Raw binary: a header and interleaved samples, once in a message or once in each of its rows."""

from collections.abc import Collection, Sequence

import numpy as np

from shm_daemon.config.payload import NO_TIME, HeaderField, header_fields, size_of
from shm_daemon.config.sources import Source
from shm_daemon.readers.payloads import limits
from shm_daemon.readers.payloads.limits import PayloadError
from shm_daemon.readers.payloads.packed import read_field, unpack
from shm_daemon.readers.payloads.readings import Format, Packet, Reading, Rows, Run
from shm_daemon.readers.payloads.times import PER_SECOND, to_seconds

_KEYS = "check payload.header_bytes, sample_type and channels"


class Binary(Format):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        layout = self.layout
        self._header = layout.header_bytes or 0
        self._type = layout.sample_type or "f32"
        self._channels = layout.channels or 1
        self._frame = self._channels * size_of(self._type)
        self._time, self._device, self._rate = map(_fields, (layout.time, layout.device, layout.rate))

    def devices(self, packet: Packet) -> Collection[str]:
        return {self._device_of(record) for record in self._records(packet)} if self._device else ()

    def read(self, packet: Packet) -> Sequence[Reading]:
        records = self._records(packet)
        if self._device:
            records = [record for record in records if self._device_of(record) == self.source.device]
        if not records:
            return ()
        data = b"".join(record[self._header :] for record in records)
        samples = unpack(data, self._type, self.layout.byte_order)[int(self.source.channel) :: self._channels]
        times = [self._seconds(record) for record in records] if self._time else None
        if times and isinstance(self, BinaryRows):
            return (Rows(times, samples),)
        rate_hz = read_field(records[0], self._rate[0], self.layout.byte_order) if self._rate else None
        return (Run(times[0] if times else None, np.ascontiguousarray(samples), rate_hz),)

    def _records(self, packet: Packet) -> Sequence[bytes]:
        size = len(packet.payload)
        if size <= self._header or (size - self._header) % self._frame:
            raise PayloadError(f"{size} bytes are not a header of {self._header} and frames of {self._frame}; {_KEYS}")
        return (packet.payload,)

    def _device_of(self, record: bytes) -> str:
        return str(read_field(record, self._device[0], self.layout.byte_order))

    def _seconds(self, record: bytes) -> float:
        whole, *fraction = (read_field(record, field, self.layout.byte_order) for field in self._time)
        if not fraction:
            return to_seconds(whole, self.layout)
        per_second = PER_SECOND[self.layout.time_unit or "s"]
        if not 0 <= fraction[0] < per_second:
            raise PayloadError(f"{fraction[0]} {self.layout.time_unit} is no part of a second; check payload.time_unit")
        return to_seconds(whole * per_second + fraction[0], self.layout)


class BinaryRows(Binary):
    def _records(self, packet: Packet) -> Sequence[bytes]:
        return packet.parsed(_rows, self._header + self._frame)


def _rows(packet: Packet, size: int) -> Sequence[bytes]:
    data = packet.payload
    if len(data) % size:
        raise PayloadError(f"{len(data)} bytes are no whole number of rows of {size}; {_KEYS}")
    limits.check_count(len(data) // size)
    return [data[start : start + size] for start in range(0, len(data), size)]


def _fields(text: str | None) -> tuple[HeaderField, ...]:
    return header_fields(text) if text and text != NO_TIME else ()
