"""Filters a thermometer's readings into the temperatures that steel and concrete follow, some time behind."""

import math
from collections import deque

from shm_daemon.trend.state import FilteredTemperature, ThermometerState

LAGS_S = (300.0, 3600.0, 14400.0)  # a thermometer on the cable itself, a sheathed cable, and a deck
SLOW_LAG_S = 86400.0
SPACING_S = 20.0  # readings closer than this add nothing
KEPT = 256  # readings, for forces that come after them: over an hour's
JUMP_C = 3.0  # a reading this far from the last one counts only if the next bears it out
STUCK_S = 86400.0  # a coarse thermometer may show one value through a dull night, but not for this long
SETTLE_S = 2 * LAGS_S[-1]  # after a silence, the lagging temperatures are guesses for as long again, or up to this


class Thermometer:
    """One cable's recent readings, without spikes. Times are the sensors'. It keeps ``state`` up to date."""

    def __init__(self, max_age_s: float, state: ThermometerState) -> None:
        self._max_age_s, self._state = max_age_s, state
        self._readings = deque([state.last] if state.last else [], maxlen=KEPT)
        self._suspect_c: float | None = None

    def add(self, t: float, celsius: float) -> None:
        readings, state = self._readings, self._state
        if readings and -self._max_age_s < t - readings[-1].t < SPACING_S:
            return
        while readings and readings[-1].t > t - SPACING_S:  # the clock went back, or those were dated wrongly
            readings.pop()
        if not readings:
            filtered = FilteredTemperature(t, celsius, (celsius, celsius, celsius), celsius)
            state.settled_at = t + SETTLE_S
        elif (silence_s := t - readings[-1].t) > self._max_age_s:
            filtered = _bridged(readings[-1], t, celsius)
            state.settled_at = t + min(silence_s, SETTLE_S)
        elif self._is_spike(celsius, readings[-1].celsius):
            return
        else:
            held = _held(readings[-1], t)
            filtered = FilteredTemperature(t, celsius, held.lagged_c, held.slow_c)
        if not readings or celsius != readings[-1].celsius:
            state.same_since = t
        readings.append(filtered)
        state.last, self._suspect_c = filtered, None

    def at(self, t: float) -> FilteredTemperature | None:
        """The temperature at ``t``; None if the thermometer was silent or stuck at that time."""
        if not self._readings or self._is_stuck(t):
            return None
        filtered = next((each for each in reversed(self._readings) if each.t <= t), self._readings[0])
        return _held(filtered, t) if abs(t - filtered.t) <= self._max_age_s else None

    def is_settled(self, t: float) -> bool:
        """Whether the lagged temperatures have had time to forget a start or a silence."""
        return not t < self._state.settled_at < t + 2 * SETTLE_S

    def trouble(self, t: float) -> str:
        """Why there is no temperature at ``t``."""
        if not self._readings:
            return "the thermometer has not been heard"
        last = self._readings[-1]
        if last.t - t > self._max_age_s:
            return f"the thermometer's readings are dated {last.t - t:.0f} s after the samples"
        if t - last.t > self._max_age_s:
            return f"the thermometer's last reading is dated {t - last.t:.0f} s before the samples"
        return f"the thermometer has shown {last.celsius:g} °C for a day"

    def _is_stuck(self, t: float) -> bool:
        return min(t, self._readings[-1].t) - self._state.same_since >= STUCK_S

    def _is_spike(self, celsius: float, last_c: float) -> bool:
        """Whether a reading has jumped, and the one before it did not jump the same way."""
        suspect_c, self._suspect_c = self._suspect_c, celsius
        borne_out = suspect_c is not None and (suspect_c - last_c) * (celsius - last_c) > 0
        return abs(celsius - last_c) > JUMP_C and not borne_out


def _held(filtered: FilteredTemperature, t: float) -> FilteredTemperature:
    """The filter's state at ``t``, had the temperature stayed as it was read."""
    seconds, celsius = max(t - filtered.t, 0.0), filtered.celsius
    fast, middle, late, slow = (
        celsius + (value - celsius) * math.exp(-seconds / lag_s)
        for value, lag_s in zip((*filtered.lagged_c, filtered.slow_c), (*LAGS_S, SLOW_LAG_S), strict=True)
    )
    return FilteredTemperature(t, celsius, (fast, middle, late), slow)


def _bridged(filtered: FilteredTemperature, t: float, celsius: float) -> FilteredTemperature:
    """The filter's state at ``t``, had the temperature gone steadily to ``celsius``."""
    held, seconds = _held(filtered, t), t - filtered.t
    fast, middle, late, slow = (
        value + (celsius - filtered.celsius) * (1 + math.expm1(-seconds / lag_s) * lag_s / seconds)
        for value, lag_s in zip((*held.lagged_c, held.slow_c), (*LAGS_S, SLOW_LAG_S), strict=True)
    )
    return FilteredTemperature(t, celsius, (fast, middle, late), slow)
