"""The keys that say how a sensor's messages are laid out, and what each format makes of them.

The notation for a number in a binary header: its type and its offset in bytes, as in ``u32@4``.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Literal, get_args

from pydantic import BeforeValidator, Field

from shm_daemon.config.values import Boolean, Integer, Number, Positive, Section, Text

FormatName = Literal[
    "json", "json_rows", "openeew", "thingsboard", "csijson", "influx",
    "binary", "binary_rows", "cpsens", "beanair", "sparkplug",
]  # fmt: skip
SampleType = Literal["i8", "u8", "i16", "u16", "i24", "u24", "i32", "u32", "i64", "u64", "f32", "f64"]
TimeUnit = Literal["s", "ms", "us", "ns", "iso8601"]
Unit = Literal["m/s2", "g", "mg", "gal"]

NO_TIME = "none"  # As the value of ``time``: the payload has none that can be used.

SPELLINGS = {"µs": "us", "μs": "us", "m/s²": "m/s2", "m/s^2": "m/s2", "Gal": "gal"}
_Respelt = BeforeValidator(lambda value: SPELLINGS.get(value, value) if isinstance(value, str) else value)


class PayloadConfig(Section):
    """None leaves a key to the site's defaults, and then to the format."""

    format: FormatName | None = None
    items: Text | None = None
    samples: Text | None = None
    device: Text | None = None
    rate: Text | None = None
    time: Text | None = None
    time_unit: Annotated[TimeUnit, _Respelt] | None = None
    time_marks: Literal["first", "last"] | None = None
    time_origin: Literal["unix", "boot"] | None = None
    utc_offset_h: Annotated[Number, Field(ge=-14, le=14)] | None = None
    unit: Annotated[Unit, _Respelt] | None = None
    scale: Positive | None = None
    header_bytes: Annotated[Integer, Field(ge=0, le=65535)] | None = None
    sample_type: SampleType | None = None
    byte_order: Literal["little", "big"] | None = None
    channels: Annotated[Integer, Field(ge=1, le=1024)] | None = None
    measurement: Text | None = None
    rebirth: Boolean | None = None

    @property
    def given(self) -> dict[str, object]:
        return {key: value for key, value in self if value is not None}

    def over(self, defaults: "PayloadConfig") -> "PayloadConfig":
        """These keys, with those that are left open taken from ``defaults``."""
        return defaults.model_copy(update=given) if (given := self.given) else defaults


@dataclass(frozen=True)
class Preset:
    """The ``keys`` that a format takes besides ``ALWAYS``, their ``defaults``, and the default ``channel``."""

    keys: tuple[str, ...]
    defaults: PayloadConfig
    channel: str | None = None


ALWAYS = ("format", "unit", "scale")
_TIME = ("time", "time_unit", "time_origin")
_ROWS = ("items", "samples", "device", "utc_offset_h", *_TIME)
_BLOCKS = (*_ROWS, "rate", "time_marks")
_PACKED = ("header_bytes", "sample_type", "byte_order", "channels", "device", *_TIME)

PRESETS: Mapping[FormatName, Preset] = {
    "json": Preset(_BLOCKS, PayloadConfig(samples="{channel}", time="t"), "samples"),
    "json_rows": Preset(_ROWS, PayloadConfig(samples="{channel}", time="t")),
    "openeew": Preset(
        _BLOCKS,
        PayloadConfig(
            samples="traces.{channel}", device="device_id", rate="sr", time="device_t", time_marks="last", unit="gal"
        ),
    ),
    "thingsboard": Preset(_ROWS, PayloadConfig(samples="values.{channel}", time="ts", time_unit="ms")),
    "csijson": Preset(
        ("device", "time", "utc_offset_h"),
        PayloadConfig(items="data", samples="vals.{channel}", time="time", time_unit="iso8601"),
    ),
    "influx": Preset(("measurement", "device", *_TIME), PayloadConfig(time_unit="ns")),
    "binary": Preset((*_PACKED, "rate", "time_marks"), PayloadConfig(), "0"),
    "binary_rows": Preset(_PACKED, PayloadConfig(), "0"),
    "cpsens": Preset(("sample_type",), PayloadConfig()),
    "beanair": Preset((), PayloadConfig(unit="mg")),
    "sparkplug": Preset(("time_marks", "sample_type", "byte_order", "rebirth"), PayloadConfig(time_unit="ms")),
}

_FIELD = re.compile(rf"\s*({'|'.join(get_args(SampleType))})\s*@\s*([0-9]{{1,5}})\s*")


@dataclass(frozen=True)
class HeaderField:
    type: str
    offset: int

    @property
    def end(self) -> int:
        return self.offset + size_of(self.type)


def size_of(sample_type: str) -> int:
    return int(sample_type[1:]) // 8


def header_fields(text: str) -> tuple[HeaderField, ...]:
    """The fields that ``text`` joins with ``+``. Raises ValueError."""
    matches = [_FIELD.fullmatch(part) for part in text.split("+")]
    if not all(matches):
        raise ValueError(f"must be a type and an offset in bytes, such as u32@4, not {text[:40]!r}")
    return tuple(HeaderField(match[1], int(match[2])) for match in matches if match)
