"""The first page's two lists: what needs attention, and what the data cannot tell."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TypeVar

from shm_daemon.model.events import RuleState
from shm_daemon.report import wording
from shm_daemon.report.episodes import Episode
from shm_daemon.report.facts import CableFacts, DriftVerdict, Facts, Member, doubt_percent, verdict_of
from shm_daemon.util.units import DAY_S, HOUR_S

T = TypeVar("T", bound=Member)

# A cable with a good estimate for less of the period than this is named as poorly watched.
LEAST_GOOD_SHARE = 0.9
# So is one with none in this last stretch of the period, or for this long within it.
SILENT_END_S, LONG_GAP_S = HOUR_S, DAY_S
# A drift that is beyond its doubt is worth an owner's time from this size on, even within the cable's limit.
LEAST_DRIFT_PERCENT = 1.0
# An extrapolated fatigue life below this may end within the bridge's.
SHORT_LIFE_YEARS = 100

_DRIFT_DOUBTS: Mapping[DriftVerdict, str] = {
    "raw": "No thermometer, so a slow change of force cannot be told from the season",
    "no_temperature": "Thermometer out at the end, so a slow change cannot be told from the weather",
    "learning": "The effect of temperature is not learnt yet",
    "no_reference": "No drift from a reference is known yet",
}


@dataclass(frozen=True)
class Finding:
    """``subjects`` maps the id of each cable or structure to the words that name it. The site's id is empty."""

    text: str
    subjects: Mapping[str, str] | None = None
    grave: bool = False


def attention(facts: Facts) -> list[Finding]:
    """The gravest first."""
    cables, alerts = facts.cables, [each for each in facts.episodes if each.is_condition]
    alerted = {(each.cable, each.rule) for each in alerts}
    lasting = [each for each in alerts if each.resolved is None]
    ended = [each for each in alerts if each.resolved is not None]
    drifting = {each.cable for each in lasting if each.rule == "force_drift"}
    quiet = [each for each in cables if each.config.id not in drifting]
    found = [
        *_alerts(facts, lasting, "open at the end"),
        *_alerts(facts, [each for each in ended if each.critical], "ended"),
        *_about(cables, "Mean force beyond today's limit, with no alert on record", lambda c: _beyond(c, alerted)),
        *_about(facts.members, "Past a limit at present, with its alert shelved", _hidden),
        *_about(quiet, "Force away from its reference at the same temperature", _drift),
        *_about(cables, f"Extrapolated fatigue life under {SHORT_LIFE_YEARS} years", _short_life),
        *_alerts(facts, [each for each in ended if not each.critical], "ended"),
    ]
    if facts.rebaselines:
        subjects = {each.cable: f"{each.cable} ({wording.day(each.t)})" for each in facts.rebaselines}
        found.append(Finding("Re-baselined by an operator, so any earlier change no longer shows as drift", subjects))
    return found


def doubts(facts: Facts) -> list[Finding]:
    """The gravest first."""
    period = facts.period
    heard = [each for each in facts.members if each.availability.until is not None]
    cables = [each for each in facts.cables if each.force]
    faults = [each for each in facts.episodes if not each.is_condition]
    silent = {each.config.id for each in facts.members if not each.availability.until or _silent_end(each, period.end)}
    watched = [each for each in heard if each.config.id not in silent]
    told = {(name, rule) for name in silent for rule in ("no_data", "no_estimate")}
    lasting = [each for each in faults if each.resolved is None and (each.cable, each.rule) not in told]
    losses = [each for each in faults if each.resolved is not None and each.rule in ("state_lost", "store_damaged")]
    found = [
        *_about(facts.members, "No estimate at all", lambda each: each.availability.until is None),
        *_about(heard, "No estimate at the end", lambda each: _silent_end(each, period.end)),
        *_about(heard, f"A good estimate for under {LEAST_GOOD_SHARE:.0%} of the time", _poorly_watched),
        *_about(heard, "A gap of a day or more", _long_gap),
        *_retention(facts),
        *_alerts(facts, lasting, "open at the end"),
        *_alerts(facts, losses, "ended"),
        *_about(heard, "No limits set, so a loss raises no alert", lambda each: not each.config.has_loss_limit),
        *_about(watched, "A rule is blind at present", lambda each: _rules_that_are(each, "blind")),
        *_about(facts.members, "A rule is shelved at present", lambda each: _rules_that_are(each, "shelved")),
        *_about(cables, "No long-term trend, so a slow loss would not show", lambda each: each.trends is None),
    ]
    for verdict, text in _DRIFT_DOUBTS.items():
        found += _about([c for c in cables if c.trends and c.trends.verdict == verdict], text, lambda _: True)
    found += _about(cables, "Fatigue was not counted throughout", lambda each: _poorly_counted(each, period.seconds))
    if facts.removed:
        found.append(Finding("No longer configured, so only their alerts are shown", {n: n for n in facts.removed}))
    return found


def _about(members: Sequence[T], text: str, test: Callable[[T], str | bool | None]) -> Iterator[Finding]:
    """One finding for all that pass ``test``, each with the words that it returns."""
    answers = ((each.config.id, test(each)) for each in members)
    if subjects := {name: name if words is True else f"{name} ({words})" for name, words in answers if words}:
        yield Finding(text, subjects)


def _alerts(facts: Facts, episodes: Sequence[Episode], state: str) -> Iterator[Finding]:
    cables = {each.config.id: each for each in facts.cables}

    def kind(episode: Episode) -> tuple[bool, str]:
        return not episode.critical, episode.title

    for (mild, title), group in groupby(sorted(episodes, key=kind), kind):
        subjects = {}
        for name, own in groupby(sorted(group, key=lambda each: (each.cable or "", each.since)), lambda e: e.cable):
            first, *others = own
            when = f"{len(others) + 1:,} alerts from " if others else "since " * (first.resolved is None)
            cable = cables.get(name or "") if first.rule == "force_drift" else None
            remark = _drift_remark(cable, first) if cable else ""
            subjects[name or ""] = f"{name or 'the site'} ({when}{wording.day(first.since)}{remark})"
        yield Finding(f"{title} ({'warning' if mild else 'critical'}, {state})", subjects, grave=not mild)


def _drift_remark(cable: CableFacts, episode: Episode) -> str:
    if cable.trends.verdict == "raw" if cable.trends else cable.config.temperature is None:
        return "; no thermometer, so it may be the season"
    return f"; {size} at the same temperature" if episode.resolved is None and (size := _drift(cable)) else ""


def _retention(facts: Facts) -> Iterator[Finding]:
    period = facts.period
    if period.start < facts.history_from < math.inf:
        when = wording.day(facts.history_from)
        yield Finding(f"The stored history begins on {when}. What came before was not recorded, or has been dropped.")
    if max(period.start, facts.history_from) + DAY_S < facts.measures_from < math.inf:
        yield Finding(f"Trends, fatigue and modes are stored only from {wording.day(facts.measures_from)}.")
    if period.start < facts.episodes_from:
        when = wording.day(facts.episodes_from)
        yield Finding(f"Alerts or re-baselines from before {when} have been dropped for room, so some may be missing.")
    if period.thinned and not facts.is_empty:
        step = wording.duration(max(period.step_s, period.measure_step_s))
        yield Finding(f"Detail finer than {step} has been dropped for room. The extremes and totals are kept.")


def _beyond(cable: CableFacts, alerted: set[tuple[str | None, str]]) -> str | None:
    """As when a limit was set later, or its alert was shelved."""
    if cable.force is None:
        return None
    limits, means = cable.config.alerts, cable.force.lines["mean"]
    low = limits.force_low_warning_kn or limits.force_low_kn
    high = limits.force_high_warning_kn or limits.force_high_kn
    if low and means.min() < low and (cable.config.id, "force_low") not in alerted:
        return f"down to {wording.number(means.min())} kN"
    if high and means.max() > high and (cable.config.id, "force_high") not in alerted:
        return f"up to {wording.number(means.max())} kN"
    return None


def _hidden(member: Member) -> str:
    return ", ".join(each.rule for each in member.rules if each.state == "shelved" and each.message)


def _drift(cable: CableFacts) -> str | None:
    """A thermometer that has failed since does not undo what it showed."""
    last = cable.trends.last_active if cable.trends else None
    if last and verdict_of(last) != "steady" and abs(last.drift_percent or 0) >= LEAST_DRIFT_PERCENT:
        return f"{wording.signed(last.drift_percent)} ± {wording.number(doubt_percent(last), 1)}%"
    return None


def _short_life(cable: CableFacts) -> str | None:
    years = cable.fatigue.life_years if cable.fatigue else None
    return f"{wording.years(years)} years left" if years is not None and years < SHORT_LIFE_YEARS else None


def _silent_end(member: Member, end: float) -> str | None:
    until = member.availability.until
    return f"none since {wording.minute(until)}" if until is not None and until < end - SILENT_END_S else None


def _poorly_watched(member: Member) -> str | None:
    good = member.availability.good_share
    return wording.share(good) if good < LEAST_GOOD_SHARE else None


def _long_gap(member: Member) -> str | None:
    gap_s = member.availability.gap_s
    return f"{gap_s / DAY_S:,.1f} days" if gap_s >= LONG_GAP_S and not _poorly_watched(member) else None


def _rules_that_are(member: Member, state: RuleState) -> str:
    return ", ".join(each.rule for each in member.rules if each.state == state)


def _poorly_counted(cable: CableFacts, seconds: float) -> str | None:
    counted = cable.fatigue.counted_s / seconds if cable.fatigue else 0.0
    return wording.share(counted) if cable.config.fatigue and counted < LEAST_GOOD_SHARE else None
