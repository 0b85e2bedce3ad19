"""Fills in the report's templates."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files

from markupsafe import Markup

from shm_daemon import __version__
from shm_daemon.alerts.statuses import grouped
from shm_daemon.report import figures, wording
from shm_daemon.report.facts import CableFacts, Episode, Facts, MemberFacts, doubt_percent
from shm_daemon.report.figures import Timeline
from shm_daemon.report.findings import Finding, Summary
from shm_daemon.report.templating import environment
from shm_daemon.util.units import DAY_S

# Cables and structures that get their charts, at up to a page each.
MAX_CHARTED = 60
# Alerts, and re-baselines, that are listed: some ten pages of each.
MAX_LISTED = 300
# The letters of names in a row of rules.
RULE_LETTERS = 600


@dataclass(frozen=True)
class _Charted:
    """A cable or structure that gets its charts."""

    member: MemberFacts
    is_cable: bool
    timeline: Timeline


def render(facts: Facts, summary: Summary, written_at: float) -> str:
    """The whole HTML file."""
    style = files(__package__).joinpath("templates/style.css").read_text("utf-8")
    return environment.get_template("report.html").render(
        facts=facts,
        period=facts.period,
        span=wording.span(facts.period.start, facts.period.end),
        summary=summary,
        rule_groups=grouped((member.config.id, member.rules) for member in facts.members),
        charted=_charted(facts, summary.attention),
        site_timeline=Timeline(facts.period),
        written_at=written_at,
        version=__version__,
        style=Markup(style),
        figures=figures,
        doubt_percent=doubt_percent,
        UNKNOWN=wording.UNKNOWN,
        DAY_S=DAY_S,
        MAX_LISTED=MAX_LISTED,
        RULE_LETTERS=RULE_LETTERS,
    )


def _charted(facts: Facts, attention: Sequence[Finding]) -> list[_Charted]:
    """Those with data, in order. If there are too many, those that need attention are chosen first, then structures."""
    named = dict.fromkeys(name for finding in attention for name in finding.subjects)
    ranks = {name: rank for rank, name in enumerate(named)}

    def urgency(member: MemberFacts) -> tuple[int, bool]:
        return ranks.get(member.config.id, len(ranks)), isinstance(member, CableFacts)

    chosen = {each.config.id for each in sorted(facts.members_with_data, key=urgency)[:MAX_CHARTED]}
    alerts: dict[str | None, list[Episode]] = defaultdict(list)
    for episode in facts.conditions:
        alerts[episode.cable].append(episode)
    charted = []
    for member in facts.members_with_data:
        name = member.config.id
        if name in chosen:
            rebaselines = [each.t for each in facts.rebaselines if each.cable == name]
            timeline = Timeline(facts.period, alerts[name], rebaselines)
            charted.append(_Charted(member, isinstance(member, CableFacts), timeline))
    return charted
