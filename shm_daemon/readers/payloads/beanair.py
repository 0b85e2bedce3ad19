"""BeanAir Wilow in streaming mode: numbered frames of interleaved 24-bit samples, in sign and magnitude."""

import struct
from collections.abc import Sequence

import numpy as np

from shm_daemon.config.sources import BEANAIR_CHANNELS
from shm_daemon.readers.payloads.limits import PayloadError
from shm_daemon.readers.payloads.packed import unpack
from shm_daemon.readers.payloads.readings import AbsentError, Format, Packet, Run
from shm_daemon.readers.payloads.times import to_seconds

# The stream's start in seconds and ms, the rate, the channel bitmap, the frame's number, and the samples per channel
# in this frame and the one before.
_HEADER = struct.Struct("<2xIHHI3sH6xH2x")
_STREAMING = b"\3"
_SAMPLE_BYTES = 3
_SIGN = 2**23


class BeanAir(Format):
    def read(self, packet: Packet) -> Sequence[Run]:
        data = packet.payload
        if data[1:2] != _STREAMING:
            raise AbsentError("the device is not in streaming mode")
        if len(data) < _HEADER.size:
            raise PayloadError(f"{len(data)} bytes are too few for a BeanAir header")
        seconds, milliseconds, rate_hz, bitmap, frame, count, previous_count = _HEADER.unpack_from(data)
        bit, channels = 1 << BEANAIR_CHANNELS.index(self.source.channel.lower()), bitmap.bit_count()
        if not bitmap & bit:
            raise PayloadError(f"the channel {self.source.channel!r} is switched off in the device")
        if len(data) != (size := _HEADER.size + count * channels * _SAMPLE_BYTES):
            raise PayloadError(f"{len(data)} bytes, where {count} samples of {channels} channel(s) take {size}")
        if not rate_hz:
            raise PayloadError("the header states a rate of 0 Hz")
        raw = unpack(data[_HEADER.size :], "u24")[(bitmap & (bit - 1)).bit_count() :: channels]
        # The last frame of a stream is shorter, so it is the count of the one before that places it.
        first = int.from_bytes(frame, "little") * previous_count
        t = to_seconds(seconds + milliseconds / 1000 + first / rate_hz, self.layout)
        return (Run(t, np.where(raw >= _SIGN, _SIGN - raw, raw), rate_hz),)
