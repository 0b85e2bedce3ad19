"""Decides what the report's first page says: the headline, what needs attention, and what the data cannot tell.

The sentences are the macros of ``templates/findings.txt``.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Protocol, TypeVar, cast

from shm_daemon.model.events import RuleState
from shm_daemon.report import wording
from shm_daemon.report.facts import CableFacts, DriftVerdict, Episode, Facts, MemberFacts, doubt_percent, verdict_of
from shm_daemon.report.templating import environment
from shm_daemon.util.units import DAY_S, HOUR_S

# A cable with a good estimate for less of the period than this is named as poorly watched.
LEAST_GOOD_SHARE = 0.9
# So is one with none in this last part of the period,
SILENT_END_S = HOUR_S
# or for this long within it.
LONG_GAP_S = DAY_S
# A drift that is beyond its doubt is worth an owner's time from this size on, even within the cable's limit.
LEAST_DRIFT_PERCENT = 1.0
# An extrapolated fatigue life below this may end within the bridge's.
SHORT_LIFE_YEARS = 100
# With less of the period well seen, the headline gives no comfort.
LEAST_JUDGED_SHARE = 0.5

# The first page's room for findings, in a wide font.
PAGE_LINES = 29
LINE_LETTERS = 84
# The letters of names in the headline, and in a finding at most.
HEADLINE_LETTERS = 64
FINDING_LETTERS = 300

# The verdicts with which a slow loss could pass unseen, the gravest first.
_UNSURE_DRIFTS: tuple[DriftVerdict, ...] = ("raw", "no_temperature", "learning", "no_reference")

T = TypeVar("T", bound=MemberFacts)


class _Sentences(Protocol):
    """A text template, whose macros are called as methods."""

    def __getattr__(self, macro: str) -> Callable[..., str]: ...


say = cast(_Sentences, environment.get_template("findings.txt").module)


@dataclass(frozen=True)
class Finding:
    """One line of the first page: a statement, and the cables or structures of which it holds.

    ``subjects`` maps the id of each to the words that name it. The site's id is empty.
    """

    text: str
    subjects: Mapping[str, str] = field(default_factory=dict)
    grave: bool = False

    def ending(self, letters: int) -> str:
        """What follows the text, with as many subjects as fit in ``letters``."""
        return f": {wording.names(self.subjects.values(), letters)}." if self.subjects else ""


@dataclass(frozen=True)
class Summary:
    """What the first page says, in plain text. Both lists have the gravest first.

    ``name_letters`` is the room for each finding's subjects. ``widening`` is None if the period is as it was asked for.
    """

    headline: str
    attention: Sequence[Finding]
    doubts: Sequence[Finding]
    name_letters: int
    widening: str | None


def summarize(facts: Facts) -> Summary:
    attention = list(_attention(facts))
    doubts = list(_doubts(facts))
    return Summary(
        headline=_headline(facts, attention, doubts),
        attention=attention,
        doubts=doubts,
        name_letters=_name_letters([*attention, *doubts]),
        widening=say.widened(facts.period.coarser_step_s) if facts.period.is_widened else None,
    )


def _headline(facts: Facts, attention: Sequence[Finding], doubts: Sequence[Finding]) -> str:
    if facts.is_empty:
        return say.headline_no_data(with_alerts=bool(attention))
    if attention:
        names = (name for each in attention for name in each.subjects)
        return say.headline_attention(wording.names(names, HEADLINE_LETTERS))
    if facts.good_share < LEAST_JUDGED_SHARE:
        return say.headline_too_little(facts.good_share)
    return say.headline_well(with_doubts=bool(doubts))


def _name_letters(findings: Sequence[Finding]) -> int:
    """The most letters for each one's subjects with which all fit on the page."""
    for letters in range(FINDING_LETTERS, 0, -20):
        lines = sum(math.ceil(len(each.text + each.ending(letters)) / LINE_LETTERS) for each in findings)
        if lines <= PAGE_LINES:
            return letters
    return 0


def _attention(facts: Facts) -> Iterator[Finding]:
    """What the owner should look into."""
    alerted = {(each.cable, each.rule) for each in facts.conditions}
    still_open = [each for each in facts.conditions if each.is_open]
    ended = [each for each in facts.conditions if not each.is_open]
    with_drift_alert = {each.cable for each in still_open if each.rule == "force_drift"}
    without_drift_alert = [each for each in facts.cables if each.config.id not in with_drift_alert]

    yield from _alerts(facts, still_open)
    yield from _alerts(facts, [each for each in ended if each.critical])
    yield from _about(facts.cables, say.beyond_limit(), lambda each: _beyond_limit(each, alerted))
    yield from _about(facts.members, say.past_limit_but_shelved(), _shelved_alerts)
    yield from _about(without_drift_alert, say.drifted(), _drift)
    yield from _about(facts.cables, say.short_life(SHORT_LIFE_YEARS), _short_life)
    yield from _alerts(facts, [each for each in ended if not each.critical])
    if facts.rebaselines:
        subjects = {each.cable: f"{each.cable} ({wording.day(each.t)})" for each in facts.rebaselines}
        yield Finding(say.rebaselined(), subjects)


def _doubts(facts: Facts) -> Iterator[Finding]:
    """What the monitoring could not see."""
    period = facts.period
    with_data = facts.members_with_data
    with_force = [each for each in facts.cables if each.force]
    silent = {each.config.id for each in facts.members if not each.availability.until or _silent_end(each, period.end)}
    not_silent = [each for each in with_data if each.config.id not in silent]
    already_told = {(name, rule) for name in silent for rule in ("no_data", "no_estimate")}
    open_faults = [each for each in facts.faults if each.is_open and (each.cable, each.rule) not in already_told]
    losses = [each for each in facts.faults if not each.is_open and each.rule in ("state_lost", "store_damaged")]

    yield from _about(facts.members, say.no_estimate(), lambda each: each.availability.until is None)
    yield from _about(with_data, say.no_estimate_at_end(), lambda each: _silent_end(each, period.end))
    yield from _about(with_data, say.poorly_watched(LEAST_GOOD_SHARE), _poorly_watched)
    yield from _about(with_data, say.long_gap(), _long_gap)
    yield from _missing_history(facts)
    yield from _alerts(facts, open_faults)
    yield from _alerts(facts, losses)
    yield from _about(with_data, say.no_limits(), lambda each: not each.config.has_loss_limit)
    yield from _about(not_silent, say.rule_is("blind"), lambda each: _rules_that_are(each, "blind"))
    yield from _about(facts.members, say.rule_is("shelved"), lambda each: _rules_that_are(each, "shelved"))
    yield from _about(with_force, say.no_trend(), lambda each: each.trends is None)
    for verdict in _UNSURE_DRIFTS:
        unsure = [each for each in with_force if each.trends and each.trends.verdict == verdict]
        yield from _about(unsure, say.unsure_drift(verdict), lambda _: True)
    yield from _about(with_force, say.poorly_counted(), lambda each: _poorly_counted(each, period.seconds))
    if facts.removed:
        yield Finding(say.removed(), {name: name for name in facts.removed})


def _about(members: Sequence[T], text: str, test: Callable[[T], str | bool | None]) -> Iterator[Finding]:
    """One finding for all that pass ``test``, if any do. Words that it returns follow the name, in brackets."""
    subjects = {}
    for member in members:
        name = member.config.id
        answer = test(member)
        if answer is True:
            subjects[name] = name
        elif answer:
            subjects[name] = f"{name} ({answer})"
    if subjects:
        yield Finding(text, subjects)


def _alerts(facts: Facts, episodes: Sequence[Episode]) -> Iterator[Finding]:
    """One finding for each kind of alert, the critical ones first. The episodes are all open, or all ended."""
    cables = {each.config.id: each for each in facts.cables}

    def kind(episode: Episode) -> tuple[bool, str]:
        return not episode.critical, episode.title

    for _, group in groupby(sorted(episodes, key=kind), kind):
        alike = sorted(group, key=lambda each: (each.cable or "", each.since))
        subjects = {}
        for name, own in groupby(alike, lambda each: each.cable or ""):
            first, *later = own
            remark = _drift_remark(cables[name], first) if first.rule == "force_drift" and name in cables else None
            subjects[name] = say.alert_subject(first, count=1 + len(later), remark=remark)
        yield Finding(say.alerts_like(alike[0]), subjects, grave=alike[0].critical)


def _missing_history(facts: Facts) -> Iterator[Finding]:
    period = facts.period
    if period.start < facts.history_from < math.inf:
        yield Finding(say.history_begins(facts.history_from))
    if max(period.start, facts.history_from) + DAY_S < facts.measures_from < math.inf:
        yield Finding(say.measures_begin(facts.measures_from))
    if period.start < facts.episodes_from:
        yield Finding(say.episodes_dropped(facts.episodes_from))
    if period.thinned and not facts.is_empty:
        yield Finding(say.detail_dropped(period.coarser_step_s))


# Each of the rest gives a few words on one cable or structure, or nothing if the finding does not hold of it.


def _drift_remark(cable: CableFacts, episode: Episode) -> str | None:
    is_uncompensated = cable.trends.verdict == "raw" if cable.trends else cable.config.temperature is None
    if is_uncompensated:
        return say.may_be_the_season()
    drift = _drift(cable)
    return say.at_the_same_temperature(drift) if drift and episode.is_open else None


def _beyond_limit(cable: CableFacts, alerted: set[tuple[str | None, str]]) -> str | None:
    """A mean force that should have raised an alert, as when a limit was set later, or its alert was shelved."""
    if cable.force is None:
        return None
    limits = cable.config.alerts
    means = cable.force.lines["mean"]
    low = limits.force_low_warning_kn or limits.force_low_kn
    high = limits.force_high_warning_kn or limits.force_high_kn
    if low and means.min() < low and (cable.config.id, "force_low") not in alerted:
        return say.down_to(means.min())
    if high and means.max() > high and (cable.config.id, "force_high") not in alerted:
        return say.up_to(means.max())
    return None


def _shelved_alerts(member: MemberFacts) -> str:
    return ", ".join(each.rule for each in member.rules if each.state == "shelved" and each.message)


def _drift(cable: CableFacts) -> str | None:
    """The last compensated drift, if it is real. A thermometer that has failed since does not undo what it showed."""
    last = cable.trends.last_active if cable.trends else None
    if last and verdict_of(last) != "steady" and abs(last.drift_percent or 0) >= LEAST_DRIFT_PERCENT:
        return f"{wording.signed(last.drift_percent)} ± {wording.number(doubt_percent(last), 1)}%"
    return None


def _short_life(cable: CableFacts) -> str | None:
    years = cable.fatigue.life_years if cable.fatigue else None
    return say.years_left(years) if years is not None and years < SHORT_LIFE_YEARS else None


def _silent_end(member: MemberFacts, end: float) -> str | None:
    until = member.availability.until
    return say.none_since(until) if until is not None and until < end - SILENT_END_S else None


def _poorly_watched(member: MemberFacts) -> str | None:
    good = member.availability.good_share
    return wording.share(good) if good < LEAST_GOOD_SHARE else None


def _long_gap(member: MemberFacts) -> str | None:
    gap_s = member.availability.gap_s
    return say.days(gap_s / DAY_S) if gap_s >= LONG_GAP_S and not _poorly_watched(member) else None


def _rules_that_are(member: MemberFacts, state: RuleState) -> str:
    return ", ".join(each.rule for each in member.rules if each.state == state)


def _poorly_counted(cable: CableFacts, seconds: float) -> str | None:
    counted = cable.fatigue.counted_s / seconds if cable.fatigue else 0.0
    return wording.share(counted) if cable.config.fatigue and counted < LEAST_GOOD_SHARE else None
