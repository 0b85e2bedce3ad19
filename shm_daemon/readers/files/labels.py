"""Reads the label of a column, such as ``ACC01_z [g]`` or ``timestamp_ms``, for its unit and what it holds."""

import re
import unicodedata

from shm_daemon.model.mechanics import GRAVITY_M_PER_S2
from shm_daemon.util.units import DAY_S, HOUR_S, MINUTE_S

# Factors to m/s², and to seconds.
_ACCELERATIONS = {
    **dict.fromkeys(("m/s2", "m/s^2", "m/s/s", "ms-2", "ms^-2"), 1.0),
    **dict.fromkeys(("gal", "cm/s2", "cm/s^2"), 1e-2),
    **dict.fromkeys(("mm/s2", "mm/s^2"), 1e-3),
    "g": GRAVITY_M_PER_S2,
    "mg": GRAVITY_M_PER_S2 * 1e-3,
    "μg": GRAVITY_M_PER_S2 * 1e-6,
}
_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "秒"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds", "毫秒"), 1e-3),
    **dict.fromkeys(("us", "μs", "usec", "micros", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanosecond", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "minute", "minutes"), float(MINUTE_S)),
    **dict.fromkeys(("h", "hour", "hours"), float(HOUR_S)),
    **dict.fromkeys(("day", "days"), float(DAY_S)),
}
# With TS, RN and Smp, which Campbell's loggers write under the names.
_OTHER_UNITS = {"-", "v", "mv", "volts", "n", "kn", "mm", "deg", "°c", "degc", "counts", "ts", "rn", "smp", "avg"}
_UNITS = {*_ACCELERATIONS, *_SECONDS, *_OTHER_UNITS}

_BRACKETS = re.compile(r"[\[(]([^\[\]()]*)[\])]\s*$")
_TIME = re.compile(
    r"time|\b(t|ts|date|epoch|unix|utc|elapsed|millis|micros|seconds?|secs?|temps|tiempo|tempo|tijd|czas|время)\b"
    r"|zeit|datum|时间|時間|時刻|시간"
)
_BOOKKEEPING = re.compile(
    r"\b(valid(ity)?|invalid|flags?|status|quality|ok|crc|checksum|id|index|idx|counter|cnt|seq(uence)?|record|row)\b"
)
_SENSOR = re.compile(r"((sensor|channel|node|device|axis|cable)( (id|name|no|number))?|id|name|tag|topic|field)")


def with_unit(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if name and unit else name


def without_unit(label: str) -> str:
    return _BRACKETS.sub("", label).strip()


def unit_of(label: str) -> str | None:
    """The unit as the label spells it in brackets. Round brackets may hold a number or a remark instead."""
    bracketed = _BRACKETS.search(unicodedata.normalize("NFC", label).replace("（", "(").replace("）", ")"))
    if not bracketed:
        return None
    unit = bracketed[1].strip()
    if not re.search(r"[^\W\d]|%|°", unit):
        return None
    if bracketed[0].startswith("[") or "/" in unit or _fold(unit) in _UNITS:
        return unit
    return None


def has_acceleration_unit(label: str) -> bool:
    """Whether the label's unit is one of acceleration."""
    return _unit(label) in _ACCELERATIONS


def is_unit(cell: str) -> bool:
    """Whether a cell of a header holds only a unit."""
    text = _fold(cell)
    return text in _UNITS or bool(_BRACKETS.match(text))


def to_metres_per_second_squared(label: str) -> float:
    """The factor that takes the column to m/s², or 1 when its unit is not a known acceleration."""
    return _ACCELERATIONS.get(_unit(label), 1.0)


def to_seconds(label: str) -> float | None:
    """The factor that takes a column of times to seconds, if the label names its unit."""
    return next((_SECONDS[word] for word in reversed(_words(label).split()) if word in _SECONDS), None)


def names_time(label: str) -> bool:
    return bool(_TIME.search(_words(label))) or _unit(label) in _SECONDS or _fold(label) in _SECONDS


def names_bookkeeping(label: str) -> bool:
    """Whether the label is that of a counter, an id or a validity flag."""
    return bool(_BOOKKEEPING.search(_words(label)))


def names_sensor(label: str) -> bool:
    """Whether the label is that of a column which says whose sample a row holds."""
    return bool(_SENSOR.fullmatch(_words(label)))


def _fold(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().strip()


def _words(label: str) -> str:
    """The label's words in lower case, split at punctuation and in camelCase."""
    return _fold(re.sub(r"(?<=[a-z]{2})(?=[A-Z])|[\W_]+", " ", label))


def _unit(label: str) -> str:
    """The bracketed unit as the tables above spell it, or an empty string."""
    bracketed = _BRACKETS.search(_fold(label))
    return bracketed[1].replace(" ", "") if bracketed else ""
