"""Each rule's status, which says whether it would notice its condition, and the alert ``rule_blind``."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import get_args

from shm_daemon.alerts.alarm import Alarm, Delay
from shm_daemon.alerts.episodes import Episodes
from shm_daemon.alerts.worsening import is_measured
from shm_daemon.model.events import AlertChange, RuleState, RuleStatus

BLIND_S = 600.0  # twice the time of no_estimate, which speaks first
BLIND_SHARE = 0.5  # of that time, a rule is shown as blind; the alert resolves below it
JUDGING_WEIGHT = 5.0  # a rule that can judge a fifth of the time is only late


@dataclass(frozen=True)
class Readiness:
    """What a rule says of itself after a window: its ``status``, and for how many of the seconds it could judge.

    A slow rule has a ``limit_s`` of its own for how long it may be unable to.
    """

    status: RuleStatus
    judged_s: float
    limit_s: float | None = None


class BlindRule:
    """``rule_blind``: some rule has long been unable to judge. ``statuses`` has each rule's after the last window.

    ``unseen_s`` counts, for each rule, the seconds of data that it could not judge, less a multiple of those that it
    could. So a glimpse now and then does not restart the count.
    """

    def __init__(self, cable: str, no_estimate_s: float | None) -> None:
        self.alarm = Alarm(cable, "rule_blind", "warning", on=Delay(0.0), off=Delay(0.0))
        self.unseen_s: dict[str, float] = {}
        self.statuses: dict[str, RuleStatus] = {}
        self._limit_s = max(BLIND_S, 2 * (no_estimate_s or 0.0))
        self._shares: dict[str, float] = {}  # each rule's count over its limit
        self._not_judging: set[str] = set()  # the rules that judged nothing of the last window
        self._causes: dict[str, str] = {}
        self._announced: set[str] | None = None  # the rules that the alert names; not known after a restart

    def observe(self, rules: Iterable[Readiness], seconds: float, asleep_s: float, told: bool) -> None:
        """Take a window with ``seconds`` of new data, after the sensors have been ``asleep_s``.

        While another alert has ``told`` that nothing is known, the counts stop short, to leave time for recovering.
        """
        unseen_s = {}
        self.statuses = {}
        self._shares = {}
        for readiness in rules:
            rule = readiness.status.rule
            limit_s = readiness.limit_s or self._limit_s
            lost_s = seconds + (asleep_s if rule in self._not_judging and not readiness.judged_s else 0.0)
            if readiness.judged_s:
                self._not_judging.discard(rule)
            else:
                self._not_judging.add(rule)
            count_s = self.unseen_s.get(rule, 0.0) + lost_s - JUDGING_WEIGHT * readiness.judged_s
            unseen_s[rule] = min(max(count_s, 0.0), BLIND_SHARE * limit_s if told else limit_s)
            self._shares[rule] = unseen_s[rule] / limit_s
            self.statuses[rule] = self._status(readiness, self._shares[rule] >= BLIND_SHARE)
        self.unseen_s = {rule: count_s for rule, count_s in unseen_s.items() if count_s}

    def judge(self, t: float, excused: Collection[str]) -> list[AlertChange]:
        """One alert tells of all blind rules but the ``excused``. It is news again when another joins them."""
        alarm = self.alarm
        blind = {rule for rule, share in self._shares.items() if share >= BLIND_SHARE and rule not in excused}
        overdue = {rule for rule in blind if self._shares[rule] >= 1}
        if not alarm.firing:
            announced = set()
        elif self._announced is None:
            announced = blind
        else:
            announced = self._announced & blind
        self._announced = announced | overdue
        lasted_s = max((self.unseen_s[rule] for rule in self._announced), default=0.0)
        turned = alarm.observe(t - lasted_s, 0.0, bool(self._announced))
        if not (turned or alarm.firing):
            return []
        message = f"{alarm.cable}: {self._describe(self._announced)}"
        change = alarm.change(t, t - (alarm.since or t), None, message)
        return [replace(change, news=bool(overdue - announced))]

    def _describe(self, blind: Collection[str]) -> str:
        by_cause: dict[str, list[str]] = {}
        for rule in sorted(blind):
            by_cause.setdefault(self.statuses[rule].cause, []).append(rule)
        if by_cause:
            return "; ".join(f"{', '.join(rules)} cannot raise an alert: {cause}" for cause, rules in by_cause.items())
        if any(share >= BLIND_SHARE for share in self._shares.values()):
            return "each rule that is still blind is shelved, or has another alert"
        return "no rule is blind any more"

    def _status(self, readiness: Readiness, blind: bool) -> RuleStatus:
        status = readiness.status
        if status.state in ("blind", "learning"):
            self._causes[status.rule] = status.cause
            return replace(status, state="blind") if blind else status
        if blind:
            cause = self._causes.get(status.rule)
            return replace(status, state="blind", cause="it can seldom judge" + (f": {cause}" if cause else ""))
        return status


def statuses(
    rules: Iterable[str], alarms: Iterable[Alarm], own: Mapping[str, RuleStatus], episodes: Episodes, silent: bool
) -> tuple[RuleStatus, ...]:
    """The status to show for each of ``rules``, and for any other rule that is shelved.

    It is the rule's ``own``, overruled by a shelf or by ``silent`` sensors, with the figures of an open alert. A rule
    with none of the ``alarms`` is not set.
    """
    found = []
    are_set = {alarm.rule for alarm in alarms}
    for rule in dict.fromkeys([*rules, *episodes.shelves]):
        if rule not in are_set:
            found.append(RuleStatus(rule, "not_set", "it has no limit"))
            continue
        status = own.get(rule) or RuleStatus(rule, "learning", "it waits for a window of samples")
        if shelf := episodes.shelves.get(rule):
            status = replace(status, state="shelved", cause="an operator has shelved it", shelved_until=shelf.until)
        elif silent:
            status = replace(status, state="blind", cause="no samples arrive")
        if is_measured(rule) and (cause := episodes.present(rule)):
            worst = episodes.worst(rule)
            status = replace(status, past_limit=True, message=cause.message, value=cause.value, worst=worst)
        found.append(status)
    return tuple(found)


def grouped(members: Iterable[tuple[str, Iterable[RuleStatus]]]) -> list[tuple[RuleStatus, list[str]]]:
    """Each rule by its state and cause, with the ids of which that holds. The blind ones come first."""
    groups: dict[RuleStatus, list[str]] = {}
    for name, rules in members:
        for each in rules:
            groups.setdefault(RuleStatus(each.rule, each.state, each.cause, each.shelved_until), []).append(name)
    return sorted(groups.items(), key=lambda group: (get_args(RuleState).index(group[0].state), group[0].rule))
