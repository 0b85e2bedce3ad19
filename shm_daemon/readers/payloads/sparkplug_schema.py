"""The protobuf schema of Sparkplug B."""

from functools import cache
from typing import Any

from shm_daemon.util.errors import require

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
