"""The fields of a Sparkplug B payload that we read, for the protobuf library, which skips the rest.

The Sparkplug packages for Python each pin an old paho-mqtt or protobuf, so none can be installed beside us.
"""

from functools import cache
from typing import Any

from shm_daemon.formats.extras import require

# Names, numbers and types, from the specification.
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
    ("bytes_value", 16, "bytes"),
)


@cache
def payload_class() -> Any:
    """Raises InputError, with the command that installs it, if the library is missing."""
    require("google.protobuf", "the format sparkplug")
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

    kinds = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug_b.proto", syntax="proto2")
    metric, payload = file.message_type.add(name="Metric"), file.message_type.add(name="Payload")
    for name, number, kind in _METRIC:
        metric.field.add(
            name=name, number=number, type=getattr(kinds, f"TYPE_{kind.upper()}"), label=kinds.LABEL_OPTIONAL
        )
    payload.field.add(name="timestamp", number=1, type=kinds.TYPE_UINT64, label=kinds.LABEL_OPTIONAL)
    payload.field.add(
        name="metrics", number=2, type=kinds.TYPE_MESSAGE, type_name=".Metric", label=kinds.LABEL_REPEATED
    )
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))
