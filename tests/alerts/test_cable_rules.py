"""A rule that is added must get its words everywhere that a user meets it."""

from pathlib import Path

from shm_daemon.alerts.cable_rules import RULES
from shm_daemon.commissioning.inventory import LIMIT_WORDS
from shm_daemon.config.members import AlertsConfig
from shm_daemon.report.facts import CONDITION_TITLES, FAULT_TITLES

ROOT = Path(__file__).resolve().parents[2]
NAMES = [build("A", AlertsConfig()).name for build in RULES]


def test_check_lists_every_limit():
    limits = {key for key in AlertsConfig.model_fields if key.startswith(tuple(NAMES))}
    assert limits and limits - LIMIT_WORDS.keys() == set()


def test_the_report_has_a_title_for_every_rule():
    assert set(NAMES) - CONDITION_TITLES.keys() - FAULT_TITLES.keys() == set()


def test_the_manual_explains_every_rule():
    manual = (ROOT / "docs/alerts.md").read_text(encoding="utf-8")
    assert [name for name in NAMES if f"`{name}`" not in manual] == []
