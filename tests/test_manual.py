"""The manual's links, and the one procedure in it that edits the store by hand."""

import json
import re
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from tests.support.scripted import Host, ScriptedTracker, blocks, make_monitor

ROOT = Path(__file__).resolve().parents[1]
README = ROOT / "README.md"
CONTRIBUTING = ROOT / "CONTRIBUTING.md"
PAGES = sorted((ROOT / "docs").glob("*.md"))


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.S | re.M)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def local_links(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        yield link, (page.parent / path).resolve() if path else page, anchor


@pytest.mark.parametrize("page", [README, CONTRIBUTING, *PAGES], ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    broken = [
        link
        for link, target, anchor in local_links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert broken == []


def test_the_readme_leads_to_every_page():
    assert set(PAGES) - {target for _, target, _ in local_links(README)} == set()


@pytest.mark.parametrize("page", [CONTRIBUTING, ROOT / "docs/architecture.md"], ids=lambda page: page.name)
def test_every_file_that_a_guide_to_the_code_names_exists(page):
    paths = re.findall(r"`(\w+/[\w/.]*)`", prose(page))
    assert paths
    assert [path for path in paths if not ((ROOT / path).exists() or (ROOT / "shm_daemon" / path).exists())] == []


def test_a_lost_state_that_is_put_back_raises_its_alerts_again():
    """They were resolved when the state was lost, so a cable that took them for open would stay silent."""

    def slack_cable():
        tracker = ScriptedTracker(lambda seconds: np.full(len(seconds), 2900.0))
        return make_monitor(tracker, alerts={"force_low_kn": 3000})

    before = Host(slack_cable()).play(blocks(0, 100))
    statement = re.search(r'"(REPLACE INTO snapshots .*)"', (ROOT / "docs/operations.md").read_text(encoding="utf-8"))
    with closing(sqlite3.connect(":memory:")) as db:
        db.executescript("CREATE TABLE site (key, value); CREATE TABLE snapshots (cable, state)")
        db.execute("INSERT INTO site VALUES ('lost_state/S12', ?)", [json.dumps(before.monitor.snapshot())])
        db.execute(statement[1])
        (state,) = db.execute("SELECT state FROM snapshots WHERE cable = 'S12'").fetchone()
    monitor = slack_cable()
    monitor.restore(json.loads(state))
    assert monitor.snapshot()["baseline"] == before.monitor.snapshot()["baseline"]
    assert Host(monitor).play(blocks(200, 300)).changes == before.changes == [("force_low", "firing")]
