"""The course of an open alert's value: its worst, and when it has taken a further step that must be told."""

from collections import deque

from msgspec import UNSET, UnsetType

from shm_daemon.model.snapshot import Cause, Course

FORCE_STEP = 0.05  # of the limit of force_low or force_high: more than the force moves by within hours
PERCENT_STEP = 2.5  # for a rule in percent: a strand in forty, and several times the noise
SETTLE_S = 120.0  # a value told as it crossed the line is not yet the step's size: until then, twice the step is news


class Recent:
    """The values of the last so many seconds of data."""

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


def is_measured(rule: str) -> bool:
    """Whether the rule's value is a measure of the cable or structure, and not of its sensors or its data."""
    return rule.startswith(("force_", "vibration_", "mode_shift_"))


def begin(rule: str, cause: Cause, t: float = 0.0) -> Course | UnsetType:
    return Course(cause.value, cause.value, t) if cause.value is not None and is_measured(rule) else UNSET


def follow(rule: str, course: Course, present: Cause, t: float, news: bool) -> bool:
    """Take the ``present`` value. Returns whether it is ``news`` already, or is so for having gone a step further."""
    value, limit = present.value, present.limit
    if value is None or limit is None:
        return news
    if value * course.told < 0:  # as from a rise to a drop
        course.worst, course.told, course.told_at = value, value, t
        return True
    worse = min if rule == "force_low" or value < 0 else max
    course.worst, further = worse(course.worst, value), worse(course.told, value)
    settling = abs(t - course.told_at) < SETTLE_S
    if news or abs(further - course.told) >= (2 if settling else 1) * _step(rule, course.told, limit):
        course.told, course.told_at = further, t
        return True
    if settling:
        course.told = further
    return False


def _step(rule: str, told: float, limit: float) -> float:
    if rule == "vibration_high":
        return told  # gusts move a level by less than its own size
    return FORCE_STEP * limit if rule in ("force_low", "force_high") else PERCENT_STEP
