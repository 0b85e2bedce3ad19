"""One mode's reference, and the rule ``mode_shift_<number>`` that compares with it."""

import math

import numpy as np

from shm_daemon.alerts.alarm import Alarm, Delay, levels, or_default
from shm_daemon.alerts.worsening import Recent
from shm_daemon.config.structures import StructureAlertsConfig
from shm_daemon.events import AlertChange
from shm_daemon.structure.state import WatchState

LEAST_SAMPLES, MOST_SAMPLES = 3, 48  # A reference rests on so many estimates, half a window apart.
REFERENCE_ERROR = 0.0025  # It is learnt until its standard error is this,
REFERENCE_SHARE = 1 / 6  # and this share of the lowest limit.
DEPARTURE_SIGMAS = 3.0  # An estimate this far from those before ends the learning, so that a shift is not learnt,
SCATTER = 0.003  # allowing for this much that load and amplitude move a real mode by.
LEVEL_SHARE = 0.2  # Estimates are averaged until their error is this share of the lowest limit.
SHIFT_SIGMAS = 3.5  # A shift counts only this far beyond the errors of its level and of the reference.
LEAST_DELAY_S = 120.0  # A shift has lasted after one window, in which an error of chance passes, and at least this.
CLEAR_DELAYS = 2.0  # An alert resolves after so many times its delay,
HYSTERESIS = 0.25  # with the shift this share of the limit within it,
LEFT_SHARE = 0.4  # and with no more than this share left of its largest size of late,
LATELY_S = 6 * 3600.0  # which fades over this long, so that the weather's slow pull never counts as a recovery;
GONE_SHARE = 0.25  # or else within this share of the limit, where it cannot be told from no shift.


class ShiftRule:
    """Value and limit are in percent of the reference. A rise counts as a drop does."""

    def __init__(self, structure: str, config: StructureAlertsConfig, state: WatchState) -> None:
        self.state, self._delay_s = state, config.delay_s
        self.name = f"mode_shift_{state.number}"
        self._levels = [
            (Alarm(structure, self.name, severity, Delay(0.0), Delay(0.0)), percent)
            for severity, percent in levels(config.mode_shift_warning_percent, config.mode_shift_percent)
        ]
        self.alarms = [alarm for alarm, _ in self._levels]
        self._recent = Recent()
        self._lasting: float | None = None
        self._lowest = min((percent / 100 for _, percent in self._levels), default=math.inf)

    def observe(
        self, t: float, seconds: float, window_s: float, frequency_hz: float, error: float, doubt: float
    ) -> list[AlertChange]:
        """Take an estimate from a window that ends at ``t``, of which ``seconds`` are new.

        Its ``error`` is of chance and averages out. Its ``doubt`` comes from the sensors' clocks and does not.
        """
        state = self.state
        if state.reference_hz is None:
            self._learn(seconds, window_s, frequency_hz, math.hypot(error, doubt))
        if state.reference_hz is None:
            return []
        aim = LEVEL_SHARE * self._lowest
        rate = min(2 * seconds / window_s * (aim / error) ** 2, 1.0) if error > aim else 1.0
        state.level += rate * (math.log(frequency_hz / state.reference_hz) - state.level)
        percent = 100 * math.expm1(state.level)
        state.held = max(abs(state.level), state.held * math.exp(-seconds / LATELY_S))
        chance = 100 * SHIFT_SIGMAS * math.hypot(min(error, aim), state.reference_error, doubt)
        delay_s = or_default(self._delay_s, max(window_s, LEAST_DELAY_S))
        lasting = min(self._recent.add(seconds, percent, delay_s) or [0.0], key=abs)
        self._lasting = lasting if abs(lasting) > chance else None
        changes = []
        for alarm, limit in self._levels:
            alarm.on, alarm.off = Delay(delay_s, delay_s / 2), Delay(CLEAR_DELAYS * delay_s)
            clear = min(max(100 * LEFT_SHARE * state.held, GONE_SHARE * limit), (1 - HYSTERESIS) * limit)
            breached = abs(percent) > (clear if alarm.firing else limit)
            if breached and not alarm.firing and abs(percent) < chance:
                continue
            if alarm.observe(t - seconds, seconds, breached):
                changes.append(alarm.change(t, percent, limit, self._message(alarm, percent)))
        return changes

    def readings(self, t: float) -> list[AlertChange]:
        """The present value of the alarms that fire: the least shift that has lasted for their delay."""
        if (percent := self._lasting) is None:
            return []
        firing = ((alarm, limit) for alarm, limit in self._levels if alarm.firing)
        return [alarm.reading(t, percent, limit, self._message(alarm, percent)) for alarm, limit in firing]

    def _message(self, alarm: Alarm, percent: float) -> str:
        return (
            f"{alarm.cable}: mode {self.state.number} {'is' if alarm.firing else 'is back at'} {abs(percent):.1f}% "
            f"{'above' if percent > 0 else 'below'} its reference of {self.state.reference_hz:.4g} Hz"
        )

    def _learn(self, seconds: float, window_s: float, frequency_hz: float, error: float) -> None:
        state, samples = self.state, self.state.samples
        state.waited_s += seconds
        if samples:
            mean_hz, mean_error = _mean(samples)
            if abs(math.log(frequency_hz / mean_hz)) > DEPARTURE_SIGMAS * math.hypot(error, mean_error, SCATTER):
                if len(samples) >= LEAST_SAMPLES:
                    self._fix(samples[:-1])  # The last may already hold some of the shift.
                    return
                samples.clear()  # Too few to tell which of the two is astray.
        if not samples or state.waited_s >= window_s / 2:
            samples.append((frequency_hz, error))
            state.waited_s = 0.0
            sure = _mean(samples)[1] <= min(REFERENCE_ERROR, REFERENCE_SHARE * self._lowest)
            if len(samples) >= (LEAST_SAMPLES if sure else MOST_SAMPLES):
                self._fix(samples)

    def _fix(self, samples: list[tuple[float, float]]) -> None:
        self.state.reference_hz, self.state.reference_error = _mean(samples)
        self.state.samples, self.state.waited_s = [], 0.0


def _mean(samples: list[tuple[float, float]]) -> tuple[float, float]:
    """Return the mean frequency and its error, given that each sample shares half its data with the last."""
    hz, errors = np.array(samples).T
    weights = 1 / (errors**2 + SCATTER**2)
    weights /= weights.sum()
    overlap = 2 * len(hz) / (len(hz) + 1)
    return math.exp(weights @ np.log(hz)), math.sqrt(overlap * float(weights**2 @ errors**2))
