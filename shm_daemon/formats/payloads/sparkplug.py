"""Sparkplug B: a metric is a row, or an array of samples. The birth message gives its alias and type."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from shm_daemon.config.header import size_of
from shm_daemon.config.sources import Source
from shm_daemon.formats.payloads.limits import PayloadError
from shm_daemon.formats.payloads.packed import unpack
from shm_daemon.formats.payloads.readings import AbsentError, Format, Packet, Reading, Rows, Run
from shm_daemon.formats.payloads.sparkplug_schema import payload_class
from shm_daemon.formats.payloads.times import to_seconds

# By their codes in the specification.
_NUMBERS = ("i8", "i16", "i32", "i64", "u8", "u16", "u32", "u64", "f32", "f64")
_SCALARS = dict(enumerate(_NUMBERS, start=1))
_ARRAYS = dict(enumerate(_NUMBERS, start=22))


class Sparkplug(Format):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self._born = False
        self._alias: int | None = None
        self._datatype = 0

    @staticmethod
    def description_topic(topic: str) -> str:
        namespace, group, kind, node = topic.split("/", 3)
        return "/".join((namespace, group, kind.replace("DATA", "BIRTH"), node))

    @staticmethod
    def check_installed() -> None:
        payload_class()

    def describe(self, packet: Packet) -> None:
        """A birth may give an old alias to another metric. Its values are the last known ones, and no samples."""
        self._born, self._alias, self._datatype = False, None, 0
        metrics = packet.parsed(_parse).metrics
        self._born = True
        if (metric := next((each for each in metrics if each.name == self.source.channel), None)) is None:
            raise PayloadError(f"the birth message has no metric {self.source.channel!r}; check channel")
        self._alias, self._datatype = metric.alias if metric.HasField("alias") else None, metric.datatype

    def read(self, packet: Packet) -> Sequence[Reading]:
        message = packet.parsed(_parse)
        metrics = [metric for metric in message.metrics if self._is_ours(metric)]
        if not metrics:
            if not self._born and not all(metric.name for metric in message.metrics):
                raise PayloadError("the metrics have aliases, and no birth message has come; ask for a rebirth")
            raise AbsentError(f"no metric {self.source.channel!r}; check channel")
        readings: list[Reading] = []
        times, values = [], []
        for metric in metrics:
            if not (metric.timestamp or message.timestamp):
                raise PayloadError("neither the metric nor the message has a timestamp")
            t = to_seconds(metric.timestamp or message.timestamp, self.layout)
            datatype = metric.datatype or self._datatype
            if metric.HasField("bytes_value") and not metric.is_null:
                readings.append(Run(t, unpack(metric.bytes_value, self._type(datatype, True), self.layout.byte_order)))
            elif datatype not in _ARRAYS:
                times.append(t)
                values.append(self._scalar(metric, datatype))
        return [*readings, Rows(times, np.array(values))] if times else readings

    def _is_ours(self, metric: Any) -> bool:
        if metric.name:
            return bool(metric.name == self.source.channel)
        return bool(metric.HasField("alias") and metric.alias == self._alias)

    def _type(self, datatype: int, array: bool) -> str:
        if found := (_ARRAYS if array else _SCALARS).get(datatype) or self.layout.sample_type:
            return found
        cause = f"the datatype {datatype}, which is no number" if datatype else "no datatype, and no birth gave one"
        raise PayloadError(f"the metric has {cause}; check channel, or set payload.sample_type")

    def _scalar(self, metric: Any, datatype: int) -> float:
        if metric.is_null:
            return math.nan
        for field in ("float_value", "double_value"):
            if metric.HasField(field):
                return float(getattr(metric, field))
        if not (metric.HasField("int_value") or metric.HasField("long_value")):
            raise PayloadError("the metric holds no number; check channel")
        # A negative number travels as its two's complement, in its own width or in the field's.
        kind = self._type(datatype, False)
        span = 256 ** size_of(kind)
        value = (metric.int_value or metric.long_value) % span
        return float(value - span if kind.startswith("i") and value >= span // 2 else value)


def _parse(packet: Packet) -> Any:
    message = payload_class()()
    from google.protobuf.message import DecodeError

    try:
        message.ParseFromString(packet.payload)
    except (DecodeError, UnicodeDecodeError):
        raise PayloadError("not a Sparkplug B payload, or cut short") from None
    return message
