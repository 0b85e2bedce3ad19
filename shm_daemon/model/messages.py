"""Turns an event into its JSON message, by the ``Key`` annotations on the event's class.

A field or property with a ``Key`` is published, in the order of declaration. One without stays inside the program.
The same annotations give the JSON Schemas, in ``message_schemas``.
"""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

SCHEMA = 1  # changes only if a key is removed or changes its meaning
VALUE_DIGITS = 6  # significant: rounding stays far below the tracking noise, for a wire as for a stay
SPREAD_DIGITS = 3  # significant: for error bars and fractions
TEMPERATURE_DIGITS = 4
SUM_DIGITS = 10  # significant: ten minutes still show in the sum of a century
TIME_DECIMALS = 6  # microseconds, about all that a double holds of a Unix time


@dataclass(frozen=True, eq=False)
class Key:
    """How one field of an event appears in its message."""

    description: str = ""
    name: str | None = None
    """The key's name, if it is not the field's."""
    digits: int | None = None
    """The significant digits of a number, or of each number in it. One that is not finite becomes null."""
    decimals: int | None = None
    nullable: bool = False
    """Whether the message can hold null although the field's type cannot hold None."""
    omit_none: bool = False
    """Whether None leaves the key out."""
    required: bool = True
    """False for a key that older releases do not send."""
    inline: bool = False
    """Whether the value's own keys stand in its place."""
    after: str | None = None
    """For a property, the field that it follows."""
    schema: Mapping[str, Any] = field(default_factory=dict)
    """JSON Schema keywords beyond those that the type gives."""


@dataclass(frozen=True)
class PublishedField:
    """A field with a ``Key``. ``kind`` is its type without None, and ``optional`` tells whether it had that."""

    attribute: str
    name: str
    kind: Any
    optional: bool
    key: Key


def encode(event: object) -> bytes:
    """The payload of an event's message."""
    return to_json(message_keys(event))


def message_keys(event: object) -> dict[str, Any]:
    """An event's message as JSON data."""
    return {"schema": SCHEMA} | published_keys(event)


def published_keys(value: object) -> dict[str, Any]:
    """The published fields of an event, or of a part of one, as JSON data."""
    kind: type = type(value)
    return _object_keys(kind, value)


def to_json(keys: Mapping[str, Any]) -> bytes:
    return json.dumps(keys, separators=(",", ":"), allow_nan=False).encode()


def rounded(value: float | None, digits: int) -> float | None:
    """To so many significant digits. None for a number that JSON cannot hold."""
    if value is None or not math.isfinite(value):
        return None
    return float(f"{value:.{digits}g}")


@cache
def published_fields(kind: type) -> tuple[PublishedField, ...]:
    """Those of a class, in the message's order. A class with none is no part of any message."""
    hints = get_type_hints(kind, include_extras=True)
    for attribute, member in vars(kind).items():
        if isinstance(member, property):
            hints[attribute] = get_type_hints(member.fget, include_extras=True)["return"]
    fields: list[PublishedField] = []
    for attribute, hint in hints.items():
        if get_origin(hint) is not Annotated:
            continue
        declared, key = get_args(hint)
        bare, optional = without_none(declared)
        place = [each.attribute for each in fields].index(key.after) + 1 if key.after else len(fields)
        fields.insert(place, PublishedField(attribute, key.name or attribute, bare, optional, key))
    return tuple(fields)


def without_none(hint: Any) -> tuple[Any, bool]:
    """The type ``T`` of ``T | None``, and whether the None was there."""
    if get_origin(hint) in (Union, UnionType) and NoneType in get_args(hint):
        (kind,) = (each for each in get_args(hint) if each is not NoneType)
        return kind, True
    return hint, False


def _object_keys(kind: type, value: object) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for each, convert in _converters(kind):
        found = getattr(value, each.attribute)
        if found is None:
            if not each.key.omit_none:
                keys[each.name] = None
        elif each.key.inline:
            keys |= convert(found)
        else:
            keys[each.name] = convert(found)
    return keys


@cache
def _converters(kind: type) -> list[tuple[PublishedField, Callable[[Any], Any]]]:
    return [(each, _converter(each.kind, each.key)) for each in published_fields(kind)]


def _converter(hint: Any, key: Key) -> Callable[[Any], Any]:
    """A function from a value of this type, which may hold NumPy's scalars, to JSON data."""
    kind, _ = without_none(hint)
    origin = get_origin(kind)
    if origin is tuple:
        convert_item = _converter(get_args(kind)[0], key)
        return lambda items: [convert_item(item) for item in items]
    if origin is Mapping:
        convert_value = _converter(get_args(kind)[1], key)
        return lambda mapping: {name: convert_value(value) for name, value in mapping.items()}
    if digits := key.digits:
        if kind is float:
            return lambda value: rounded(value, digits)
        return lambda array: [rounded(value, digits) for value in array.tolist()]
    if key.decimals:
        return lambda value: round(value, key.decimals)
    if kind in (int, bool):
        return lambda value: kind(value)
    if isinstance(kind, type) and published_fields(kind):
        return lambda value: _object_keys(kind, value)
    return lambda value: value
