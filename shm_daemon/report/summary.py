"""The first page."""

from collections.abc import Sequence

import numpy as np

from shm_daemon.report import wording
from shm_daemon.report.facts import Facts
from shm_daemon.report.figures import Timeline
from shm_daemon.report.findings import Finding
from shm_daemon.report.markup import Markup, note, tag


def headline(facts: Facts, attention: Sequence[Finding], doubts: Sequence[Finding]) -> str:
    if facts.is_empty:
        alerts = " Some alerts need attention." if attention else ""
        return f"There are no data for this period, so nothing can be said of the bridge.{alerts}"
    if attention:
        return f"Attention is needed for {wording.names(name for each in attention for name in each.subjects or ())}."
    if doubts:
        return "Nothing that was seen calls for attention, but not everything could be seen."
    return "Nothing that was seen calls for attention."


def first_page(facts: Facts, attention: Sequence[Finding], doubts: Sequence[Finding], written: str) -> Markup:
    period, members = facts.period, facts.members
    known, good = np.mean([(each.availability.known, each.availability.good) for each in members], axis=0)
    conditions = [each for each in facts.episodes if each.is_condition]
    figures = {
        "cables with a force": f"{sum(each.force is not None for each in facts.cables):,} of {len(facts.cables):,}",
        "of the time with a good estimate": wording.share(
            sum(m.availability.good_share for m in members) / len(members)
        ),
        "alerts about the bridge": f"{len(conditions):,}",
        "of them open at the end": f"{sum(each.resolved is None for each in conditions):,}",
    }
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
        _listing(attention, "This cannot be told." if facts.is_empty else "Nothing in the stored data."),
        tag("h2", "What cannot be told"),
        _listing(doubts, "There is no large gap in the data."),
        note(
            "Forces are inferred from vibration, and do not replace an inspection. The last page says what they omit."
        ),
        Timeline(period).availability(known, good, height=90),
        id="summary",
    )


def _listing(findings: Sequence[Finding], otherwise: str) -> Markup:
    items = [
        tag(
            "li",
            tag("b" if f.grave else "span", f.text),
            f": {wording.names(f.subjects.values())}." if f.subjects else None,
        )
        for f in findings
    ]
    return tag("ul", items) if items else tag("p", otherwise)
