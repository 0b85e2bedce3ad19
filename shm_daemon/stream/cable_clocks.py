"""The clocks of a cable's sensors together: which of them dates the results, and what is wrong with each."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from shm_daemon.model.snapshot import RateState
from shm_daemon.stream.rate import LEAST_STAMP_INTERVALS, RateFit
from shm_daemon.stream.sensor_clock import LONGEST_COUNTED_GAP_S, NOTABLE_STEP_S, SensorClock

GROSS_DEVIATION = 0.15  # no oscillator is this far off: the sensor is set up otherwise, or does not sample evenly
SURE_ERROR = 6e-4  # a standard error of the rate that leaves the force within 0.3%
JUMP_NOTICE_S = 300.0  # host time for which a step of the clock is reported
OTHER_CLOCK_PATIENCES = 3.0  # a sensor this far from the others is on another clock, unless a backlog explains it
MAX_BACKLOG_AGE_S = 30 * 86400.0  # nothing is queued for longer


@dataclass(frozen=True)
class Timing:
    """How far a sensor's sample times can be trusted.

    ``rate_hz`` is the measured sampling rate, or None until it is measured. ``deviation`` and ``error`` are shares of
    the nominal rate. With ``gross``, no frequency read from the sensor can be trusted. ``discontinuities`` are the
    times, on the sensors' clock, at which samples may be missing or misplaced by an unknown amount.
    """

    rate_hz: float | None
    deviation: float
    error: float
    gross: bool
    jitter_s: float | None
    discontinuities: tuple[float, ...]

    @property
    def unsure(self) -> bool:
        """Whether the rate is too uncertain for a good force."""
        return self.error > SURE_ERROR


class CableClocks:
    """The ``SensorClock`` of each sensor of a cable or structure, and the one offset that dates its results.

    Windows are cut in stream time, which runs on through a clock step. ``offset_s`` turns that into the sensors' time.
    A sensor that was heard within ``patience_s`` counts as delivering.
    """

    def __init__(self, rates_hz: Mapping[str, float], burst_periods_s: Mapping[str, float]) -> None:
        self._burst_periods_s = {sensor: burst_periods_s.get(sensor, 0.0) for sensor in rates_hz}
        self.sensors = {sensor: SensorClock(hz, self._burst_periods_s[sensor]) for sensor, hz in rates_hz.items()}
        self.offset_s = 0.0

    def clock_for(self, sensor: str, now: float, patience_s: float) -> SensorClock:
        """The clock for a block that arrives ``now``. Its own offset holds only while its stream is unbroken."""
        clock = self.sensors[sensor]
        if clock.offset_s != self.offset_s and now - clock.heard_at > LONGEST_COUNTED_GAP_S + patience_s:
            clock.realign(self.offset_s)
        return clock

    def update_offset(self, now: float, patience_s: float) -> None:
        """Move to another clock once no sensor that is being heard keeps the present one."""
        offsets = [clock.offset_s for clock in self.sensors.values() if now - clock.heard_at <= patience_s]
        if offsets and self.offset_s not in offsets:
            self.offset_s = min(offsets, key=lambda offset: abs(offset - self.offset_s))

    def note_rewind(self, now: float, notable: bool) -> None:
        """Stream time itself has gone back."""
        for clock in self.sensors.values():
            clock.discontinuities.clear()
            if notable and clock.heard_at > -math.inf:
                clock.stepped_at = now

    def has_jumped(self, sensor: str, now: float, head: float, patience_s: float) -> bool | None:
        """Whether a sensor's clock has just stepped, or is not the cable's. None while it is not being heard."""
        clock = self.sensors[sensor]
        if now - clock.stepped_at < JUMP_NOTICE_S:
            return True
        if now - clock.heard_at > patience_s + self._burst_periods_s[sensor]:
            return None
        distance = abs(clock.latest_end - head)
        if distance > OTHER_CLOCK_PATIENCES * patience_s + self._burst_periods_s[sensor] and len(self.sensors) > 1:
            heard = (each for each in self.sensors.values() if now - each.heard_at <= patience_s)
            backlog = any(each.lag.catching_up for each in heard)
            return None if backlog and distance < MAX_BACKLOG_AGE_S else True
        return abs(clock.offset_s - self.offset_s) > NOTABLE_STEP_S

    def timing(self, sensor: str, used_hz: float | None = None) -> Timing:
        """``used_hz`` is the rate in a window, which is an old estimate if the sensor's later blocks were refused."""
        clock = self.sensors[sensor]
        fit = clock.fit
        deviation = fit.rate_hz / fit.nominal_hz - 1
        measured = fit.steps >= LEAST_STAMP_INTERVALS
        # Where lost blocks cannot be seen, they lower the measured rate.
        error = max(fit.error, abs(deviation)) if clock.hides_losses else fit.error
        error = max(error, clock.slips.error, clock.pauses.rate_error)
        return Timing(
            rate_hz=1 / fit.period_s if measured else None,
            deviation=deviation,
            error=max(error, abs(used_hz / fit.rate_hz - 1)) if used_hz else error,
            gross=abs(deviation) > GROSS_DEVIATION or clock.wrong_rate.suspect,
            jitter_s=fit.jitter_s if measured else None,
            discontinuities=tuple(t + self.offset_s for t in clock.discontinuities),
        )

    def snapshot(self) -> dict[str, RateState]:
        """The sampling rates that are known well enough to be saved."""
        fits = {sensor: clock.fit for sensor, clock in self.sensors.items()}
        return {
            sensor: RateState(fit.nominal_hz, 1 / fit.period_s)
            for sensor, fit in fits.items()
            if fit.error < SURE_ERROR
        }

    def restore(self, rates: Mapping[str, RateState]) -> None:
        """A saved rate serves until the stamps have been measured again."""
        for sensor, clock in self.sensors.items():
            if (saved := rates.get(sensor)) and saved.nominal_hz == clock.fit.nominal_hz:
                clock.fit = RateFit(saved.nominal_hz, saved.measured_hz)
