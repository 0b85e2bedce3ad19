"""The sections that have a row for each cable, mode or alert."""

from collections.abc import Callable, Iterator, Mapping, Sequence

from shm_daemon.alerts.statuses import grouped
from shm_daemon.report import figures, wording
from shm_daemon.report.episodes import Episode
from shm_daemon.report.facts import CableFacts, DriftVerdict, Facts, Member, ModeFacts, Trends, doubt_percent
from shm_daemon.report.gains import Gain
from shm_daemon.report.markup import Content, Markup, note, table, tag
from shm_daemon.report.period import Period
from shm_daemon.report.wording import UNKNOWN, number, share, signed
from shm_daemon.store.measures import value_of
from shm_daemon.util.units import DAY_S

# Alerts, and re-baselines, that are listed: some ten pages of each.
MAX_LISTED = 300
# The letters of names in a row of rules.
RULE_LETTERS = 600

_VERDICTS: Mapping[DriftVerdict, str] = {
    "lower": "Below the reference",
    "higher": "Above the reference",
    "steady": "No change beyond the doubt",
    "no_reference": "No drift known yet",
    "raw": "No thermometer: may be the season",
    "learning": "Temperature's effect not learnt yet",
    "no_temperature": "Thermometer out: may be the weather",
}

_REMARKS: Mapping[str, tuple[str, Callable[[Gain], bool]]] = {
    "a": ("Less than a week was counted, which is too little for a life.", lambda gain: gain.life_years is None),
    "b": (
        "The stored sums do not fit today's curve or steel area, so the damage is estimated from the histogram.",
        lambda gain: gain.repriced,
    ),
    "c": ("The totals at the period's start are not stored, so its first part is left out.", lambda gain: gain.partial),
    "d": ("The count began anew, and the total lacks what was counted before.", lambda gain: gain.restarted),
}

Row = Sequence[Content]


def forces(facts: Facts) -> Markup | None:
    if not facts.cables:
        return None
    header = ("Cable", "Lowest", "Mean", "Highest", "Error bar", "Design", "Mean to design", "Reference")
    return _section(
        "Force",
        note(
            "In kN, with traffic, over all good and degraded estimates. The reference is the force without traffic "
            "that slow changes are measured from. Limits are today's, with the warning level in brackets."
        ),
        figures.against_design(facts.cables),
        table((*header, "Low limit", "High limit"), map(_force, facts.cables), "nfffffffff"),
    )


def trends(facts: Facts) -> Markup | None:
    rows = [_trend(each.config.id, each.trends, facts.period) for each in facts.cables if each.trends]
    header = ("Cable", "Reference", "Taken", "As measured", "At °C", "Compensated", "Drift", "Doubt", "Reading")
    intro = note(
        "The force without traffic in kN, over the last day with data. Compensated is what it would be at the "
        "reference's temperature. Drift is its change from the reference, and the doubt three standard errors of that. "
        "A drift in brackets is not fully corrected for temperature, so it cannot be read as a loss."
    )
    return _section("Trends", intro, table(header, rows, "nffffffft")) if rows else None


def modes(facts: Facts) -> Markup | None:
    if not facts.structures:
        return None
    rows = [
        row
        for each in facts.structures
        for row in [(each.config.id, *_mode(mode, facts.period)) for mode in each.modes]
        or [(each.config.id, *[UNKNOWN] * 8, "No modes in the period")]
    ]
    header = ("Structure", "Mode", "Seen", "Lowest", "Mean", "Highest", "Last day", "Reference", "Shift")
    return _section(
        "Modes of the structures",
        note(
            "In Hz. The shift is that of the last day with data, from the reference, and is not corrected for "
            "temperature or traffic. Amplitudes are means, with 1 for the sensor that moves most and a minus "
            "for one that moves against it."
        ),
        table((*header, "Amplitudes"), rows, "nfffffffft"),
    )


def fatigue(facts: Facts) -> Markup | None:
    rows = [_fatigue(each.config.id, each.fatigue, facts.period) for each in facts.cables if each.config.fatigue]
    header = ("Cable", "Time counted", "Cycles", "Damage in the period", "Damage in total", "Total since")
    intro = note(
        "Damage is Miner's sum, which is 1 at the end of the life that the S-N curve gives. Cycles faster than the "
        "bandwidth or smaller than the noise floor are not seen, nor is any from before the count or in a gap, so the "
        "true damage is likely higher. The life is an extrapolation: it holds only if all years to come are like the "
        "time counted here, and the cable was undamaged when the count began."
    )
    more = ("Bandwidth, Hz", "Noise floor, MPa", "Life left, years", "Note")
    gains = [each.fatigue for each in facts.cables if each.fatigue]
    remarks = (note(f"{letter}: {text}") for letter, (text, holds) in _REMARKS.items() if any(map(holds, gains)))
    return _section("Fatigue", intro, remarks, table((*header, *more), rows, "nfffffffff")) if rows else None


def alerts(facts: Facts) -> Markup:
    parts: list[Content] = [
        note(
            "All that overlap the period, open and critical ones first. The level is the highest that the alert "
            "reached, and the message its last, which may be from after the period. Shelved alerts are not recorded."
        )
    ]
    for title, condition in (("About the bridge", True), ("About the monitoring", False)):
        chosen = [each for each in facts.episodes if each.is_condition == condition]
        header = ("Where", "What", "Level", "From", "Until", "Message")
        parts += _listed(title, header, [_alert(each) for each in chosen[:MAX_LISTED]], len(chosen), "ntwwwt")
    rows = [(each.cable, wording.minute(each.t), each.user) for each in facts.rebaselines[-MAX_LISTED:]]
    parts += _listed("Re-baselines by operators", ("Where", "When", "User"), rows, len(facts.rebaselines), "nwt")
    return _section("Alerts", parts)


def rules(facts: Facts) -> Markup | None:
    rows = [
        (
            each.rule,
            each.state.replace("_", " "),
            f"until {wording.minute(each.shelved_until)}" if each.shelved_until else each.cause,
            wording.names(names, RULE_LETTERS),
        )
        for each, names in grouped((member.config.id, member.rules) for member in facts.members)
    ]
    intro = note(
        "As the daemon last saved them, which may be after the period. Only an armed rule raises an alert. "
        "One that stayed blind in the period is among the alerts about the monitoring."
    )
    return _section("Rules", intro, table(("Rule", "State", "Why", "Where"), rows, "nwtt")) if rows else None


def availability(facts: Facts) -> Markup:
    return _section(
        "Data availability",
        note(
            "Shares of the period. A degraded estimate rests on weaker evidence; with none, the sensors were silent, "
            "their data could not tell, or the daemon was not running. In the strips, dark is good and light degraded."
        ),
        table(
            ("Where", "Good", "Degraded", "None", "From the start of the period to its end"),
            (_availability(each, facts.period) for each in facts.members),
            "nffft",
        ),
    )


def _section(title: str, *content: Content) -> Markup:
    return tag("section", tag("h2", title), content, id=title.split()[0].lower())


def _listed(title: str, header: Sequence[str], rows: Sequence[Row], total: int, layout: str) -> Iterator[Markup]:
    yield tag("h3", title)
    if total > len(rows):
        yield note(f"Only {len(rows):,} of {total:,} are listed. A shorter period shows the others.")
    yield table(header, rows, layout) if rows else tag("p", "None on record.")


def _force(cable: CableFacts) -> Row:
    config, force, limits = cable.config, cable.force, cable.config.alerts
    design = config.design_force_kn
    values = [UNKNOWN, "no data", UNKNOWN, UNKNOWN]
    if force:
        values = [*map(number, (force.min_kn, force.mean_kn, force.max_kn)), f"±{number(force.std_kn, 2)}"]
    return (
        config.id,
        *values,
        number(design),
        signed(100 * (force.mean_kn / design - 1) if force and design else None),
        number(cable.trends.whole.reference_kn if cable.trends else None),
        _limit(limits.force_low_kn, limits.force_low_warning_kn),
        _limit(limits.force_high_kn, limits.force_high_warning_kn),
    )


def _limit(critical_kn: float | None, warning_kn: float | None) -> str:
    return number(critical_kn) + (f" ({number(warning_kn)})" if warning_kn else "")


def _as_of(t: float, period: Period) -> str:
    return f"; as of {wording.day(t)}" if t < period.end - DAY_S else ""


def _trend(name: str, trends: Trends, period: Period) -> Row:
    last, verdict = trends.last_day, trends.verdict
    drift, celsius = signed(last.drift_percent), value_of(last.temperature_c)
    return (
        name,
        number(last.reference_kn),
        UNKNOWN if last.reference_t is None else wording.day(last.reference_t),
        number(value_of(last.level_kn)),
        UNKNOWN if celsius is None else wording.fixed(celsius, 1),
        number(value_of(last.compensated_kn)),
        drift if last.compensation == "active" or last.drift_percent is None else f"({drift})",
        UNKNOWN if last.drift_percent is None or verdict == "raw" else f"±{number(doubt_percent(last), 2)}%",
        _VERDICTS[verdict] + _as_of(last.t, period),
    )


def _mode(mode: ModeFacts, period: Period) -> Row:
    whole = mode.whole
    last_hz = value_of(mode.last_day.frequency_hz) if mode.last_day else None
    top = max((mean.value for mean in whole.amplitudes.values()), key=abs, default=0.0) or 1.0
    amplitudes = ", ".join(
        f"{sensor}: {wording.fixed(mean.value / top, 2)}" for sensor, mean in whole.amplitudes.items()
    )
    return (
        str(whole.number),
        share(min(whole.frequency_hz.seconds / period.seconds, 1) if whole.frequency_hz else 0),
        *map(number, (whole.min_hz, value_of(whole.frequency_hz), whole.max_hz, last_hz, whole.reference_hz)),
        signed(100 * (last_hz / whole.reference_hz - 1) if last_hz and whole.reference_hz else None),
        amplitudes + (_as_of(mode.last_day.t, period) if mode.last_day else ""),
    )


def _fatigue(name: str, gain: Gain | None, period: Period) -> Row:
    if gain is None:
        return name, share(0), *[UNKNOWN] * 7, None
    gained = (wording.fixed(gain.cycles, 0), wording.damage(gain.damage)) if gain.counted_s else (UNKNOWN, UNKNOWN)
    return (
        name,
        share(min(gain.counted_s / period.seconds, 1)),
        *gained,
        wording.damage(gain.total),
        wording.day(gain.last.since),
        number(gain.last.bandwidth_hz, 2),
        number(gain.last.noise_mpa, 2),
        UNKNOWN if gain.life_years is None else wording.years(gain.life_years),
        "".join(letter for letter, (_, holds) in _REMARKS.items() if holds(gain)),
    )


def _alert(episode: Episode) -> Row:
    return (
        episode.cable or "Site",
        episode.title,
        tag("b", "critical") if episode.critical else "warning",
        wording.minute(episode.since),
        tag("b", "open at the end") if episode.resolved is None else wording.minute(episode.resolved),
        episode.message.removeprefix(f"{episode.cable}: "),
    )


def _availability(member: Member, period: Period) -> Row:
    found = member.availability
    shares = found.good_share, found.known_share - found.good_share, 1 - found.known_share
    return member.config.id, *map(share, shares), figures.strip(period, found)
