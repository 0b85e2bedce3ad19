"""A payload's time as seconds, or the key that would make it one."""

import math
from datetime import datetime, timedelta, timezone

from shm_daemon.config.payload import PRESETS, PayloadConfig
from shm_daemon.readers.payloads.limits import MAX_TIME_S, PayloadError
from shm_daemon.readers.payloads.readings import quoted

PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
PRESENT_S = (1e9, MAX_TIME_S)  # from 2001 on: a number lies within this in at most one unit


def to_seconds(value: object, layout: PayloadConfig) -> float:
    """Unix seconds, or seconds since the device's start."""
    unit = layout.time_unit or "s"
    number = _number(value)
    if unit == "iso8601":
        if number is None and (t := _date(value, layout.utc_offset_h or 0.0)) is not None:
            return t
    elif number is not None:
        t = number / PER_SECOND[unit]
        if PRESENT_S[0] <= t < PRESENT_S[1]:
            return t
        # An early time that no other unit explains is from a clock that has not been set.
        if 0 <= t < MAX_TIME_S and (layout.time_origin == "boot" or not _likely_unit(number)):
            return t
    raise wrong_time(value, layout)


def any_present_time(value: object) -> float | None:
    """Unix seconds from a Unix time in any unit, or from ISO 8601, which is UTC unless it says otherwise."""
    if (number := _number(value)) is None:
        t = _date(value, 0.0)
        return t if t is not None and t >= PRESENT_S[0] else None
    return number / PER_SECOND[unit] if (unit := _likely_unit(number)) else None


def wrong_time(value: object, layout: PayloadConfig) -> PayloadError:
    unit, number = layout.time_unit or "s", _number(value)
    likely = _likely_unit(number) if number is not None else "iso8601" if _date(value, 0.0) is not None else None
    expected = {"iso8601": "an ISO 8601 date and time", "s": "in Unix seconds"}.get(unit, f"in Unix {unit}")
    cause = f"the time {quoted(value)} is not {expected}"
    if "time_unit" not in PRESETS[layout.format or "json"].keys:
        return PayloadError(f"{cause}, as this format requires")
    if not likely:
        return PayloadError(f"{cause}; check payload.time and payload.time_unit")
    uptime = ", or payload.time_origin: boot if it counts from the device's start" * (likely == "s")
    return PayloadError(f"{cause}; set payload.time_unit: {likely}{uptime}")


def _likely_unit(number: float) -> str | None:
    return next((unit for unit, count in PER_SECOND.items() if PRESENT_S[0] <= number / count < PRESENT_S[1]), None)


def _number(value: object) -> float | None:
    """Text counts too, since JavaScript cannot write nanoseconds as a number."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        return number if math.isfinite(number := float(value)) else None
    except (ValueError, OverflowError):
        return None


def _date(value: object, utc_offset_h: float) -> float | None:
    if not isinstance(value, str) or len(value) <= len("2026-01-01"):
        return None
    try:
        date = datetime.fromisoformat(value)
        t = (date if date.tzinfo else date.replace(tzinfo=timezone(timedelta(hours=utc_offset_h)))).timestamp()
    except (ValueError, OverflowError):
        return None
    return t if 0 <= t < MAX_TIME_S else None
