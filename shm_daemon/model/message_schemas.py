"""The JSON Schemas of the messages, made from the events' declarations. ``make schemas`` writes them to schemas/."""

import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from shm_daemon.model import events
from shm_daemon.model.messages import SCHEMA, Key, PublishedField, published_fields, without_none
from shm_daemon.util.arrays import Floats

Schema = dict[str, Any]

MESSAGES: dict[str, tuple[type, str, str]] = {
    "force": (events.ForceResult, "A cable's force", "shm/<site>/cables/<cable>/force"),
    "signature": (events.CableSignature, "A cable's signature", "shm/<site>/cables/<cable>/signature"),
    "trend": (events.Trend, "A cable's trend", "shm/<site>/cables/<cable>/trend"),
    "fatigue": (events.FatigueTotals, "A cable's fatigue totals", "shm/<site>/cables/<cable>/fatigue"),
    "modes": (events.ModalResult, "A structure's modes", "shm/<site>/structures/<structure>/modes"),
    "alert": (events.AlertChange, "A change of an alert", "shm/<site>/alerts/<cable>/<rule>"),
    "health": (
        events.SensorHealth,
        "A sensor's health",
        "shm/<site>/cables/<cable>/health/<sensor>, or shm/<site>/structures/<structure>/health/<sensor>",
    ),
    "status": (
        events.DaemonStatus,
        "The daemon's status",
        "shm/<site>/status, or by a shard on shm/<site>/status/<number>",
    ),
}
"""By the name of its file, each message's class, title and topics."""

# Consumers' code generators take their class names from these.
_DEFINITIONS: dict[type, str] = {
    events.Findings: "findings",
    events.Candidate: "reading",
    events.Series: "series",
    events.SignatureMode: "mode",
    events.ScaleRevision: "revision",
    events.StressBin: "bin",
    events.Mode: "mode",
}
_TYPES = {str: "string", int: "integer", float: "number", bool: "boolean"}
_SCHEMA_KEY = {"const": SCHEMA, "description": "Changes only if a key is removed or changes its meaning."}


def _null_without_quality(*keys: str, **also: Schema) -> Schema:
    """The rule that ``keys`` are null exactly when the quality is none, and that ``also`` holds then."""
    return {
        "if": {"properties": {"quality": {"const": "none"}}},
        "then": {"properties": {key: {"type": "null"} for key in keys} | also},
        "else": {"properties": {key: {"type": "number"} for key in keys}},
    }


# What holds between the keys of a class.
_RULES: dict[type, Schema] = {
    events.ForceResult: {
        "dependentRequired": {"compensation": ["compensated_force_kn", "compensated_force_std_kn", "temperature_c"]},
        **_null_without_quality("force_kn", "force_std_kn", "frequency_hz", reasons={"minItems": 1}),
    },
    events.Mode: _null_without_quality("frequency_hz"),
}


def message_schema(name: str) -> Schema:
    kind, title, topics = MESSAGES[name]
    definitions: Schema = {}
    schema: Schema = {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": title,
        "description": f"Published on {topics}. Later versions may add keys.",
        **_object(kind, definitions),
    }
    if kind is not events.DaemonStatus:
        schema["required"].insert(0, "schema")
        schema["properties"] = {"schema": _SCHEMA_KEY} | schema["properties"]
    if definitions:
        schema["$defs"] = definitions
    return schema


def _object(kind: type, definitions: Schema) -> Schema:
    """Adds the classes that ``kind`` holds to ``definitions``."""
    fields = published_fields(kind)
    properties: Schema = {}
    for field in fields:
        if field.key.inline:
            properties |= _object(field.kind, definitions)["properties"]
        else:
            properties[field.name] = _property(field, definitions)
    required = [field.name for field in fields if field.key.required and not field.key.omit_none]
    return {"type": "object", "required": required, "properties": properties} | _RULES.get(kind, {})


def _property(field: PublishedField, definitions: Schema) -> Schema:
    key = field.key
    schema = _value(field.kind, field.optional and not key.omit_none, key, definitions) | dict(key.schema)
    if key.description:
        schema["description"] = key.description
    return schema


def _value(kind: Any, optional: bool, key: Key, definitions: Schema) -> Schema:
    origin, arguments = get_origin(kind), get_args(kind)
    if kind is Floats:
        return {"type": "array", "items": _value(float, False, key, definitions)}
    if origin is tuple:
        return {"type": "array", "items": _value(arguments[0], False, key, definitions)}
    if origin is Mapping:
        return {"type": "object", "additionalProperties": _value(*without_none(arguments[1]), key, definitions)}
    if origin is Literal:
        return {"enum": [*arguments, None] if optional else list(arguments)}
    if kind in _TYPES:
        return {"type": [_TYPES[kind], "null"] if optional or key.nullable else _TYPES[kind]}
    definition = definitions[_DEFINITIONS[kind]] = _object(kind, definitions)
    if optional:
        definition["type"] = ["object", "null"]
    return {"$ref": f"#/$defs/{_DEFINITIONS[kind]}"}


if __name__ == "__main__":
    for each in MESSAGES:
        Path(sys.argv[1], f"{each}.schema.json").write_text(json.dumps(message_schema(each), indent=2) + "\n")
