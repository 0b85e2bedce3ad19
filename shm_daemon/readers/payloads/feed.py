"""One sensor's messages as blocks in m/s² and Unix seconds, whatever their format."""

import math

import numpy as np

from shm_daemon.config.sources import Source
from shm_daemon.model.blocks import WHOLE_BURST_S, Block
from shm_daemon.readers.payloads import limits, units
from shm_daemon.readers.payloads.arrival import ArrivalClock
from shm_daemon.readers.payloads.json_block import JsonBlockDecoder
from shm_daemon.readers.payloads.limits import PayloadError
from shm_daemon.readers.payloads.readings import AbsentError, Packet, Reading, Rows, Run
from shm_daemon.readers.payloads.registry import FORMATS
from shm_daemon.readers.payloads.row_grid import RowGrid
from shm_daemon.readers.payloads.times import PER_SECOND
from shm_daemon.readers.payloads.uptime import Uptime
from shm_daemon.util.arrays import Floats

# Shares by which a rate that the payload states may differ from rate_hz. The times of a stream's blocks settle a small
# difference, as from a rate that the device measures. A whole burst in one message has no second time to do that.
STREAM_RATE_TOLERANCE = 0.05
BURST_RATE_TOLERANCE = 0.001
# Rows that fill no block are handed out after this silence, well before a window stops waiting for them.
ROW_PATIENCE_S = 2.0


class Feed:
    """Times given to it are on the host's Unix clock. Its methods raise PayloadError."""

    def __init__(self, sensor: str, rate_hz: float, source: Source) -> None:
        self.sensor, self.rate_hz, self.source = sensor, rate_hz, source
        self.format = FORMATS[source.format](source)
        self.native = JsonBlockDecoder(sensor, rate_hz) if source.native else None
        self._rows, self._arrivals = RowGrid(sensor, rate_hz), ArrivalClock(sensor, rate_hz)
        layout = source.layout
        self._uptime = Uptime(1 / PER_SECOND[layout.time_unit or "s"]) if layout.time_origin == "boot" else None
        self._heard_at: float | None = None

    @property
    def due(self) -> float:
        """When to ``flush`` if nothing more comes."""
        if self._heard_at is None or not (self._rows.waiting or self._arrivals.waiting):
            return math.inf
        return self._heard_at + (ROW_PATIENCE_S if self._rows.waiting else self._arrivals.patience_s)

    def take(self, packet: Packet, arrival: float) -> list[Block]:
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
        scaled = [(reading, self._checked(reading)) for reading in readings]
        self._heard_at = arrival
        return [block for reading, samples in scaled for block in self._place(reading, samples, arrival)]

    def flush(self) -> list[Block]:
        return self._rows.flush() + self._arrivals.flush()

    def _checked(self, reading: Reading) -> Floats:
        if isinstance(reading, Run) and reading.rate_hz is not None:
            burst = len(reading.samples) >= WHOLE_BURST_S * self.rate_hz
            tolerance = BURST_RATE_TOLERANCE if burst else STREAM_RATE_TOLERANCE
            if not abs(reading.rate_hz / self.rate_hz - 1) <= tolerance:
                raise PayloadError(f"the device states {reading.rate_hz:g} Hz, but rate_hz is {self.rate_hz:g}")
        samples = np.where(np.isfinite(reading.samples), reading.samples, np.nan)
        factor = units.factor(self.source.layout, reading.unit)
        if (np.abs(samples) > limits.MAX_MAGNITUDE / factor).any():
            cure = "; check payload.sample_type and byte_order" * bool(self.source.layout.sample_type)
            raise PayloadError(f"a sample is beyond ±{limits.MAX_MAGNITUDE:g}{cure}")
        return samples * factor

    def _place(self, reading: Reading, samples: Floats, arrival: float) -> list[Block]:
        if isinstance(reading, Rows):
            times = self._uptime.to_unix(reading.times, arrival) if self._uptime else reading.times
            return self._rows.add(times, samples)
        if reading.t is None:
            return self._arrivals.add(samples, arrival)
        span_s = (len(samples) - 1) / self.rate_hz
        before_s = span_s if self.source.layout.time_marks == "last" else 0.0
        t = self._uptime.to_unix([reading.t], arrival, span_s - before_s)[0] if self._uptime else reading.t
        return [Block(self.sensor, t - before_s, self.rate_hz, samples)]
