import html
import json
import os
import re
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from shm_daemon.cli.main import main
from shm_daemon.model import snapshot
from shm_daemon.model.alert import Alert
from shm_daemon.model.events import AlertChange
from shm_daemon.model.messages import encode
from shm_daemon.report import document
from shm_daemon.store.database import FILE_NAME, Database
from shm_daemon.store.records import Changes, CommandRecord
from tests.support.brokers import LocalBroker
from tests.support.browser import needs_chromium, open_page
from tests.support.commands import cable, structure, write_config
from tests.support.longterm import modal, totals, trend, write
from tests.support.web import T, reading

HOUR_S, DAY_S = 3600, 86400
LIMITS = {"force_low_kn": 3000}
STEEL = {"steel_area_mm2": 6000, "range_mpa": 11, "cycles": 1e9, "slope": 3}
ACTIVE = {"compensation": "active", "temperature_c": 5.0, "compensated_kn": 3900.0, "reference_kn": 4000.0}
HOSTILE = '<img src=x onerror="alert(1)">&\''


def hours(name="A", span=range(72), force_kn=4000, quality="good"):
    """From the start of 27 May 2026."""
    return [reading(name, T + HOUR_S * hour, [force_kn] * 4, dt=900, quality=quality) for hour in span]


def episode(rule, since, until=None, severities=("critical",), name="A", message="low"):
    start = AlertChange(
        id=f"{name}{rule}{since}",
        cable=name,
        rule=rule,
        state="firing",
        severity="warning",
        t=T + since,
        since=T + since,
        value=1,
        limit=2,
        message=message,
    )
    changes = [replace(start, severity=severity) for severity in severities]
    ending = [] if until is None else [replace(changes[-1], state="resolved", t=T + until)]
    return [Alert.parse("topic", encode(change)) for change in changes + ending]


class Report:
    def __init__(self, status, source, notes):
        self.status, self.source, self.notes = status, source, notes

    def part(self, name):
        return re.search(f'<section id="{name}">.*?</section>', self.source, re.S)[0]

    def text(self, name):
        return html.unescape(re.sub("<[^>]*>", "", self.part(name)))

    def rows(self, name):
        rows = (re.findall("<td[^>]*>(.*?)</td>", row) for row in re.findall("<tr>.*?</tr>", self.part(name)))
        return [[html.unescape(re.sub("<[^>]*>", "", cell)) for cell in row] for row in rows if row]


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state"


@pytest.fixture
def report(tmp_path, capsys):
    def run(*cables, first="2026-05-27", last="2026-05-29", options=(), **keys):
        cables = cables or [cable("A", alerts=LIMITS)]
        path = write_config(tmp_path, LocalBroker(tmp_path), *cables, state_dir="state", **keys)
        status = main(["report", "-c", str(path), "--from", first, "--to", last, *map(str, options)])
        return Report(status, *capsys.readouterr())

    return run


def test_the_last_day_is_included_and_the_shards_are_joined(report, state):
    write(state, forces=hours(span=range(-5, 0), force_kn=9000) + hours(span=range(48)))
    later = hours(span=range(48, 66), force_kn=4400) + hours(span=range(72, 80), force_kn=9000)
    write(state / "shard-2", forces=later + hours(span=range(66, 69), quality="degraded"))
    found = report(cable("A", design_force_kn=4000, alerts=LIMITS))
    assert found.status == 0 and "27 May 2026 to 29 May 2026, both days included, in UTC" in found.notes
    assert found.rows("force") == [["A", "4,000", "4,104", "4,400", "±10", "4,000", "+2.6%", "–", "3,000", "–"]]
    assert found.rows("data")[0][1:4] == ["91.7%", "4.2%", "4.2%"]
    assert "A (none since 29 May 2026 21:00)" in found.text("summary")
    assert report(cable("A", design_force_kn=4000, alerts=LIMITS)).source == found.source


@pytest.mark.parametrize("last", ["2026-05-27T14:00+02:00", str(int(T + 12 * HOUR_S))])
def test_a_time_ends_the_period_exactly(report, state, last):
    write(state, forces=hours())
    assert "27 May 2026 00:00 up to 27 May 2026 12:00, UTC" in report(last=last).text("summary")


def test_the_future_is_no_time_without_data(report, state, monkeypatch):
    write(state, forces=hours(span=range(60)))
    monkeypatch.setattr("time.time", lambda: T + 60 * HOUR_S)
    found = report()
    assert "ends at the present" in found.notes and "No estimate" not in found.text("summary")
    assert found.rows("data")[0][1] == "100.0%"


def test_a_gap_is_drawn_and_named_and_a_running_daemon_is_no_obstacle(report, state):
    with closing(Database(state)) as running:
        running.write(Changes(forces=hours(span=[*range(100), *range(130, 360)])), 1e9)
        found = report(last="2026-06-10")
    assert re.search('d="([^"]*)" class="line main"', found.part("charts"))[1].count("M") == 2
    assert "A gap of a day or more: A (1.2 days)" in found.text("summary")


def test_a_period_without_data_does_not_look_healthy(report, state):
    write(state, forces=hours())
    summary = report(first="2026-04-01", last="2026-04-30").text("summary")
    assert "no data for this period" in summary and "history begins on 27 May 2026" in summary
    assert "Nothing" not in summary
    assert "Too little was seen to judge the bridge" in report(first="2026-05-01").notes


def test_dropped_detail_and_alerts_are_owned_up_to(report, state):
    write(state, forces=hours(), alerts=episode("force_low", 10, 20) + episode("no_data", 2 * DAY_S, 3 * DAY_S))
    assert "dropped" not in report(last="2026-05-27").text("summary")
    with closing(sqlite3.connect(state / FILE_NAME)) as db, db:
        db.execute("DELETE FROM rollups WHERE step_s < 86400 AND start < ?", (T + 5 * HOUR_S,))
        db.execute("DELETE FROM episodes WHERE serial = 1")
    found = report(first="2026-05-27T02:00", last="2026-05-27")
    for words in ("finer than 1 day has been dropped", "widened", "from before 29 May 2026 have been dropped"):
        assert words in found.text("summary")
    assert found.rows("data")[0][1] == "100.0%"


def test_alerts_are_as_they_stood_at_the_end_of_the_period(report, state):
    moved = episode("force_high", 100, 7200, ("warning", "critical", "warning"))
    outside = episode("force_change", -900, -60) + episode("vibration_high", 3 * DAY_S)
    commands = [CommandRecord(T + 60, "7", "A", "rebaseline", None, None, done, "") for done in (True, False)]
    write(state, forces=hours(), alerts=moved[:2] + outside + episode("force_low", -DAY_S, 4 * DAY_S, ("warning",)))
    write(state / "shard-1", alerts=moved[2:], commands=commands)
    found = report()
    assert [row[1:5] for row in found.rows("alerts")] == [
        ["Force below its limit", "warning", "26 May 2026 00:00", "open at the end"],
        ["Force above its limit", "critical", "27 May 2026 00:01", "27 May 2026 02:00"],
        ["27 May 2026 00:01", "7"],
    ]
    assert "Attention is needed for A." in found.notes and "Re-baselined" in found.text("summary")


def test_a_force_beyond_a_limit_needs_attention_even_without_an_alert(report, state):
    write(state, forces=hours(span=range(70)) + hours(span=(70, 71), force_kn=2900))
    assert "no alert on record: A (down to 2,900 kN)" in report().text("summary")


@pytest.mark.parametrize(
    ("states", "std", "reading", "attention"),
    [
        (("active", "active"), 0.2, "Below the reference", True),
        (("active", "active"), 1.0, "No change beyond the doubt", False),
        (("active", "no_temperature"), 0.2, "Thermometer out: may be the weather", True),
        (("learning", "learning"), 0.2, "Temperature's effect not learnt yet", False),
        ((None, None), 0.01, "No thermometer: may be the season", False),
    ],
)
def test_only_a_compensated_drift_beyond_its_doubt_is_a_loss(report, state, states, std, reading, attention):
    drift = {"reference_kn": 4000.0, "drift_percent": -2.5, "drift_std_percent": std}
    events = [trend(T + 70 * HOUR_S + HOUR_S * n, 3900, compensation=each, **drift) for n, each in enumerate(states)]
    write(state, forces=hours(), events=events)
    found = report()
    assert found.rows("trends")[0][-1] == reading and ("Attention is needed" in found.notes) == attention


def test_fatigue_and_modes_are_those_of_the_period(report, state):
    counts = [totals(T + DAY_S * day - 1, T - 100 * DAY_S, 1000 * (day + 100)) for day in range(-1, 6)]
    modes = [modal(T + HOUR_S * n - 1, 0.5 if n <= 48 else 0.48, seconds=HOUR_S) for n in range(1, 73)]
    write(state, forces=hours(), events=counts + modes)
    found = report(cable("A", fatigue=STEEL), structures=[structure("deck")])
    assert found.rows("fatigue") == [
        ["A", "100.0%", "3,000", "3.0×10⁻⁶", "1.0×10⁻⁴", "16 Feb 2026", "0.30", "2.0", "–", "a"]
    ]
    assert found.rows("modes")[0][2:] == [
        *("100.0%", "0.4800", "0.4933", "0.5000", "0.4800", "0.5000", "−4.0%", "left: 1.00, right: 0.50")
    ]


def test_a_short_fatigue_life_a_late_start_and_a_cut_list_are_told(report, state, monkeypatch):
    monkeypatch.setattr(document, "MAX_LISTED", 1)
    counts = [totals(T + DAY_S * day - 1, T + DAY_S, 1e6 * (day - 1)) for day in range(3, 12)]
    write(state, forces=hours(span=[1]), events=counts, alerts=episode("no_data", 5, 6) + episode("no_data", 7, 8))
    found = report(cable("A", fatigue=STEEL), last="2026-06-06")
    assert "Extrapolated fatigue life under 100 years: A (2.7 years left)." in found.text("summary")
    assert "Trends, fatigue and modes are stored only from 29 May 2026." in found.text("summary")
    assert "Only 1 of 2 are listed." in found.text("alerts") and len(found.rows("alerts")) == 1


def test_of_many_cables_those_that_need_attention_are_drawn(report, state, monkeypatch):
    monkeypatch.setattr(document, "MAX_CHARTED", 2)
    write(state, forces=[r for name in "ABCDZ" for r in hours(name, [1])], alerts=episode("force_low", 5, name="D"))
    found = report(*map(cable, "ABCD"))
    assert re.findall("<h3>Cable (.)", found.part("charts")) == ["A", "D"] and "Only 2 of 4" in found.text("charts")
    assert len(found.rows("force")) == 4 and "only their alerts are shown: Z" in found.text("summary")


def test_a_store_in_format_1_is_read_and_left_as_it_is(report, state):
    state.mkdir()
    with closing(sqlite3.connect(state / FILE_NAME)) as db:
        db.executescript((Path(__file__).parents[1] / "store/format_1.sql").read_text())
    before = (state / FILE_NAME).read_bytes()
    found = report(cable("S1", fatigue=STEEL), structures=[structure("deck")])
    assert found.rows("force")[0][2] == "4,128" and "Force below its limit (critical" in found.text("summary")
    assert (state / FILE_NAME).read_bytes() == before


def test_a_write_that_fails_leaves_the_old_file(report, state, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, os.strerror(28))

    write(state, forces=hours(span=[1]))
    (out := tmp_path / "may.html").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    found = report(options=("--out", out))
    assert (found.status, out.read_text(), list(tmp_path.glob(".*"))) == (2, "old", []) and "No space" in found.notes


def test_a_mistake_gives_a_reason_and_no_report(report, state, tmp_path):
    assert (report().status, report().source) == (1, "")
    write(state, forces=hours(span=[1]))
    for arguments, cause in [
        ({"last": "2026-05-26"}, "before"),
        ({"first": "1976-05-26"}, "the limit is 30"),
        ({"first": "May"}, "must be a time"),
        ({"options": ("--out", tmp_path / "no" / "r.html")}, "a folder that exists"),
        ({"options": ("--out", state / FILE_NAME)}, "would destroy"),
    ]:
        found = report(**arguments)
        assert (found.status, found.source) == (2, "") and cause in found.notes


def test_markup_and_control_characters_in_a_users_text_stay_text(report, state):
    text = "<b>\n  {{ 1 }}\x1b\u202e"
    commands = [CommandRecord(T + 60, text, text, "rebaseline", None, None, True, "")]
    write(state, forces=hours(span=[1]), alerts=episode("force_low", 5, name=text, message=text), commands=commands)
    found = report()
    shown = r"&lt;b&gt;\n  {{ 1 }}\x1b\u202e"
    assert (found.part("summary").count(shown), found.part("alerts").count(shown)) == (3, 4)


@needs_chromium
def test_in_a_browser_it_fetches_nothing_shows_text_as_text_and_fits_the_page(report, state, tmp_path):
    events = [trend(T + 600 * n, cable=HOSTILE, drift_percent=-2.5, drift_std_percent=0.1, **ACTIVE) for n in range(9)]
    events += [totals(T + 600, T, 123_456_789, HOSTILE), modal(T + 60, 0.5)]
    write(state, forces=hours(HOSTILE), events=events, alerts=episode("force_low", 5, name=HOSTILE, message=HOSTILE))
    cables = cable(HOSTILE, design_force_kn=40_000, fatigue=STEEL), cable("W" * 100, design_force_kn=1)
    report(*cables, structures=[structure("deck")], options=("--out", out := tmp_path / "may.html"))
    with open_page() as page:
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(out.as_uri())
        assert requests == [out.as_uri()] and page.locator("script, img").count() == 0
        assert page.inner_text(".verdict") == f"Attention is needed for {HOSTILE}."
        overflowing = """[...document.querySelectorAll("table, svg text")].filter(each => {
            const [inner, outer] = [each, each.closest("svg, section")].map(it => it.getBoundingClientRect());
            return inner.left < outer.left - 1 || inner.right > outer.right + 1 || inner.bottom > outer.bottom + 1;
        }).map(each => each.textContent)"""
        assert page.evaluate(overflowing) == [] and page.locator("svg.chart").count() >= 10


def test_a_revision_of_the_scale_within_the_period_is_told(report, state):
    write(state, forces=hours())
    revisions = [{"t": T - DAY_S, "force_factor": 1.03}, {"t": T + DAY_S, "force_factor": 1.015}]
    saved = json.dumps({"version": snapshot.VERSION, "cable": "A", "revisions": revisions})
    with closing(sqlite3.connect(state / FILE_NAME)) as db, db:
        db.execute("INSERT INTO snapshots (cable, state) VALUES ('A', ?)", [saved])
    assert re.search(r"revised the scale: \+1\.5% on 28\sMay\s2026\. ", report().text("charts"))


def test_a_loss_on_a_shelf_and_a_blind_rule_are_told(report, state):
    write(state, forces=hours())
    rules = [
        {"rule": "force_change", "state": "shelved", "shelved_until": T, "message": "A: 20% below"},
        {"rule": "force_drift", "state": "blind", "cause": "the drift is too uncertain so far"},
    ]
    saved = json.dumps({"version": snapshot.VERSION, "cable": "A", "rules": rules})
    with closing(sqlite3.connect(state / FILE_NAME)) as db, db:
        db.execute("INSERT INTO snapshots (cable, state) VALUES ('A', ?)", [saved])
    page = report()
    assert "Past a limit at present, with its alert shelved" in page.text("summary")
    assert "A rule is shelved at present" in page.text("summary")
    assert "the drift is too uncertain so far" in page.text("rules")
