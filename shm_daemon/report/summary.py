"""The first page."""

import math
from collections.abc import Sequence

import numpy as np

from shm_daemon.report import wording
from shm_daemon.report.facts import Facts
from shm_daemon.report.figures import Timeline
from shm_daemon.report.findings import Finding
from shm_daemon.report.markup import Markup, note, tag

# The page's room for findings, in a wide font; and the letters of names in the headline, and in a finding at most.
LINES, LINE_LETTERS = 29, 84
HEADLINE_LETTERS, FINDING_LETTERS = 64, 300
# With less of the period well seen, the headline gives no comfort.
LEAST_JUDGED_SHARE = 0.5


def headline(facts: Facts, attention: Sequence[Finding], doubts: Sequence[Finding]) -> str:
    if facts.is_empty:
        alerts = " Some alerts need attention." if attention else ""
        return f"There are no data for this period, so nothing can be said of the bridge.{alerts}"
    if attention:
        subjects = (name for each in attention for name in each.subjects or ())
        return f"Attention is needed for {wording.names(subjects, HEADLINE_LETTERS)}."
    if (good := _good_share(facts)) < LEAST_JUDGED_SHARE:
        return f"Too little was seen to judge the bridge: a good estimate for {wording.share(good)} of the time."
    if doubts:
        return "Nothing that was seen calls for attention, but not everything could be seen."
    return "Nothing that was seen calls for attention."


def first_page(facts: Facts, attention: Sequence[Finding], doubts: Sequence[Finding], written: str) -> Markup:
    period, members = facts.period, facts.members
    known, good = np.mean([(each.availability.known, each.availability.good) for each in members], axis=0)
    conditions = [each for each in facts.episodes if each.is_condition]
    figures = {
        "cables with a force": f"{sum(each.force is not None for each in facts.cables):,} of {len(facts.cables):,}",
        "of the time with a good estimate": wording.share(_good_share(facts)),
        "alerts about the bridge": f"{len(conditions):,}",
        "of them open at the end": f"{sum(each.resolved is None for each in conditions):,}",
    }
    letters = _letters([*attention, *doubts])
    if not facts.cables:
        del figures["cables with a force"]
    return tag(
        "section",
        tag("h1", f"Monitoring report: {facts.site}"),
        tag("p", wording.span(period.start, period.end), f" ({wording.duration(period.seconds)})", class_="period"),
        note(written, " ", wording.widening(period)),
        tag("p", headline(facts, attention, doubts), class_="verdict"),
        tag("div", (tag("p", tag("b", value), label) for label, value in figures.items()), class_="figures"),
        tag("h2", "What needs attention"),
        _listing(attention, letters, "This cannot be told." if facts.is_empty else "Nothing in the stored data."),
        tag("h2", "What cannot be told"),
        _listing(doubts, letters, "There is no large gap in the data."),
        note(
            "Forces are inferred from vibration, and do not replace an inspection. The last page says what they omit."
        ),
        Timeline(period).availability(known, good, height=90),
        id="summary",
    )


def _good_share(facts: Facts) -> float:
    return sum(each.availability.good_share for each in facts.members) / len(facts.members)


def _letters(findings: Sequence[Finding]) -> int:
    """For each one's names, so that all fit on the page if they can."""

    def lines(letters: int) -> int:
        return sum(math.ceil(len(each.text + _subjects(each, letters)) / LINE_LETTERS) for each in findings)

    return next((letters for letters in range(FINDING_LETTERS, 0, -20) if lines(letters) <= LINES), 0)


def _subjects(finding: Finding, letters: int) -> str:
    return f": {wording.names(finding.subjects.values(), letters)}." if finding.subjects else ""


def _listing(findings: Sequence[Finding], letters: int, otherwise: str) -> Markup:
    items = [tag("li", tag("b", each.text) if each.grave else each.text, _subjects(each, letters)) for each in findings]
    return tag("ul", items) if items else tag("p", otherwise)
