"""Follows an open alert's value: its worst so far, and when it has got so much worse that it is announced again."""

from msgspec import UNSET, UnsetType

from shm_daemon.model.snapshot import Cause, Course

FORCE_STEP = 0.05  # of the limit of force_low or force_high: more than the force moves by within hours
PERCENT_STEP = 2.5  # for a rule in percent: a strand in forty, and several times the noise
SETTLE_S = 120.0  # a value told as it crossed the line is not yet the step's size: until then, twice the step is news
# The rules whose value is followed, besides a structure's mode_shift_<number>.
FOLLOWED_RULES = ("force_low", "force_high", "force_change", "force_drift", "vibration_high")


def is_measured(rule: str) -> bool:
    """Whether the rule's value is a measure of the cable or structure, in a unit that ``_step`` knows."""
    return rule in FOLLOWED_RULES or rule.startswith("mode_shift_")


def begin(rule: str, cause: Cause, t: float = 0.0) -> Course | UnsetType:
    """Start to follow an alert that has fired. Only a measured value is followed."""
    if cause.value is None or not is_measured(rule):
        return UNSET
    return Course(worst=cause.value, told=cause.value, told_at=t)


def follow(rule: str, course: Course, present: Cause, t: float, news: bool) -> bool:
    """Take the ``present`` value. Returns whether it is ``news`` already, or is so for having gone a step further."""
    value, limit = present.value, present.limit
    if value is None or limit is None:
        return news
    if value * course.told < 0:  # as from a rise to a drop
        course.worst, course.told, course.told_at = value, value, t
        return True
    worse = min if rule == "force_low" or value < 0 else max
    course.worst = worse(course.worst, value)
    further = worse(course.told, value)
    settling = abs(t - course.told_at) < SETTLE_S
    step = _step(rule, course.told, limit)
    if news or abs(further - course.told) >= (2 * step if settling else step):
        course.told, course.told_at = further, t
        return True
    if settling:
        course.told = further
    return False


def _step(rule: str, told: float, limit: float) -> float:
    """How much worse than ``told`` the value must get to be announced again, in the rule's unit."""
    if rule == "vibration_high":
        return told  # gusts move an RMS by less than its own size
    return FORCE_STEP * limit if rule in ("force_low", "force_high") else PERCENT_STEP
