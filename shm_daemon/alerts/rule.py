"""What a rule is built from: its warning and critical ``Limits``, and for a cable the base class ``CableRule``."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import SupportsFloat, TypeVar

from shm_daemon.alerts.alarm import Alarm, Delay
from shm_daemon.alerts.statuses import Readiness
from shm_daemon.model.events import AlertChange, ForceResult, RuleStatus, Severity

Value = TypeVar("Value", bound=SupportsFloat)


@dataclass(frozen=True)
class Limit:
    """A warning or a critical limit, in its rule's unit, with the alarm that fires past it."""

    value: float
    alarm: Alarm


class Limits:
    """Those of a rule's two limits that are set, the milder first. With neither, the rule is not set.

    ``on`` and ``off`` are the delays before an alarm fires and resolves, and ``side`` is as in ``Alarm``.
    """

    def __init__(
        self,
        cable: str,
        rule: str,
        *,
        warning: float | None,
        critical: float | None,
        on: Delay,
        off: Delay,
        side: str = "",
    ) -> None:
        values: dict[Severity, float | None] = {"warning": warning, "critical": critical}
        self.each = [
            Limit(value, Alarm(cable, rule, severity, on, off, side=side))
            for severity, value in values.items()
            if value is not None
        ]
        self.alarms = [limit.alarm for limit in self.each]

    @property
    def firing(self) -> bool:
        """Whether either alarm fires."""
        return bool(self.alarms) and (self.alarms[0].firing or self.alarms[-1].firing)

    def lowest(self, default: float) -> float:
        return min((limit.value for limit in self.each), default=default)

    def judge(
        self,
        t: float,
        value: Value,
        observe: Callable[[Limit], bool],
        describe: Callable[[Limit, Value], str],
        lasting: Value | None = None,
    ) -> list[AlertChange]:
        """Hold a measured ``value`` against each limit, and return the changes of their alarms, dated ``t``.

        ``observe`` gives one limit's alarm its evidence and returns what ``Alarm.observe`` does. ``describe`` words the
        message. An alarm that goes on firing reports the ``lasting`` value, if given, to keep its episode up to date.
        """
        changes = []
        for limit in self.each:
            if observe(limit):
                changes.append(limit.alarm.change(t, float(value), limit.value, describe(limit, value)))
            elif lasting is not None and limit.alarm.firing:
                changes.append(limit.alarm.reading(t, float(lasting), limit.value, describe(limit, lasting)))
        return changes

    def readings(self, t: float, lasting: Value, describe: Callable[[Limit, Value], str]) -> list[AlertChange]:
        """Report the ``lasting`` value for the alarms that fire, with no new evidence."""
        return self.judge(t, lasting, lambda limit: False, describe, lasting)


class CableRule:
    """The base class of a rule on a cable. ``alerts.vibration`` is a short example.

    A subclass is built from the cable's id and its ``AlertsConfig``, and passes its alarms to this constructor. It
    overrides the ``on_`` method that shows what it judges, and there adds the seconds that it could judge to
    ``judged_s``. Once it is in ``cable_rules.RULES``, it has a status, and its alerts are saved, shelved and
    acknowledged like any other.
    """

    name: str
    """As in alerts, statuses and the operator's commands."""
    blind_cause = "there is no force"
    """What the status says after a window of which the rule could judge nothing."""
    wants_capture = False
    """Whether the raw samples around its alerts are kept."""

    def __init__(self, alarms: list[Alarm]) -> None:
        self.alarms = alarms
        self.judged_s = 0.0

    def on_result(self, result: ForceResult, seconds: float) -> list[AlertChange]:
        """Judge a window's result, which stands for the ``seconds`` up to ``result.t``. It may have no force."""
        return []

    def on_vibration(self, start: float, seconds: float, rms_m_s2: float, t: float) -> list[AlertChange]:
        """Judge the RMS acceleration during ``seconds`` from ``start``, in the window that ends at ``t``."""
        return []

    def readiness(self, result: ForceResult, judged_s: float) -> Readiness:
        """Whether the rule would notice its condition, having judged ``judged_s`` of the window of ``result``."""
        if not judged_s:
            return Readiness(RuleStatus(self.name, "blind", self.blind_cause), 0.0)
        firing = any(alarm.firing for alarm in self.alarms)
        return Readiness(RuleStatus(self.name, "armed", past_limit=firing), judged_s)


class RecentValues:
    """The values of the last so many seconds of data, from which a rule reads the value that has lasted."""

    def __init__(self) -> None:
        self.values: deque[float] = deque()
        self.seconds = 0.0
        self._spans: deque[float] = deque()

    def clear(self) -> None:
        self.values.clear()
        self._spans.clear()
        self.seconds = 0.0

    def add(self, seconds: float, value: float, span_s: float) -> deque[float] | None:
        """Take a value that stands for ``seconds``. Returns those of the last ``span_s``, once there are so many."""
        self.values.append(value)
        self._spans.append(seconds)
        self.seconds += seconds
        while self.seconds - self._spans[0] >= span_s:
            self.seconds -= self._spans.popleft()
            self.values.popleft()
        return self.values if self.seconds >= span_s else None
