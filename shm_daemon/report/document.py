"""The whole file."""

from importlib.resources import files

from shm_daemon import __version__
from shm_daemon.report import details, findings, summary, tables, wording
from shm_daemon.report.facts import Facts
from shm_daemon.report.markup import Markup, tag

_HEAD = Markup(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
)


def render(facts: Facts, now: float) -> str:
    """``now`` appears once, as the date of writing."""
    attention, doubts = findings.attention(facts), findings.doubts(facts)
    title = tag("title", f"{facts.site}: {wording.span(facts.period.start, facts.period.end)}")
    style = tag("style", Markup(files(__package__).joinpath("style.css").read_text("utf-8")))
    written = f"Written on {wording.day(now)} by shm-daemon {__version__}."
    sections = (
        tables.forces,
        tables.trends,
        tables.modes,
        tables.fatigue,
        tables.alerts,
        tables.rules,
        tables.availability,
    )
    body = tag(
        "body",
        summary.first_page(facts, attention, doubts, written),
        (section(facts) for section in sections),
        details.charts(facts, attention),
        _notes(facts),
    )
    return f"<!DOCTYPE html>\n{tag('html', tag('head', _HEAD, title, style), body, lang='en')}\n"


def _notes(facts: Facts) -> Markup:
    cables = facts.cables
    calibrated = sum(each.config.calibration is not None for each in cables)
    counted = sum(each.config.fatigue is not None for each in cables)
    notes = {
        "The error bar covers the noise of tracking. It leaves out errors in the cable's length, mass and end "
        "conditions, which are usually much larger: 1% in length is 2% in force, and clamped ends taken as pinned can "
        "add a quarter. These errors are steady, so they affect the comparison with design and limits, and hardly a "
        f"change. Calibration against a jack removes them; {calibrated:,} of {len(cables):,} cables have it.": cables,
        "The force follows changes that take a few swings of the cable or longer. The peak of a fast vehicle is "
        "shaved, so the highest force and the stress ranges can be too low.": cables,
        "Broken wires and corrosion change a cable's force little until much of its steel is lost. "
        "A steady force is no proof of a sound cable.": cables,
        "Compensation removes what the thermometer explains. Over less than a year, a slow loss and the seasons are "
        "hard to tell apart, and the drift is measured only since the reference was taken.": any(
            c.trends for c in cables
        ),
        f"Fatigue is counted for {counted:,} of {len(cables):,} cables. It covers axial stress alone, without bending "
        "at the anchors, fretting or corrosion, on an S-N curve that the operator chose.": cables,
        "A structure's frequencies also move with temperature and traffic, and local damage may not move them at "
        "all.": facts.structures,
        "Design forces, limits and curves are those configured when the report was written. "
        "Nothing is known of the time without an estimate.": True,
    }
    items = (tag("li", text) for text, applies in notes.items() if applies)
    return tag("section", tag("h2", "What the figures do not cover"), tag("ul", items), id="notes")
