"""One sensor's messages as blocks in m/s² and Unix seconds, whatever their format."""

import math
from collections.abc import Mapping

import numpy as np

from shm_daemon.config.payload import FormatName, PayloadConfig
from shm_daemon.config.sources import Source
from shm_daemon.model.blocks import WHOLE_BURST_S, Block
from shm_daemon.model.mechanics import GRAVITY_M_PER_S2
from shm_daemon.readers.payloads import limits
from shm_daemon.readers.payloads.binary_formats import BeanAir, Binary, BinaryRows, CpSens
from shm_daemon.readers.payloads.influx import Influx
from shm_daemon.readers.payloads.json_block import JsonBlockDecoder
from shm_daemon.readers.payloads.json_formats import CsiJson, JsonRows, JsonRuns
from shm_daemon.readers.payloads.limits import PayloadError
from shm_daemon.readers.payloads.readings import AbsentError, Format, Packet, Reading, Rows, Run, quoted
from shm_daemon.readers.payloads.rows import RowGrid
from shm_daemon.readers.payloads.sparkplug import Sparkplug
from shm_daemon.readers.payloads.times import PER_SECOND, ArrivalDater, UptimeDater
from shm_daemon.util.arrays import Floats

# The reader of each ``payload.format``. Their keys and defaults are in ``config.payload``.
FORMATS: Mapping[FormatName, type[Format]] = {
    "json": JsonRuns,
    "openeew": JsonRuns,
    "json_rows": JsonRows,
    "thingsboard": JsonRows,
    "csijson": CsiJson,
    "influx": Influx,
    "binary": Binary,
    "binary_rows": BinaryRows,
    "cpsens": CpSens,
    "beanair": BeanAir,
    "sparkplug": Sparkplug,
}

# Shares by which a rate that the payload states may differ from rate_hz. The times of a stream's blocks settle a small
# difference, as from a rate that the device measures. A whole burst in one message has no second time to do that.
STREAM_RATE_TOLERANCE = 0.05
BURST_RATE_TOLERANCE = 0.001
# Rows that fill no block are handed out after this silence, well before a window stops waiting for them.
ROW_PATIENCE_S = 2.0

_M_PER_S2 = {
    "m/s2": 1.0,
    "m/s/s": 1.0,
    "ms-2": 1.0,
    "cm/s2": 0.01,
    "mm/s2": 0.001,
    "gal": 0.01,
    "g": GRAVITY_M_PER_S2,
    "mg": GRAVITY_M_PER_S2 / 1000,
}
_UNIT_SPELLING = str.maketrans({"²": "2", "^": None, " ": None})


class Feed:
    """Reads one sensor's messages in their order of arrival, and keeps the samples that fill no block yet.

    Times given to it are on the host's Unix clock. Its methods raise PayloadError.
    """

    def __init__(self, sensor: str, rate_hz: float, source: Source) -> None:
        self.sensor, self.rate_hz, self.source = sensor, rate_hz, source
        self.format = FORMATS[source.format](source)
        self.native = JsonBlockDecoder(sensor, rate_hz) if source.native else None
        self._rows = RowGrid(sensor, rate_hz)
        self._arrival_dater = ArrivalDater(sensor, rate_hz)
        layout = source.layout
        self._uptime_dater: UptimeDater | None = None
        if layout.time_origin == "boot":
            self._uptime_dater = UptimeDater(tick_s=1 / PER_SECOND[layout.time_unit or "s"])
        self._heard_at: float | None = None

    @property
    def due(self) -> float:
        """When to ``flush`` if nothing more comes."""
        if self._heard_at is None or not (self._rows.waiting or self._arrival_dater.waiting):
            return math.inf
        return self._heard_at + (ROW_PATIENCE_S if self._rows.waiting else self._arrival_dater.patience_s)

    def take(self, packet: Packet, arrival: float) -> list[Block]:
        """The blocks that this message completes."""
        if self.native:
            try:
                return [*self.native(packet.payload)]
            except PayloadError:
                self.format.read(packet)  # slower, but its cause names the key that settles it
                raise
        try:
            readings = self.format.read(packet)
        except AbsentError:
            if self._heard_at is None:
                raise
            return []
        if not readings:
            return []
        counts = [len(reading.samples) for reading in readings]
        limits.check_count(min(counts))
        limits.check_count(sum(counts))
        # All of a message is checked before any of it is used.
        scaled = [(reading, self._checked_samples(reading)) for reading in readings]
        self._heard_at = arrival
        return [block for reading, samples in scaled for block in self._to_blocks(reading, samples, arrival)]

    def flush(self) -> list[Block]:
        """The samples that are still waiting, as blocks."""
        return self._rows.flush() + self._arrival_dater.flush()

    def _checked_samples(self, reading: Reading) -> Floats:
        """In m/s², with NaN for all that are not finite."""
        if isinstance(reading, Run) and reading.rate_hz is not None:
            burst = len(reading.samples) >= WHOLE_BURST_S * self.rate_hz
            tolerance = BURST_RATE_TOLERANCE if burst else STREAM_RATE_TOLERANCE
            if not abs(reading.rate_hz / self.rate_hz - 1) <= tolerance:
                raise PayloadError(f"the device states {reading.rate_hz:g} Hz, but rate_hz is {self.rate_hz:g}")
        samples = np.where(np.isfinite(reading.samples), reading.samples, np.nan)
        factor = _to_m_per_s2(self.source.layout, reading.unit)
        if (np.abs(samples) > limits.MAX_MAGNITUDE / factor).any():
            cure = "; check payload.sample_type and byte_order" if self.source.layout.sample_type else ""
            raise PayloadError(f"a sample is beyond ±{limits.MAX_MAGNITUDE:g}{cure}")
        return samples * factor

    def _to_blocks(self, reading: Reading, samples: Floats, arrival: float) -> list[Block]:
        if isinstance(reading, Rows):
            times = self._uptime_dater.to_unix(reading.times, arrival) if self._uptime_dater else reading.times
            return self._rows.add(times, samples)
        if reading.t is None:
            return self._arrival_dater.add(samples, arrival)
        span_s = (len(samples) - 1) / self.rate_hz
        before_s = span_s if self.source.layout.time_marks == "last" else 0.0
        t = reading.t
        if self._uptime_dater:
            [t] = self._uptime_dater.to_unix([t], arrival, lasts_s=span_s - before_s)
        return [Block(self.sensor, t - before_s, self.rate_hz, samples)]


def _to_m_per_s2(layout: PayloadConfig, stated: str | None) -> float:
    """The factor for a payload's numbers. The configured unit stands over the one that the payload states."""
    unit = layout.unit or (stated or "").translate(_UNIT_SPELLING).lower() or "m/s2"
    if unit not in _M_PER_S2:
        raise PayloadError(f"the unit {quoted(stated)} is no known acceleration; set payload.unit and payload.scale")
    return _M_PER_S2[unit] * (layout.scale or 1.0)
