"""InfluxDB line protocol, as Telegraf sends it: ``name,tag=v x=0.1,n=3i 1780000000000000000``, a row a line."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from shm_daemon.config.payload import NO_TIME
from shm_daemon.config.sources import Source
from shm_daemon.readers.payloads.limits import PayloadError
from shm_daemon.readers.payloads.readings import AbsentError, Format, Packet, Reading, Rows, Run, quoted
from shm_daemon.readers.payloads.times import to_seconds

# Every repeat is possessive, so that a bad line takes one pass.
_NAME = r"(?:[^\\ ,=\n]++|\\.)++"
_VALUE = r'"(?:[^"\\]++|\\.)*+"|[^\s,"]++'
_MEASUREMENT = re.compile(r"(?:[^\\ ,\n]++|\\.)++")
_PAIR = re.compile(rf"({_NAME})=({_VALUE})")
_TAG = re.compile(rf",({_NAME})=({_NAME})")
_LINE = re.compile(
    rf"(?P<series>{_MEASUREMENT.pattern}(?:,{_NAME}={_NAME})*+) ++"
    rf"(?P<fields>{_NAME}=(?:{_VALUE})(?:,{_NAME}=(?:{_VALUE}))*+)"
    r"(?: ++(?P<time>-?[0-9]++))?+[ \r]*+(?:\n|\Z)"
)
_BLANK = re.compile(r"(?:\s++|#[^\n]*+)*+")
_NUMBER = re.compile(r"[+-]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][+-]?+[0-9]++|[iu])?+|[nN]a[nN]")
_ESCAPE = re.compile(r"\\([ ,=\\])")


@dataclass(frozen=True)
class _Line:
    measurement: str
    tags: Mapping[str, str]
    fields: Mapping[str, str]
    time: str | None


class Influx(Format):
    """Reads the field that the sensor's channel names. All lines with that field must be of one series."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self._last_line: _Line | None = None

    def devices(self, packet: Packet) -> Collection[str]:
        return packet.parsed(_by_device, self.layout.measurement, self.layout.device) if self.layout.device else ()

    def read(self, packet: Packet) -> Sequence[Reading]:
        layout, channel = self.layout, self.source.channel
        groups = packet.parsed(_by_device, layout.measurement, layout.device)
        if not (lines := groups.get(self.source.device if layout.device else "")):
            return ()
        if not (lines := [line for line in lines if channel in line.fields]):
            raise AbsentError(f"no line has the field {channel!r}; check channel")
        first = self._last_line or lines[0]
        self._last_line = lines[-1]
        if any((line.measurement, line.tags) != (first.measurement, first.tags) for line in lines):
            raise PayloadError(f"several series have the field {channel!r}; set payload.device or payload.measurement")
        samples = np.array([_sample(line.fields[channel]) for line in lines])
        if layout.time == NO_TIME:
            return (Run(None, samples),)
        if not all(line.time for line in lines):
            raise PayloadError(f"a line has no time; if none has, set payload.time: {NO_TIME}")
        return (Rows([to_seconds(line.time, layout) for line in lines], samples),)


def _by_device(packet: Packet, measurement: str | None, tag: str | None) -> dict[str, list[_Line]]:
    """The lines of ``measurement`` by the value of their ``tag``. With no tag, all are under an empty id."""
    groups: dict[str, list[_Line]] = {}
    for line in packet.parsed(_lines):
        if measurement in (None, line.measurement) and (tag is None or tag in line.tags):
            groups.setdefault(line.tags[tag] if tag else "", []).append(line)
    if not groups:
        wanted = [f"the {what} {name!r}" for what, name in (("measurement", measurement), ("tag", tag)) if name]
        raise AbsentError(f"no line has {' and '.join(wanted) or 'a field'}; check payload.measurement and device")
    return groups


def _lines(packet: Packet) -> list[_Line]:
    try:
        text = packet.payload.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise PayloadError("not UTF-8 text, as line protocol is") from None
    lines = []
    series = cache(_series)
    position = _skip_blank(text, 0)
    while position < len(text):
        if not (match := _LINE.match(text, position)):
            number = text.count("\n", 0, position) + 1
            raise PayloadError(f"line {number} is not line protocol: {quoted(text[position:].splitlines()[0])}")
        fields = {_unescape(key): value for key, value in _PAIR.findall(match["fields"])}
        lines.append(_Line(*series(match["series"]), fields, match["time"]))
        position = _skip_blank(text, match.end())
    return lines


def _skip_blank(text: str, position: int) -> int:
    """Past any white space and comments."""
    blank = _BLANK.match(text, position)
    return blank.end() if blank else position


def _series(text: str) -> tuple[str, dict[str, str]]:
    """The measurement and the tags."""
    end = match.end() if (match := _MEASUREMENT.match(text)) else 0
    return _unescape(text[:end]), {_unescape(key): _unescape(value) for key, value in _TAG.findall(text, end)}


def _unescape(text: str) -> str:
    return _ESCAPE.sub(r"\1", text) if "\\" in text else text


def _sample(text: str) -> float:
    if not _NUMBER.fullmatch(text):
        raise PayloadError(f"the sample {quoted(text)} is not a number; check channel")
    return float(text.rstrip("iu"))
