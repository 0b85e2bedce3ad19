"""The state machine behind every rule."""

import uuid
from dataclasses import dataclass
from typing import Literal

from shm_daemon.model.events import AlertChange, AlertState, Severity
from shm_daemon.model.snapshot import AlarmState

# Any fixed value would do. Changing it changes every episode's id.
_ID_NAMESPACE = uuid.UUID("6f1d3c52-8a47-4be0-9c35-0d7e2b9a41f8")
_ROUNDING_S = 1e-4  # sums of differences of Unix times fall short of a round delay by about this


@dataclass(frozen=True)
class Delay:
    """How much evidence an alarm needs to change its state.

    It changes after ``evidence_s`` of evidence. Contrary evidence for over ``lapse_s`` restarts the count.
    """

    evidence_s: float
    lapse_s: float = 0.0


@dataclass
class Alarm:
    """One condition of a rule, which is inactive, pending or firing.

    It counts the seconds of evidence that it is shown and reads no clock, so missing data change nothing. A rule may
    have several alarms: one for each ``severity``, each ``side`` of a baseline, or each of its ``sensors``.
    """

    cable: str
    rule: str
    severity: Severity
    on: Delay
    off: Delay
    firing: bool = False
    since: float | None = None
    evidence_s: float = 0.0
    contrary_s: float = 0.0
    side: str = ""
    sensors: tuple[str, ...] = ()
    held: bool = False
    """Whether the samples may be old ones, which can fire the alarm, but are no evidence that it has ended."""

    @property
    def key(self) -> str:
        """Names the alarm in a snapshot."""
        return "/".join(filter(None, (self.rule, self.severity, self.side, *self.sensors)))

    @property
    def state(self) -> Literal["inactive", "pending", "firing"]:
        if self.firing:
            return "firing"
        return "inactive" if self.since is None else "pending"

    def observe(self, start: float, seconds: float, breached: bool) -> bool:
        """Note that the condition did or did not hold for ``seconds`` from ``start``.

        Returns whether that fired or resolved the alarm, in which case the caller must take the ``change``.
        """
        delay = self.off if self.firing else self.on
        if breached == self.firing:
            self.contrary_s += seconds
            if self.contrary_s >= delay.lapse_s:
                self.reset()
            return False
        if self.firing and self.held:
            return False
        if self.since is None:
            self.since = start
        self.evidence_s += seconds
        self.contrary_s = 0.0
        if self.evidence_s < delay.evidence_s - _ROUNDING_S:
            return False
        self.firing = not self.firing
        self.evidence_s = 0.0
        return True

    def reset(self) -> None:
        """Drop the evidence gathered towards the next change."""
        self.evidence_s = self.contrary_s = 0.0
        if not self.firing:
            self.since = None

    def snapshot(self) -> AlarmState:
        return AlarmState(self.firing, self.since, self.evidence_s, self.contrary_s)

    def restore(self, state: AlarmState) -> None:
        self.firing = state.firing and state.since is not None
        self.since = state.since
        self.evidence_s, self.contrary_s = state.evidence_s, state.contrary_s

    def change(self, t: float, value: float | None, limit: float | None, message: str) -> AlertChange:
        """The change that ``observe`` has just reported. The id depends only on the cable, the rule and the onset."""
        change = self.reading(t, value, limit, message)
        self.reset()
        return change

    def reading(self, t: float, value: float | None, limit: float | None, message: str) -> AlertChange:
        """The alarm as it stands. For one that goes on firing, this gives its episode the present value."""
        since = self.since
        if since is None:
            raise RuntimeError(f"{self.rule} of {self.cable} has no change to report")
        episode = str(uuid.uuid5(_ID_NAMESPACE, f"{self.cable}/{self.rule}/{since:.3f}"))
        state: AlertState = "firing" if self.firing else "resolved"
        return AlertChange(
            id=episode,
            cable=self.cable,
            rule=self.rule,
            state=state,
            severity=self.severity,
            t=t,
            since=since,
            value=value,
            limit=limit,
            message=message,
            sensors=self.sensors,
        )


def or_default(value: float | None, default: float) -> float:
    return default if value is None else value
