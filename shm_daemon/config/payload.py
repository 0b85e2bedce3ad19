"""The ``payload`` section, which says how a sensor's messages are laid out, and each format's presets for it."""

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

SPELLINGS = {"µs": "us", "μs": "us", "m/s²": "m/s2", "m/s^2": "m/s2", "Gal": "gal"}  # Other ways to type a unit.

_Respelt = BeforeValidator(lambda value: SPELLINGS.get(value, value) if isinstance(value, str) else value)

COMMON_KEYS = ("format", "unit", "scale")  # Every format takes these.
_TIME_KEYS = ("time", "time_unit", "time_origin")
_JSON_ROW_KEYS = ("items", "samples", "device", "utc_offset_h", *_TIME_KEYS)
_JSON_BLOCK_KEYS = (*_JSON_ROW_KEYS, "rate", "time_marks")
_BINARY_KEYS = ("header_bytes", "sample_type", "byte_order", "channels", "device", *_TIME_KEYS)

_HEADER_FIELD = re.compile(rf"\s*({'|'.join(get_args(SampleType))})\s*@\s*([0-9]{{1,5}})\s*")


class PayloadConfig(Section):
    """The layout of a sensor's messages. None leaves a key to the site's defaults, and then to the format."""

    format: FormatName | None = Field(
        default=None, description="The family of layouts, which presets the other keys. Default: json."
    )
    items: Text | None = Field(default=None, description="The path to a list of blocks or rows. Default: the message.")
    samples: Text | None = Field(
        default=None, description="The path to a block's samples or a row's value, such as data.{channel}."
    )
    device: Text | None = Field(
        default=None, description="Where the payload names its device: a path, a tag, or a header field such as u16@0."
    )
    rate: Text | None = Field(
        default=None, description="Where the payload states its rate in Hz, which is checked against rate_hz."
    )
    time: Text | None = Field(
        default=None, description="Where the time is: a path, a header field such as u64@0, or none."
    )
    time_unit: Annotated[TimeUnit, _Respelt] | None = Field(default=None, description="How the time is written.")
    time_marks: Literal["first", "last"] | None = Field(
        default=None, description="The sample that a block's time belongs to."
    )
    time_origin: Literal["unix", "boot"] | None = Field(
        default=None, description="Whether the time counts from 1970 or from the device's start."
    )
    utc_offset_h: Annotated[Number, Field(ge=-14, le=14)] | None = Field(
        default=None, description="The offset from UTC of ISO 8601 times that name no zone."
    )
    unit: Annotated[Unit, _Respelt] | None = Field(
        default=None, description="The unit of the samples, after scale. Default: what the payload states, or m/s2."
    )
    scale: Positive | None = Field(default=None, description="Units per count.")
    header_bytes: Annotated[Integer, Field(ge=0, le=65535)] | None = Field(
        default=None, description="The bytes before the first sample."
    )
    sample_type: SampleType | None = Field(
        default=None, description="Signed, unsigned or floating, and the number of bits."
    )
    byte_order: Literal["little", "big"] | None = Field(
        default=None, description="Of the header and the samples. Default: little."
    )
    channels: Annotated[Integer, Field(ge=1, le=1024)] | None = Field(
        default=None, description="How many channels are interleaved."
    )
    measurement: Text | None = Field(
        default=None, description="The measurement to read in line protocol. Default: any."
    )
    rebirth: Boolean | None = Field(
        default=None, description="Whether the daemon may ask a Sparkplug node for its birth, on NCMD. Default: false."
    )

    @property
    def given(self) -> dict[str, object]:
        return {key: value for key, value in self if value is not None}

    def over(self, defaults: "PayloadConfig") -> "PayloadConfig":
        """These keys, with those that are left open taken from ``defaults``."""
        given = self.given
        return defaults.model_copy(update=given) if given else defaults


@dataclass(frozen=True)
class Preset:
    """A format's own ``keys`` besides ``COMMON_KEYS``, their ``defaults``, and its default ``channel``."""

    keys: tuple[str, ...]
    defaults: PayloadConfig
    channel: str | None = None


PRESETS: Mapping[FormatName, Preset] = {
    "json": Preset(_JSON_BLOCK_KEYS, PayloadConfig(samples="{channel}", time="t"), channel="samples"),
    "json_rows": Preset(_JSON_ROW_KEYS, PayloadConfig(samples="{channel}", time="t")),
    "openeew": Preset(
        _JSON_BLOCK_KEYS,
        PayloadConfig(
            samples="traces.{channel}", device="device_id", rate="sr", time="device_t", time_marks="last", unit="gal"
        ),
    ),
    "thingsboard": Preset(_JSON_ROW_KEYS, PayloadConfig(samples="values.{channel}", time="ts", time_unit="ms")),
    "csijson": Preset(
        ("device", "time", "utc_offset_h"),
        PayloadConfig(items="data", samples="vals.{channel}", time="time", time_unit="iso8601"),
    ),
    "influx": Preset(("measurement", "device", *_TIME_KEYS), PayloadConfig(time_unit="ns")),
    "binary": Preset((*_BINARY_KEYS, "rate", "time_marks"), PayloadConfig(), channel="0"),
    "binary_rows": Preset(_BINARY_KEYS, PayloadConfig(), channel="0"),
    "cpsens": Preset(("sample_type",), PayloadConfig()),
    "beanair": Preset((), PayloadConfig(unit="mg")),
    "sparkplug": Preset(("time_marks", "sample_type", "byte_order", "rebirth"), PayloadConfig(time_unit="ms")),
}


@dataclass(frozen=True)
class HeaderField:
    """A number in a binary header: its type and its offset in bytes, written as ``u32@4``."""

    type: str
    offset: int

    @property
    def end(self) -> int:
        return self.offset + sample_bytes(self.type)


def sample_bytes(sample_type: str) -> int:
    """The bytes that one sample of this type takes."""
    return int(sample_type[1:]) // 8


def header_fields(text: str) -> tuple[HeaderField, ...]:
    """The fields that ``text`` joins with ``+``. Raises ValueError."""
    matches = [_HEADER_FIELD.fullmatch(part) for part in text.split("+")]
    if not all(matches):
        raise ValueError(f"must be a type and an offset in bytes, such as u32@4, not {text[:40]!r}")
    return tuple(HeaderField(match[1], int(match[2])) for match in matches if match)
