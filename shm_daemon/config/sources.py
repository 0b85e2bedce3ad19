"""Where readings come from: a sensor's topic, device and channel, and a cable's thermometer.

A sensor's own keys win over the site's ``sensor_defaults``, and those over its format's presets. ``resolve`` joins the
three into a ``Source``, and ``find_flaws`` reports keys that do not go together.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, model_validator

from shm_daemon.config.filters import has_wildcard
from shm_daemon.config.payload import COMMON_KEYS, NO_TIME, PRESETS, FormatName, PayloadConfig, header_fields
from shm_daemon.config.values import Identifier, Positive, Section, Text, Topic

DEFAULT_TOPIC = "shm/{site}/sensors/{sensor}"
PLACEHOLDER = re.compile(r"\{(\w*)\}")
BEANAIR_CHANNELS = ("z", "x", "y")  # In the order of their bits.
SPARKPLUG_TOPIC = re.compile(r"spBv1\.0/[^/+#]+/(NDATA|DDATA/[^/+#]+)/[^/+#]+")

# The keys that a payload may have and still be in the daemon's own layout.
_NATIVE = PRESETS["json"].defaults.given | {
    "format": "json", "time_unit": "s", "time_marks": "first", "time_origin": "unix", "unit": "m/s2", "scale": 1.0,
}  # fmt: skip


# A key of a sensor, as a path, and what is wrong with it.
Flaw = tuple[tuple[str, ...], str]


class SensorDefaults(Section):
    """The keys that a site can give for all of its sensors."""

    topic: Topic | None = Field(
        default=None,
        description=f"May hold {{site}}, {{sensor}}, {{device}}, {{channel}} and wildcards. Default: {DEFAULT_TOPIC}.",
    )
    channel: Text | None = Field(default=None, description="The axis, field or metric, where a device has several.")
    payload: PayloadConfig = Field(
        default=PayloadConfig(), description='The layout of the messages. Default: {"t": …, "samples": […]}.'
    )


_NO_DEFAULTS = SensorDefaults()


class SourceKeys(SensorDefaults):
    """The keys of one sensor that say where its samples come from."""

    id: Identifier = Field(description="Unique in the site.")
    device: Text | None = Field(
        default=None, description="What the network calls the node, in its topic or its payload. Default: the id."
    )


def _no_placeholder(text: str) -> str:
    if found := PLACEHOLDER.search(text):
        raise ValueError(f"{found[0]} is filled in only for sensors; write it out")
    return text


def _no_wildcard(topic: str) -> str:
    if has_wildcard(topic):
        raise ValueError(f"a wildcard would mix the readings of several thermometers; name one topic, not {topic!r}")
    return topic


_JsonPath = Annotated[Text, AfterValidator(_no_placeholder)]


class TemperatureConfig(Section):
    """A cable's thermometer. The topic alone may stand for the whole section."""

    topic: Annotated[Topic, AfterValidator(_no_wildcard), AfterValidator(_no_placeholder)] = Field(
        description="Where the thermometer publishes. Cables may share one."
    )
    value: _JsonPath | None = Field(
        default=None, description="The path to the temperature in JSON. Default: temperature_c, temperature or value."
    )
    time: _JsonPath | None = Field(
        default=None, description="The path to the reading's time, or none. Default: t, if it is there."
    )
    unit: Literal["C", "F", "K"] = Field(default="C", description="Celsius, Fahrenheit or kelvin.")
    max_age_s: Positive = Field(
        default=1800.0, description="How long a reading holds before the thermometer counts as silent."
    )

    @model_validator(mode="before")
    @classmethod
    def _allow_topic_alone(cls, data: object) -> object:
        return {"topic": data} if data and isinstance(data, str) else data


@dataclass(frozen=True)
class Source:
    """Where one sensor's samples come from, with all defaults applied.

    ``topic`` is a filter with its placeholders filled in. ``layout`` holds the format's defaults too.
    """

    topic: str
    format: FormatName
    layout: PayloadConfig
    device: str
    channel: str

    @property
    def names_device(self) -> bool:
        """Whether the payload says which device it is from."""
        return bool(self.layout.device) or "{device}" in f"{self.layout.items} {self.layout.samples}"

    @property
    def signal(self) -> tuple[str | None, ...]:
        """What tells this sensor's samples from others in one message, apart from the device."""
        layout = self.layout
        return layout.measurement, layout.items, (layout.samples or "{channel}").replace("{channel}", self.channel)

    @property
    def native(self) -> bool:
        """Whether the payloads are plain ``{"t": …, "samples": […]}`` in m/s²."""
        return self.channel == "samples" and self.layout.given.items() <= _NATIVE.items()


def resolve(site: str, defaults: SensorDefaults, sensor: SourceKeys) -> Source:
    """Join a sensor's keys with the site's defaults and its format's presets."""
    defaults = inherited(defaults, sensor)
    format_name, layout = _layout(sensor.payload, defaults.payload)
    preset_channel = PRESETS[format_name].channel
    device = sensor.device or sensor.id
    channel = sensor.channel or defaults.channel or preset_channel or ""
    template = sensor.topic or defaults.topic or DEFAULT_TOPIC
    topic = fill_placeholders(template, site=site, sensor=sensor.id, device=device, channel=channel)
    topic_per_channel = "{channel}" in template and not sensor.payload.samples and not defaults.payload.samples
    if topic_per_channel and preset_channel and (layout.channels or 1) == 1:
        channel = preset_channel  # The payload holds just the one, in the format's usual place.
    return Source(topic=topic, format=format_name, layout=layout, device=device, channel=channel)


def inherited(defaults: SensorDefaults, sensor: SensorDefaults) -> SensorDefaults:
    """The defaults that apply to a sensor. One in another format takes none: they were meant for other devices."""
    return defaults if sensor.payload.format in (None, defaults.payload.format or "json") else _NO_DEFAULTS


def fill_placeholders(template: str, **values: str) -> str:
    """Put ``values`` in place of their ``{names}``, and leave any other placeholder as it is."""
    return PLACEHOLDER.sub(lambda match: values.get(match[1], match[0]), template)


@lru_cache(maxsize=256)  # Thousands of sensors share a few layouts.
def _layout(own: PayloadConfig, site: PayloadConfig) -> tuple[FormatName, PayloadConfig]:
    keys = own.over(site)
    name = keys.format or "json"
    return name, keys.over(PRESETS[name].defaults)


def find_flaws(site: str, defaults: SensorDefaults, sensor: SourceKeys) -> Iterator[Flaw]:
    """Keys that do not go together. One that would be ignored is a mistake too, since its author relies on it."""
    source = resolve(site, defaults, sensor)
    defaults = inherited(defaults, sensor)
    template = sensor.topic or defaults.topic or DEFAULT_TOPIC
    channel = sensor.channel or defaults.channel
    taken = (*COMMON_KEYS, *PRESETS[source.format].keys)
    for key in sensor.payload.over(defaults.payload).given:
        if key not in taken:
            yield ("payload", key), f"the format {source.format} has no use for this key; it takes {', '.join(taken)}"
    yield from _topic_flaws(template, source, sensor.device, channel)
    yield from _layout_flaws(source)
    channel_in_payload = source.format != "cpsens" and "{channel}" in (source.layout.samples or "{channel}")
    if channel_in_payload and not source.channel:
        yield ("channel",), f"this key is required for the format {source.format}"
    elif channel and not channel_in_payload and "{channel}" not in template:
        yield ("channel",), "has no effect, since neither the topic nor payload.samples holds {channel}"
    elif source.format == "beanair" and source.channel.lower() not in BEANAIR_CHANNELS:
        yield ("channel",), f"must be x, y or z, not {source.channel!r}"
    if sensor.device and not source.names_device and "{device}" not in template:
        yield ("device",), "has no effect; put {device} in the topic, or name its place with payload.device"
    if source.format in ("binary", "binary_rows"):
        yield from _binary_flaws(source, has_channel=bool(channel))


def _topic_flaws(template: str, source: Source, device: str | None, channel: str | None) -> Iterator[Flaw]:
    names = set(PLACEHOLDER.findall(template))
    for name in sorted(names - {"site", "sensor", "device", "channel"}):
        yield ("topic",), f"{{{name}}} is unknown; a topic may hold {{site}}, {{sensor}}, {{device}} and {{channel}}"
    if "channel" in names and not channel:
        yield ("channel",), "this key is required, since the topic holds {channel}"
    for key, value in (("device", device), ("channel", channel)):
        if key in names and has_wildcard(value or ""):
            yield (key,), f"{value!r} becomes part of a topic, so it must not contain + or #"
    if source.topic.startswith("$"):
        yield ("topic",), f"must not start with $: {source.topic!r}"
    if source.format == "cpsens" and (has_wildcard(template) or not source.topic.endswith("/data")):
        yield ("topic",), "must end in /data and hold no wildcard, as cpsens/<daq>/<module>/<channel>/acc/raw/data"
    elif source.format == "sparkplug" and not SPARKPLUG_TOPIC.fullmatch(source.topic):
        yield ("topic",), "must be spBv1.0/<group>/DDATA/<node>/<device> or spBv1.0/<group>/NDATA/<node>"
    elif has_wildcard(template) and not (names & {"sensor", "device"} or source.names_device):
        cure = "put {device} or {sensor} in the topic, or name the id's place with payload.device"
        yield ("topic",), f"a wildcard would mix the samples of several devices; {cure}"


def _layout_flaws(source: Source) -> Iterator[Flaw]:
    layout = source.layout
    for key in ("items", "samples", "device", "rate", "time"):
        for name in PLACEHOLDER.findall(getattr(layout, key) or ""):
            if name not in ("device", "channel") or key == "device":
                yield ("payload", key), f"{{{name}}} cannot stand in this path"
    if layout.utc_offset_h is not None and layout.time_unit != "iso8601":
        yield ("payload", "utc_offset_h"), "applies only with time_unit: iso8601"
    if layout.time_unit == "iso8601" and (layout.time_origin == "boot" or not layout.samples):
        yield ("payload", "time_unit"), "iso8601 needs a JSON format and time_origin: unix"
    if source.format == "influx" and layout.time not in (None, NO_TIME):
        yield ("payload", "time"), f"a line's time is at its end, so this key can only be {NO_TIME}"


def _binary_flaws(source: Source, has_channel: bool) -> Iterator[Flaw]:
    layout = source.layout
    count = layout.channels or 1
    if not layout.sample_type:
        yield ("payload", "sample_type"), f"this key is required for the format {source.format}"
    if not layout.time:
        yield ("payload", "time"), f"this key is required: a field such as u64@0, or {NO_TIME}"
    if source.channel not in map(str, range(count)) or (count > 1 and not has_channel):
        yield ("channel",), f"must be a position from 0 to {count - 1}, as payload.channels is {count}"
    for key in ("time", "device", "rate"):
        text = getattr(layout, key)
        if text and not (key == "time" and text == NO_TIME):
            try:
                _check_header_fields(key, text, layout)
            except ValueError as error:
                yield ("payload", key), str(error)


def _check_header_fields(key: str, text: str, layout: PayloadConfig) -> None:
    fields = header_fields(text)
    if len(fields) > (2 if key == "time" else 1):
        raise ValueError("has too many fields; only a time has two, its seconds and their fraction")
    end = max(field.end for field in fields)
    if end > (layout.header_bytes or 0):
        raise ValueError(f"needs a header of {end} bytes, but header_bytes is {layout.header_bytes or 0}")
    if key == "device" and fields[0].type.startswith("f"):
        raise ValueError("must have a whole-number type")
    if key == "time" and fields[0].type not in ("u32", "i32", "u64", "i64", "f64"):
        raise ValueError(f"{fields[0].type} is too small for a time; if it is one, give time: {NO_TIME}")
    if len(fields) == 2 and layout.time_unit in (None, "s"):
        raise ValueError("needs a time_unit of ms, us or ns for the fraction")
