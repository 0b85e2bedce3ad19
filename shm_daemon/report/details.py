"""The charts of each cable and structure."""

from collections.abc import Iterator, Sequence

from shm_daemon.config.members import FatigueConfig
from shm_daemon.report import figures, wording
from shm_daemon.report.facts import CableFacts, Facts, Member
from shm_daemon.report.figures import Timeline
from shm_daemon.report.findings import Finding
from shm_daemon.report.markup import Content, Markup, note, tag

# Cables and structures that get their charts, at up to a page each.
MAX_CHARTED = 60


def charts(facts: Facts, attention: Sequence[Finding]) -> Markup | None:
    """If there are too many, those that need attention come first, then the structures."""
    heard = [each for each in facts.members if each.availability.until is not None]
    if not heard:
        return None
    named = dict.fromkeys(name for finding in attention for name in finding.subjects or ())
    places = {name: place for place, name in enumerate(named)}
    urgent = sorted(heard, key=lambda each: (places.get(each.config.id, len(places)), isinstance(each, CableFacts)))
    chosen = {each.config.id for each in urgent[:MAX_CHARTED]}
    cut = f"Only {len(chosen)} of {len(heard):,} are drawn, chosen first for needing attention."
    return tag(
        "section",
        tag("h2", "Charts"),
        note("Times are in UTC. A line breaks where there were no data. ", cut if len(chosen) < len(heard) else None),
        (_member(facts, each) for each in heard if each.config.id in chosen),
        id="charts",
    )


def _member(facts: Facts, member: Member) -> Markup:
    name, found = member.config.id, member.availability
    alerts = [each for each in facts.episodes if each.cable == name and each.is_condition]
    timeline = Timeline(facts.period, alerts, [each.t for each in facts.rebaselines if each.cable == name])
    is_cable = isinstance(member, CableFacts)
    return tag(
        "article",
        tag("h3", f"{'Cable' if is_cable else 'Structure'} {name}"),
        note("An upright line marks a re-baseline.") if timeline.rebaselines else None,
        _cable(member, timeline) if isinstance(member, CableFacts) else map(timeline.mode, member.modes),
        timeline.alert_bars(),
        timeline.availability(found.known, found.good),
        _fatigue(member) if isinstance(member, CableFacts) else None,
    )


def _cable(cable: CableFacts, timeline: Timeline) -> Iterator[Content]:
    if cable.force:
        yield timeline.force(cable, cable.force)
    if cable.revisions:
        steps = (
            f"{wording.signed(100 * (each.force_factor - 1))} on {wording.day(each.t)}" for each in cable.revisions
        )
        yield note(f"A better model revised the scale: {', '.join(steps)}. Such a step is no change in the cable.")
    if trends := cable.trends:
        yield timeline.levels(trends), timeline.temperature(trends), timeline.drift(cable, trends)


def _fatigue(cable: CableFacts) -> Iterator[Content]:
    if cable.fatigue and cable.config.fatigue:
        yield figures.histogram(cable.fatigue), note(_curve(cable.config.fatigue))


def _curve(curve: FatigueConfig) -> str:
    knee = f", then {curve.second_slope:g} from {curve.knee_cycles or curve.cycles:,.0f}" if curve.second_slope else ""
    cutoff = f", no damage beyond {curve.cutoff_cycles:,.0f}" if curve.cutoff_cycles else ""
    return (
        f"Steel area {curve.steel_area_mm2:,.10g} mm². "
        f"S-N curve: {curve.range_mpa:g} MPa at {curve.cycles:,.0f} cycles, slope {curve.slope:g}{knee}{cutoff}."
    )
