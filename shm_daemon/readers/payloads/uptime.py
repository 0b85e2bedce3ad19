"""Unix times from a clock that counts from the device's start, and may wrap."""

import math
from collections.abc import Sequence

WRAP_TICKS = 2**32  # where such a counter usually starts again
RESTART_S = 30.0  # a clock that goes back, or gains on the host's, by this much in one message has started anew
REVIEW_S = 60.0  # of arrivals, of which the promptest shows how far the clock has drifted
DRIFT_S = 2.0  # beyond this the clock is set anew, before it parts from the cable's other sensors


class Uptime:
    """The count keeps its own spacing. Arrival only says where it began."""

    def __init__(self, tick_s: float) -> None:
        self._wrap_s = WRAP_TICKS * tick_s
        self._last: float | None = None  # unwrapped
        self._offset_s = self._arrival = self._review_at = 0.0
        self._least_lag_s = math.inf

    def to_unix(self, uptimes: Sequence[float], arrival: float, lasts_s: float = 0.0) -> list[float]:
        """``lasts_s`` is how long the message's samples go on after its newest time."""
        unwrapped, last = [], uptimes[0] if self._last is None else self._last
        for uptime in uptimes:
            unwrapped.append(last := uptime + round((last - uptime) / self._wrap_s) * self._wrap_s)
        lag_s = arrival - lasts_s - max(unwrapped) - self._offset_s
        if self._last is None or self._restarted(min(unwrapped) - self._last, min(uptimes), arrival):
            self._set(lag_s, arrival)
        else:
            self._least_lag_s = min(self._least_lag_s, lag_s)
            if arrival >= self._review_at:
                self._set(self._least_lag_s if abs(self._least_lag_s) > DRIFT_S else 0.0, arrival)
        self._last, self._arrival = max(unwrapped), arrival
        return [each + self._offset_s for each in unwrapped]

    def _restarted(self, advance_s: float, uptime: float, arrival: float) -> bool:
        silence_s = arrival - self._arrival
        # A message that comes again is a little old too, but not from a start within the silence.
        return not -RESTART_S < advance_s < silence_s + RESTART_S or (advance_s < 0 and uptime < silence_s)

    def _set(self, shift_s: float, arrival: float) -> None:
        self._offset_s += shift_s
        self._least_lag_s, self._review_at = math.inf, arrival + REVIEW_S
