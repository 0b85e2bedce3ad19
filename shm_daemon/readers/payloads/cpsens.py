"""CP-SENS (HBK): binary blocks on ``…/data``, whose sample type, unit and rate are given on ``…/metadata``."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

from shm_daemon.config.sources import Source
from shm_daemon.readers.payloads.json_paths import find, load, to_samples
from shm_daemon.readers.payloads.limits import PayloadError
from shm_daemon.readers.payloads.packed import unpack
from shm_daemon.readers.payloads.readings import Format, Packet, Run, quoted
from shm_daemon.readers.payloads.times import to_seconds

# The header's length, the metadata's version, seconds, and nanoseconds, which may exceed a second.
_HEADER = struct.Struct("<HHQQ")
_TYPES = {"float": "f32", "double": "f64"}


@dataclass(frozen=True)
class _Metadata:
    sample_type: str | None = None
    unit: str | None = None
    rate_hz: float | None = None


class CpSens(Format):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self._metadata = _Metadata(self.layout.sample_type)

    @staticmethod
    def description_topic(topic: str) -> str:
        return f"{topic.removesuffix('data')}metadata"

    def describe(self, packet: Packet) -> None:
        # Metadata that cannot be read may stand for any change, so the old ones must not outlive them.
        self._metadata = _Metadata(self.layout.sample_type)
        root = packet.parsed(load)
        kind, unit = find(root, ("Data", "Type")), find(root, ("Data", "Unit"))
        if not isinstance(kind, str) or kind not in _TYPES:
            raise PayloadError("the metadata's Data.Type is neither float nor double")
        rate = find(root, ("Analysis chain", "0", "Sampling"))
        rate_hz = float(to_samples([rate])[0]) if type(rate) in (int, float) else None
        self._metadata = _Metadata(_TYPES[kind], unit if isinstance(unit, str) else None, rate_hz)

    def read(self, packet: Packet) -> Sequence[Run]:
        data, metadata = packet.payload, self._metadata
        if len(data) < _HEADER.size:
            raise PayloadError(f"{len(data)} bytes are too few for a CP-SENS header")
        length, _, seconds, nanoseconds = _HEADER.unpack_from(data)
        if not _HEADER.size <= length <= len(data):
            raise PayloadError(f"the header's length {quoted(length)} does not fit a message of {len(data)} bytes")
        if not metadata.sample_type:
            topic = self.description_topic(packet.topic)
            raise PayloadError(f"no metadata yet on {topic}; have them retained, or set payload.sample_type")
        t = to_seconds(seconds + nanoseconds / 1e9, self.layout)
        return (Run(t, unpack(data[length:], metadata.sample_type), metadata.rate_hz, metadata.unit),)
