"""The times of a payload's samples, as Unix seconds.

``to_seconds`` reads a time that the payload states, or names the key that would make it one. ``UptimeDater`` serves a
clock that counts from the device's start, and ``ArrivalDater`` samples that come with no time at all.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone

import numpy as np

from shm_daemon.config.payload import PRESETS, PayloadConfig
from shm_daemon.model.blocks import ArrivalDatedBlock, Block
from shm_daemon.readers.payloads.limits import MAX_TIME_S, PayloadError
from shm_daemon.readers.payloads.readings import quoted, to_number
from shm_daemon.util.arrays import Floats

PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
PRESENT_S = (1e9, MAX_TIME_S)  # from 2001 on: a number lies within this in at most one unit

WRAP_TICKS = 2**32  # where a counter of uptime usually starts again
RESTART_S = 30.0  # a clock that goes back, or gains on the host's, by this much in one message has started anew
REVIEW_S = 60.0  # of arrivals, of which the promptest shows how far the clock has drifted
MAX_DRIFT_S = 2.0  # beyond this the clock is set anew, before it parts from the cable's other sensors

JOINED_BLOCK_S = 0.5  # shorter messages are joined, so that a link's jitter is small against a block
ON_TIME_SHARE = 0.3  # of a block: under half, so that a lost one shows, and over any error of rate that is still used
STALL_DRIFT = 0.02  # of a stall's length, which the count may be off by through an error of rate
HOLD_S, HOLD_BLOCKS = 3.0, 3  # a link that has not caught up after both has lost something
BACKLOG_SPEED = 8.0  # times real speed: a backlog, which is dated from its end
LONGEST_BACKLOG_S = 60.0  # whatever comes that fast for longer has a wrong rate_hz
MAX_HELD_SAMPLES = 2**21  # 16 MB; beyond this, the oldest are dropped
REMEMBERED_MESSAGES = 32  # as a broker sends up to 20 again after a break
LEAST_DISTINCT = 8  # values in a message whose exact repeat cannot be chance


def to_seconds(value: object, layout: PayloadConfig) -> float:
    """Unix seconds, or seconds since the device's start."""
    unit = layout.time_unit or "s"
    number = _finite_number(value)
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
    raise _wrong_time(value, layout)


def any_present_time(value: object) -> float | None:
    """Unix seconds from a Unix time in any unit, or from ISO 8601, which is UTC unless it says otherwise."""
    if (number := _finite_number(value)) is None:
        t = _date(value, 0.0)
        return t if t is not None and t >= PRESENT_S[0] else None
    return number / PER_SECOND[unit] if (unit := _likely_unit(number)) else None


class UptimeDater:
    """Unix times from a clock that counts from the device's start, in ticks of ``tick_s``, and may wrap.

    The count keeps its own spacing. Arrival only says where it began.
    """

    def __init__(self, tick_s: float) -> None:
        self._wrap_s = WRAP_TICKS * tick_s
        self._last: float | None = None  # unwrapped
        self._offset_s = self._last_arrival = self._review_at = 0.0
        self._least_lag_s = math.inf

    def to_unix(self, uptimes: Sequence[float], arrival: float, lasts_s: float = 0.0) -> list[float]:
        """``lasts_s`` is how long the message's samples go on after its newest time."""
        unwrapped = []
        last = uptimes[0] if self._last is None else self._last
        for uptime in uptimes:
            last = uptime + round((last - uptime) / self._wrap_s) * self._wrap_s
            unwrapped.append(last)
        lag_s = arrival - lasts_s - max(unwrapped) - self._offset_s
        if self._last is None or self._restarted(min(unwrapped) - self._last, min(uptimes), arrival):
            self._shift(lag_s, arrival)
        else:
            self._least_lag_s = min(self._least_lag_s, lag_s)
            if arrival >= self._review_at:
                self._shift(self._least_lag_s if abs(self._least_lag_s) > MAX_DRIFT_S else 0.0, arrival)
        self._last, self._last_arrival = max(unwrapped), arrival
        return [each + self._offset_s for each in unwrapped]

    def _restarted(self, advance_s: float, uptime: float, arrival: float) -> bool:
        silence_s = arrival - self._last_arrival
        # A message that comes again is a little old too, but not from a start within the silence.
        return not -RESTART_S < advance_s < silence_s + RESTART_S or (advance_s < 0 and uptime < silence_s)

    def _shift(self, shift_s: float, arrival: float) -> None:
        self._offset_s += shift_s
        self._least_lag_s, self._review_at = math.inf, arrival + REVIEW_S


@dataclass(frozen=True)
class _HeldBlock:
    """Samples that wait for their date. With ``joined``, they came in several messages."""

    samples: Floats
    arrival: float
    joined: bool


class ArrivalDater:
    """Dates samples that come with no time, by their count and the times at which they arrive.

    A block that comes on time is stamped with its arrival, so the stream measures the rate against the host's clock.
    One that does not is held until the next ones show whether the link stalled and caught up, or samples were lost.
    """

    def __init__(self, sensor: str, rate_hz: float) -> None:
        self._sensor, self._rate_hz = sensor, rate_hz
        self._parts: list[Floats] = []
        self._count = 0  # of the samples in those parts
        self._held: deque[_HeldBlock] = deque()
        self._held_s = 0.0
        self._end: float | None = None  # of the last block handed out
        self._last_arrival = 0.0
        self._fingerprints: deque[int] = deque(maxlen=REMEMBERED_MESSAGES)

    @property
    def waiting(self) -> bool:
        return bool(self._parts or self._held)

    @property
    def patience_s(self) -> float:
        """The silence after which nothing more will come to settle what is held."""
        return max(HOLD_S, HOLD_BLOCKS * self._duration_s(self._held[-1])) if self._held else HOLD_S

    def add(self, samples: Floats, arrival: float) -> list[Block]:
        """Take one message's samples. Returns the blocks whose dates are settled."""
        fingerprint = hash(samples.tobytes())
        if fingerprint in self._fingerprints and len(np.unique(samples)) >= LEAST_DISTINCT:
            return []
        self._fingerprints.append(fingerprint)
        self._parts.append(samples)
        self._count += len(samples)
        self._last_arrival = arrival
        if self._count < JOINED_BLOCK_S * self._rate_hz:
            return []
        self._hold()
        ends = self._settled_ends(arrival)
        return self._release(ends) if ends else []

    def flush(self) -> list[Block]:
        """Date all that is held, since no more is coming."""
        if self._parts:
            self._hold()
        return self._release(self._dated_back()) if self._held else []

    def _settled_ends(self, arrival: float) -> list[float]:
        """The time at which each held block ends. Empty if they must wait for more."""
        held = self._held
        block_s = self._duration_s(held[-1])
        tolerance_s = ON_TIME_SHARE * block_s
        if self._end is not None:
            late_s = arrival - self._end - self._held_s
            if abs(late_s) <= min(tolerance_s + STALL_DRIFT * (self._held_s - block_s), block_s / 2):
                # On time, or caught up with nothing missing.
                shares = np.cumsum([self._duration_s(each) for each in held]) / self._held_s
                ends: list[float] = (self._end + shares * (arrival - self._end)).tolist()
                return ends
        waited_s = arrival - held[0].arrival
        if waited_s < HOLD_S or len(held) < HOLD_BLOCKS:
            return []
        if abs(arrival - held[-2].arrival - block_s) <= tolerance_s:  # the usual pace is back, after a loss
            return self._dated_back()
        may_be_backlog = self._held_s > BACKLOG_SPEED * waited_s or len(held) < 2 * HOLD_BLOCKS
        if may_be_backlog and waited_s < LONGEST_BACKLOG_S:
            return []
        # They keep coming at another pace than the rate's, which the stream must get to see.
        return [each.arrival for each in held]

    def _hold(self) -> None:
        """Join the messages that have come into one held block."""
        self._held.append(_HeldBlock(np.concatenate(self._parts), self._last_arrival, joined=len(self._parts) > 1))
        self._held_s += self._duration_s(self._held[-1])
        self._parts, self._count = [], 0
        while self._held_s * self._rate_hz > MAX_HELD_SAMPLES:
            self._held_s -= self._duration_s(self._held.popleft())

    def _dated_back(self) -> list[float]:
        """Each block ended no later than it arrived, and no later than the next one began."""
        ends, limit = [], self._held[-1].arrival
        for each in reversed(self._held):
            block_s = self._duration_s(each)
            ends.append(each.arrival if each.arrival < limit + ON_TIME_SHARE * block_s / 2 else limit)
            limit = ends[-1] - block_s
        return ends[::-1]

    def _release(self, ends: list[float]) -> list[Block]:
        pairs = zip(self._held, ends, strict=True)
        blocks: list[Block] = [
            ArrivalDatedBlock(self._sensor, end - self._duration_s(each), self._rate_hz, each.samples, each.joined)
            for each, end in pairs
        ]
        self._held.clear()
        self._held_s, self._end = 0.0, ends[-1]
        return blocks

    def _duration_s(self, held: _HeldBlock) -> float:
        return len(held.samples) / self._rate_hz


def _wrong_time(value: object, layout: PayloadConfig) -> PayloadError:
    """The error for a time that cannot be read, with the setting that would probably read it."""
    unit = layout.time_unit or "s"
    if (number := _finite_number(value)) is not None:
        likely = _likely_unit(number)
    else:
        likely = None if _date(value, 0.0) is None else "iso8601"
    expected = {"iso8601": "an ISO 8601 date and time", "s": "in Unix seconds"}.get(unit, f"in Unix {unit}")
    cause = f"the time {quoted(value)} is not {expected}"
    if "time_unit" not in PRESETS[layout.format or "json"].keys:
        return PayloadError(f"{cause}, as this format requires")
    if not likely:
        return PayloadError(f"{cause}; check payload.time and payload.time_unit")
    cure = f"set payload.time_unit: {likely}"
    if likely == "s":
        cure += ", or payload.time_origin: boot if it counts from the device's start"
    return PayloadError(f"{cause}; {cure}")


def _likely_unit(number: float) -> str | None:
    return next((unit for unit, count in PER_SECOND.items() if PRESENT_S[0] <= number / count < PRESENT_S[1]), None)


def _finite_number(value: object) -> float | None:
    number = to_number(value)
    return number if number is not None and math.isfinite(number) else None


def _date(value: object, utc_offset_h: float) -> float | None:
    if not isinstance(value, str) or len(value) <= len("2026-01-01"):
        return None
    try:
        date = datetime.fromisoformat(value)
        t = (date if date.tzinfo else date.replace(tzinfo=timezone(timedelta(hours=utc_offset_h)))).timestamp()
    except (ValueError, OverflowError):
        return None
    return t if 0 <= t < MAX_TIME_S else None
