"""Where a sensor's samples come from: its own keys over the site's defaults, over its format's.

The keys of a cable's thermometer.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Literal

from pydantic import AfterValidator, model_validator

from shm_daemon.config.filters import has_wildcard
from shm_daemon.config.payload import ALWAYS, NO_TIME, PRESETS, FormatName, PayloadConfig, header_fields
from shm_daemon.config.values import Identifier, Positive, Section, Text, Topic

DEFAULT_TOPIC = "shm/{site}/sensors/{sensor}"
PLACEHOLDER = re.compile(r"\{(\w*)\}")
BEANAIR_CHANNELS = ("z", "x", "y")  # In the order of their bits.
SPARKPLUG_TOPIC = re.compile(r"spBv1\.0/[^/+#]+/(NDATA|DDATA/[^/+#]+)/[^/+#]+")

# A key of a sensor, as a path, and what is wrong with it.
Flaw = tuple[tuple[str, ...], str]


class SensorDefaults(Section):
    """The keys that a site can give for all of its sensors."""

    topic: Topic | None = None
    channel: Text | None = None
    payload: PayloadConfig = PayloadConfig()


class SourceKeys(SensorDefaults):
    id: Identifier
    device: Text | None = None


@dataclass(frozen=True)
class Source:
    """``topic`` is a filter with its placeholders filled in. ``layout`` holds the format's defaults too."""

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


_NATIVE = PRESETS["json"].defaults.given | {
    "format": "json", "time_unit": "s", "time_marks": "first", "time_origin": "unix", "unit": "m/s2", "scale": 1.0,
}  # fmt: skip


def fill(template: str, **values: str) -> str:
    return PLACEHOLDER.sub(lambda match: values.get(match[1], match[0]), template)


def inherited(defaults: SensorDefaults, sensor: SensorDefaults) -> SensorDefaults:
    """A sensor in another format than the site's takes none of the defaults, which were meant for other devices."""
    return defaults if sensor.payload.format in (None, defaults.payload.format or "json") else _NO_DEFAULTS


_NO_DEFAULTS = SensorDefaults()


def resolve(site: str, defaults: SensorDefaults, sensor: SourceKeys) -> Source:
    defaults = inherited(defaults, sensor)
    name, layout = _layout(sensor.payload, defaults.payload)
    device, channel = sensor.device or sensor.id, sensor.channel or defaults.channel or PRESETS[name].channel or ""
    template = sensor.topic or defaults.topic or DEFAULT_TOPIC
    topic = fill(template, site=site, sensor=sensor.id, device=device, channel=channel)
    if "{channel}" in template and not sensor.payload.samples and not defaults.payload.samples:
        # Each channel has a topic of its own, so the payload holds just the one.
        channel = (PRESETS[name].channel if (layout.channels or 1) == 1 else None) or channel
    return Source(topic, name, layout, device, channel)


@lru_cache(maxsize=256)  # Thousands of sensors share a few layouts.
def _layout(own: PayloadConfig, site: PayloadConfig) -> tuple[FormatName, PayloadConfig]:
    keys = own.over(site)
    name = keys.format or "json"
    return name, keys.over(PRESETS[name].defaults)


def find_flaws(site: str, defaults: SensorDefaults, sensor: SourceKeys) -> Iterator[Flaw]:
    """Keys that do not go together. One that would be ignored is a mistake too, since its author relies on it."""
    source, defaults = resolve(site, defaults, sensor), inherited(defaults, sensor)
    template, channel = sensor.topic or defaults.topic or DEFAULT_TOPIC, sensor.channel or defaults.channel
    for key in sensor.payload.over(defaults.payload).given:
        if key not in (taken := (*ALWAYS, *PRESETS[source.format].keys)):
            yield ("payload", key), f"the format {source.format} has no use for this key; it takes {', '.join(taken)}"
    yield from _topic_flaws(template, source, sensor.device, channel)
    yield from _layout_flaws(source)
    in_payload = source.format != "cpsens" and "{channel}" in (source.layout.samples or "{channel}")
    if in_payload and not source.channel:
        yield ("channel",), f"this key is required for the format {source.format}"
    elif channel and not in_payload and "{channel}" not in template:
        yield ("channel",), "has no effect, since neither the topic nor payload.samples holds {channel}"
    elif source.format == "beanair" and source.channel.lower() not in BEANAIR_CHANNELS:
        yield ("channel",), f"must be x, y or z, not {source.channel!r}"
    if sensor.device and not source.names_device and "{device}" not in template:
        yield ("device",), "has no effect; put {device} in the topic, or name its place with payload.device"
    if source.format in ("binary", "binary_rows"):
        yield from _binary_flaws(source, bool(channel))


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
    layout, count = source.layout, source.layout.channels or 1
    if not layout.sample_type:
        yield ("payload", "sample_type"), f"this key is required for the format {source.format}"
    if not layout.time:
        yield ("payload", "time"), f"this key is required: a field such as u64@0, or {NO_TIME}"
    if source.channel not in map(str, range(count)) or (count > 1 and not has_channel):
        yield ("channel",), f"must be a position from 0 to {count - 1}, as payload.channels is {count}"
    for key in ("time", "device", "rate"):
        if (text := getattr(layout, key)) and (key, text) != ("time", NO_TIME):
            try:
                _check_fields(key, text, layout)
            except ValueError as error:
                yield ("payload", key), str(error)


def _check_fields(key: str, text: str, layout: PayloadConfig) -> None:
    fields = header_fields(text)
    if len(fields) > (2 if key == "time" else 1):
        raise ValueError("has too many fields; only a time has two, its seconds and their fraction")
    if (end := max(field.end for field in fields)) > (layout.header_bytes or 0):
        raise ValueError(f"needs a header of {end} bytes, but header_bytes is {layout.header_bytes or 0}")
    if key == "device" and fields[0].type.startswith("f"):
        raise ValueError("must have a whole-number type")
    if key == "time" and fields[0].type not in ("u32", "i32", "u64", "i64", "f64"):
        raise ValueError(f"{fields[0].type} is too small for a time; if it is one, give time: {NO_TIME}")
    if len(fields) == 2 and layout.time_unit in (None, "s"):
        raise ValueError("needs a time_unit of ms, us or ns for the fraction")


def _no_placeholder(text: str) -> str:
    if found := PLACEHOLDER.search(text):
        raise ValueError(f"{found[0]} is filled in only for sensors; write it out")
    return text


def _no_wildcard(topic: str) -> str:
    if has_wildcard(topic):
        raise ValueError(f"a wildcard would mix the readings of several thermometers; name one topic, not {topic!r}")
    return topic


_Path = Annotated[Text, AfterValidator(_no_placeholder)]


class TemperatureConfig(Section):
    topic: Annotated[Topic, AfterValidator(_no_wildcard), AfterValidator(_no_placeholder)]
    value: _Path | None = None
    time: _Path | None = None
    unit: Literal["C", "F", "K"] = "C"
    max_age_s: Positive = 1800.0

    @model_validator(mode="before")
    @classmethod
    def _allow_topic_alone(cls, data: object) -> object:
        return {"topic": data} if data and isinstance(data, str) else data
