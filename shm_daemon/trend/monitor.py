"""One cable's long-term monitor: results and temperatures in; compensation, trends and their alerts out."""

import math
from collections.abc import Iterator
from statistics import median

from shm_daemon.alerts.alarm import Alarm, Delay
from shm_daemon.alerts.baseline import can_learn_from
from shm_daemon.alerts.episodes import Episodes
from shm_daemon.alerts.force import Allowance
from shm_daemon.alerts.statuses import Readiness
from shm_daemon.config.members import CableConfig
from shm_daemon.model.events import (
    AlertChange,
    Compensation,
    CompensationState,
    ForceResult,
    RuleState,
    RuleStatus,
    Trend,
)
from shm_daemon.model.track import Revision
from shm_daemon.trend.drift import SIGMAS, DriftRule
from shm_daemon.trend.history import TrendHistory
from shm_daemon.trend.response import Effect, ThermalResponse
from shm_daemon.trend.spans import Span, SpanBuilder
from shm_daemon.trend.state import FilteredTemperature, Hour, TrendState
from shm_daemon.trend.thermometer import Thermometer
from shm_daemon.util.units import DAY_S

FORCE_RULES = frozenset({"force_high", "force_low", "force_change", "force_drift"})
SLEW_PER_S = 0.012 / 3600  # the fastest that the thermometer moves the baseline: slower than that can follow the force
MAX_UNSEEN = 0.1  # the most that temperature is taken to have done to the force during an outage
DRIFT_BLIND_S = 6 * DAY_S  # twice what force_drift may need to be armed
VAGUE_LIMITS = 2.0  # it is blind when a drift of this many times its limit could be chance


class TrendMonitor:
    """Joins the steps of this package for one cable, and judges ``force_drift`` and ``no_temperature``.

    It keeps ``state`` up to date. Times are the sensors'.
    """

    def __init__(self, cable: CableConfig, episodes: Episodes, state: TrendState) -> None:
        self.state = state
        self._cable = cable.id
        self._episodes = episodes
        self._max_age_s = cable.temperature.max_age_s if cable.temperature else 0.0
        self.thermometer = Thermometer(self._max_age_s, state.thermometer) if cable.temperature else None
        self._response = ThermalResponse(state.response)
        self._history = TrendHistory(state, self._response, self.thermometer is not None)
        self._spans = SpanBuilder()
        self._sleeps = any(sensor.burst_period_s for sensor in cable.sensors)
        self._drift = DriftRule(cable.id, cable.alerts)
        self._no_temperature = Alarm(cable.id, "no_temperature", "warning", on=Delay(self._max_age_s), off=Delay(0.0))
        self.alarms = list(self._drift.alarms)
        if self.thermometer:
            self.alarms.append(self._no_temperature)
        self._lead = 0.0  # of the temperature's effect over what the baseline has been moved by
        self._unknown_since: float | None = None  # since when the temperature's effect has been unknown
        self._readiness_t: float | None = None

    def rebaseline(self) -> None:
        self._history.rebaseline()
        self._drift.reset()
        self._spans = SpanBuilder()

    def revise(self, revision: Revision) -> None:
        self.state.revise(revision)
        self._spans = SpanBuilder()

    def compensation(self, result: ForceResult) -> Compensation | None:
        """The result's force at the anchor's temperature, as far as that is known; None with no thermometer."""
        if not self.thermometer:
            return None
        filtered, effect = self._effect(result.t)
        celsius = filtered.celsius if filtered else None
        if effect is None or result.force_kn is None or result.force_std_kn is None:
            return Compensation(state=_compensation_state(filtered, effect), temperature_c=celsius)
        factor = math.exp(-effect.size)
        std_kn = factor * math.hypot(result.force_std_kn, result.force_kn * effect.std)
        return Compensation(
            state="active", temperature_c=celsius, force_kn=factor * result.force_kn, force_std_kn=std_kn
        )

    def allowance(self, t: float, baseline_kn: float | None) -> Allowance:
        """What ``force_change`` must put down to temperature for the estimates up to ``t``, and what it must not."""
        state = self.state
        filtered, effect = self._effect(t)
        applied = state.applied
        if not (filtered and effect and state.anchor and state.anchor.lagged_c):
            return self._allowance_without_temperature(t)
        self._unknown_since = None
        state.applied = filtered
        shift = 0.0
        if applied:
            self._lead += effect.size - self._response.of_moment(applied, state.anchor.lagged_c).size
            room = SLEW_PER_S * abs(t - applied.t)
            shift = max(-room, min(room, self._lead))
            self._lead -= shift
        if baseline_kn and state.reference:
            expected = state.reference.log_force + state.scale + effect.size
            followed = math.log(baseline_kn) + shift + self._lead - expected
            state.absorbed = median((0.0, followed, state.lasting))
        return Allowance(shift=shift, low=min(self._lead, 0.0), high=max(self._lead, 0.0), absorbed=state.absorbed)

    def on_result(self, result: ForceResult, seconds: float, last: bool) -> Iterator[Trend | AlertChange]:
        """Take a result that covers ``seconds`` of new data. After the ``last``, the data stop for now."""
        if self.thermometer:
            yield from self._judge_thermometer(self.thermometer, result.t, seconds)
        if can_learn_from(result.quality, result.reasons) and result.force_kn and result.frequency_hz:
            self._note_mechanics(result.force_kn / result.frequency_hz**2)
            for span in self._spans.add(result.series):
                yield from self.on_span(span)
        if last and self._sleeps:  # by the next burst, the thermometer may have forgotten this one's time
            for span in self._spans.flush():
                yield from self.on_span(span)

    def on_span(self, span: Span) -> Iterator[Trend | AlertChange]:
        """Add a span to the history, and judge the drift if that ends an hour."""
        filtered, _ = self._effect(span.t)
        settled = self.thermometer is not None and self.thermometer.is_settled(span.t)
        part = Hour(
            t=span.t,
            log_force=math.log(span.force_kn) - self.state.scale,
            lagged_c=filtered.lagged_c if filtered and settled else None,
            no_alert=not self._episodes.open,
            no_force_alert=FORCE_RULES.isdisjoint(self._episodes.open),
        )
        if self._history.add(part) and (reference_kn := self._reference_kn()):
            today, yesterday = self._history.drifts
            yield from self._episodes.take(self._drift.observe(today, yesterday, reference_kn, span.end))
        yield self._trend(span)

    def readiness(self, result: ForceResult, failing: bool) -> Iterator[Readiness]:
        """Whether ``force_drift`` can judge, if it is set. ``result`` is the latest."""
        if self._drift.alarms:
            state, cause = self._drift_state(result.t, failing)
            firing = any(alarm.firing for alarm in self._drift.alarms)
            seconds = min(abs(result.t - (self._readiness_t or result.t)), DAY_S)
            self._readiness_t = result.t
            judged_s = seconds if state == "armed" else 0.0
            yield Readiness(RuleStatus("force_drift", state, cause, past_limit=firing), judged_s, DRIFT_BLIND_S)

    def _drift_state(self, t: float, failing: bool) -> tuple[RuleState, str]:
        if failing:
            return "blind", "an internal error has stopped the trend"
        reference, hours = self.state.reference, self.state.hours
        today, yesterday = self._history.drifts
        if reference is None:
            needs = "estimates and temperatures" if self.thermometer else "estimates"
            return "learning", f"the reference takes a day of {needs} with no alert on the force"
        if not (today and yesterday and hours) or abs(t - hours[-1].t) > DAY_S:
            if abs(t - reference.t) < DAY_S:
                return "learning", "two days of estimates must agree"
            return "blind", "the last two days have too few estimates"
        if 100 * SIGMAS * today.std > VAGUE_LIMITS * self._drift.limit_percent:
            why = "with the temperature unknown" if today.basis == "guessed" else "so far"
            return "blind", f"the drift is too uncertain {why}"
        return "armed", ""

    def _reference_kn(self) -> float | None:
        return math.exp(self.state.reference.log_force + self.state.scale) if self.state.reference else None

    def _effect(self, t: float) -> tuple[FilteredTemperature | None, Effect | None]:
        """The temperature at ``t`` and its effect on the force, each if it is known."""
        filtered = self.thermometer.at(t) if self.thermometer else None
        anchor = self.state.anchor
        if filtered and anchor and anchor.lagged_c and self._response.known:
            return filtered, self._response.of_moment(filtered, anchor.lagged_c)
        return filtered, None

    def _allowance_without_temperature(self, t: float) -> Allowance:
        """After an outage the force may return before the thermometer. Until that is overdue, allow any weather."""
        state = self.state
        if self._unknown_since is None:
            self._unknown_since = t
        outage_s = abs(self._unknown_since - state.applied.t) if state.applied and self.thermometer else 0.0
        if outage_s > self._max_age_s > abs(t - self._unknown_since):
            room = min(SLEW_PER_S * outage_s, MAX_UNSEEN)
            return Allowance(low=-room, high=room, absorbed=state.absorbed)
        state.applied, self._lead = None, 0.0
        return Allowance(absorbed=state.absorbed if self.thermometer else 0.0)

    def _note_mechanics(self, kn_per_hz2: float) -> None:
        """A corrected length, mass or calibration changes the force per squared fundamental, and not the cable."""
        state = self.state
        if state.outdated and state.kn_per_hz2:
            state.scale += math.log(kn_per_hz2 / state.kn_per_hz2)
        state.kn_per_hz2, state.outdated = kn_per_hz2, False

    def _judge_thermometer(self, thermometer: Thermometer, t: float, seconds: float) -> list[AlertChange]:
        alarm = self._no_temperature
        if not alarm.observe(t - seconds, seconds, thermometer.at(t) is None):
            return []
        news = f"the force is not compensated: {thermometer.trouble(t)}" if alarm.firing else "the temperature is back"
        return self._episodes.take([alarm.change(t, t - (alarm.since or t), self._max_age_s, f"{self._cable}: {news}")])

    def _trend(self, span: Span) -> Trend:
        state = self.state
        filtered, effect = self._effect(span.t)
        drift = self._history.drifts[0]
        reference_kn = self._reference_kn()
        anchor_c = state.anchor.lagged_c[0] if self.thermometer and state.anchor and state.anchor.lagged_c else None
        known = anchor_c is not None and self._response.known
        return Trend(
            cable=self._cable,
            t=span.end,
            seconds=span.seconds,
            level_kn=span.force_kn,
            compensation=_compensation_state(filtered, effect) if self.thermometer else None,
            temperature_c=filtered.celsius if filtered else None,
            compensated_kn=span.force_kn * math.exp(-effect.size) if effect else None,
            kn_per_c=self._response.season.slope * (reference_kn or span.force_kn) if known else None,
            reference_kn=reference_kn,
            reference_c=anchor_c,
            reference_t=state.reference.t if state.reference else None,
            drift_percent=drift.percent if drift else None,
            drift_std_percent=100 * drift.std if drift else None,
        )


def _compensation_state(filtered: FilteredTemperature | None, effect: Effect | None) -> CompensationState:
    if effect:
        return "active"
    return "learning" if filtered else "no_temperature"
