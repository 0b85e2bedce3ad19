"""Sparkplug B: its topics, its protobuf payload, and the samples in its metrics.

The protobuf library is optional, and is imported only once a sensor uses this format.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np

from shm_daemon.config.payload import sample_bytes
from shm_daemon.config.sources import Source
from shm_daemon.readers.payloads.binary_formats import unpack
from shm_daemon.readers.payloads.limits import PayloadError
from shm_daemon.readers.payloads.readings import AbsentError, Format, Packet, Reading, Rows, Run
from shm_daemon.readers.payloads.times import to_seconds
from shm_daemon.util.errors import require

# By their codes in the specification.
_NUMBERS = ("i8", "i16", "i32", "i64", "u8", "u16", "u32", "u64", "f32", "f64")
_SCALARS = dict(enumerate(_NUMBERS, start=1))
_ARRAYS = dict(enumerate(_NUMBERS, start=22))
_BOOLEAN = 11
# A Quality of 192 is good, 0 bad and 500 stale. Nodes that pass on OPC's codes have kinds of good up to 255.
_GOOD = range(192, 256)
_BIRTH_ENDED = "the last birth no longer holds, after a death, a lost connection or a missed message"

NAMESPACE = "spBv1.0"

# The names, numbers and types of protobuf fields, from the specification.
_METRIC = (
    ("name", 1, "string"),
    ("alias", 2, "uint64"),
    ("timestamp", 3, "uint64"),
    ("datatype", 4, "uint32"),
    ("is_null", 7, "bool"),
    ("int_value", 10, "uint32"),
    ("long_value", 11, "uint64"),
    ("float_value", 12, "float"),
    ("double_value", 13, "double"),
    ("boolean_value", 14, "bool"),
    ("bytes_value", 16, "bytes"),
)
_PROPERTY_VALUE = (("int_value", 3, "uint32"), ("long_value", 4, "uint64"))
_PAYLOAD = (("timestamp", 1, "uint64"), ("seq", 3, "uint64"))


class Sparkplug(Format):
    """Reads the metric that the sensor's channel names, which is a row or an array of samples.

    The birth message gives the metric's alias and type.
    """

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self._has_birth = False
        self._why_no_birth = "no birth message has come since the start"
        self._alias: int | None = None
        self._datatype = 0

    @staticmethod
    def description_topic(topic: str) -> str:
        return SparkplugTopic.of_sensor(topic).own("BIRTH")

    @staticmethod
    def check_installed() -> None:
        payload_class()

    def describe(self, packet: Packet) -> None:
        """Take a birth or a death.

        A birth may give an old alias to another metric. Its values are the last known ones, and no samples.
        A death, or a new birth of the device's node, ends the alias. The type stays for metrics that have names.
        """
        if self._has_birth:
            self._why_no_birth = _BIRTH_ENDED
        self._has_birth, self._alias = False, None
        if packet.topic != self.description_topic(self.source.topic):
            return
        self._datatype = 0
        metrics = packet.parsed(parse).metrics
        self._has_birth = True
        if (metric := next((each for each in metrics if each.name == self.source.channel), None)) is None:
            raise PayloadError(f"the birth message has no metric {self.source.channel!r}; check channel")
        self._alias = metric.alias if metric.HasField("alias") else None
        self._datatype = metric.datatype

    def read(self, packet: Packet) -> Sequence[Reading]:
        message = packet.parsed(parse)
        metrics = [metric for metric in message.metrics if self._is_ours(metric)]
        if not metrics:
            if not self._has_birth and not all(metric.name for metric in message.metrics):
                cure = "a rebirth is asked for" if self.layout.rebirth else "ask for a rebirth, or set payload.rebirth"
                raise PayloadError(f"the metrics have only aliases, and {self._why_no_birth}; {cure}")
            raise AbsentError(f"no metric {self.source.channel!r}; check channel")
        readings: list[Reading] = []
        times, values = [], []
        for metric in metrics:
            if not (metric.timestamp or message.timestamp):
                raise PayloadError("neither the metric nor the message has a timestamp")
            t = to_seconds(metric.timestamp or message.timestamp, self.layout)
            datatype = metric.datatype or self._datatype
            if metric.HasField("bytes_value") and not metric.is_null:
                samples = unpack(metric.bytes_value, self._sample_type(datatype, _ARRAYS), self.layout.byte_order)
                readings.append(Run(t, samples if _is_good(metric) else np.full(len(samples), np.nan)))
            elif datatype not in _ARRAYS:
                times.append(t)
                values.append(self._scalar(metric, datatype))
        return [*readings, Rows(times, np.array(values))] if times else readings

    def _is_ours(self, metric: Any) -> bool:
        if metric.name:
            return bool(metric.name == self.source.channel)
        return bool(metric.HasField("alias") and metric.alias == self._alias)

    def _sample_type(self, datatype: int, types: dict[int, str]) -> str:
        if found := types.get(datatype) or self.layout.sample_type:
            return found
        cause = f"the datatype {datatype}, which is no number" if datatype else "no datatype, and no birth gave one"
        raise PayloadError(f"the metric has {cause}; check channel, or set payload.sample_type")

    def _scalar(self, metric: Any, datatype: int) -> float:
        if metric.is_null or not _is_good(metric):
            return math.nan
        for field in ("float_value", "double_value"):
            if metric.HasField(field):
                return float(getattr(metric, field))
        if not (metric.HasField("int_value") or metric.HasField("long_value")):
            raise PayloadError("the metric holds no number; check channel")
        # A negative number travels as its two's complement, in its own width or in the field's.
        kind = self._sample_type(datatype, _SCALARS)
        span = 256 ** sample_bytes(kind)
        value = (metric.int_value or metric.long_value) % span
        return float(value - span if kind.startswith("i") and value >= span // 2 else value)


class SparkplugTopic(NamedTuple):
    """``spBv1.0/<group>/<kind>/<node>``, with ``/<device>`` for a device behind the node."""

    group: str
    kind: str
    node: str
    device: str | None = None

    @classmethod
    def parse(cls, topic: str) -> Self | None:
        if not topic.startswith(f"{NAMESPACE}/"):
            return None
        levels = topic.split("/")[1:]
        return cls(*levels) if len(levels) in (3, 4) else None

    @classmethod
    def of_sensor(cls, topic: str) -> Self:
        """From a sensor's topic, which the configuration has checked."""
        return cls(*topic.split("/")[1:])

    @property
    def node_filter(self) -> str:
        """The filter for all that the node and its devices send. They share one sequence of numbers."""
        return f"{NAMESPACE}/{self.group}/+/{self.node}/#"

    def of_node(self, kind: str) -> str:
        """The node's topic of this kind. ``kind`` is without its first letter, such as ``BIRTH``."""
        return f"{NAMESPACE}/{self.group}/N{kind}/{self.node}"

    def own(self, kind: str) -> str:
        """The device's topic of this kind, or the node's if there is no device."""
        if self.device is None:
            return self.of_node(kind)
        return f"{NAMESPACE}/{self.group}/D{kind}/{self.node}/{self.device}"


@cache
def payload_class() -> Any:
    """The protobuf class of a payload, with only the fields that we use. The library skips the rest.

    The Sparkplug packages for Python each pin an old paho-mqtt or protobuf, so none can be installed beside us.
    Raises InputError, with the command that installs it, if the library is missing.
    """
    require("google.protobuf", "the format sparkplug")
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

    kinds = descriptor_pb2.FieldDescriptorProto
    one, many, nested = kinds.LABEL_OPTIONAL, kinds.LABEL_REPEATED, kinds.TYPE_MESSAGE
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug_b.proto", syntax="proto2")

    def declare(title: str, scalars: tuple[tuple[str, int, str], ...]) -> Any:
        fields = file.message_type.add(name=title).field
        for name, number, kind in scalars:
            fields.add(name=name, number=number, type=getattr(kinds, f"TYPE_{kind.upper()}"), label=one)
        return fields

    declare("PropertyValue", _PROPERTY_VALUE)
    properties = declare("PropertySet", ())
    properties.add(name="keys", number=1, type=kinds.TYPE_STRING, label=many)
    properties.add(name="values", number=2, type=nested, type_name=".PropertyValue", label=many)
    declare("Metric", _METRIC).add(name="properties", number=9, type=nested, type_name=".PropertySet", label=one)
    declare("Payload", _PAYLOAD).add(name="metrics", number=2, type=nested, type_name=".Metric", label=many)
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


def session_number(message: Any) -> int | None:
    """The ``bdSeq`` that pairs a node's birth with its death."""
    return next((each.long_value or each.int_value for each in message.metrics if each.name == "bdSeq"), None)


def rebirth_request(now: float) -> bytes:
    """The payload for a node's ``NCMD`` topic, at the Unix time ``now``."""
    message = payload_class()(timestamp=round(1000 * now))
    message.metrics.add(name="Node Control/Rebirth", timestamp=message.timestamp, datatype=_BOOLEAN, boolean_value=True)
    return bytes(message.SerializeToString())


def parse(packet: Packet) -> Any:
    """The payload as a protobuf message. For ``Packet.parsed``."""
    message = payload_class()()
    from google.protobuf.message import DecodeError

    try:
        message.ParseFromString(packet.payload)
    except (DecodeError, UnicodeDecodeError):
        raise PayloadError("not a Sparkplug B payload, or cut short") from None
    return message


def _is_good(metric: Any) -> bool:
    """A metric need only state its quality if that is not good."""
    if not metric.HasField("properties"):
        return True
    pairs = zip(metric.properties.keys, metric.properties.values, strict=False)
    return all(
        (value.int_value or value.long_value) in _GOOD
        for key, value in pairs
        if key == "Quality" and (value.HasField("int_value") or value.HasField("long_value"))
    )
