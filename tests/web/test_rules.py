"""The rules' states, as the page, the metrics and ``status`` show them."""

import pytest
import yaml
from playwright.sync_api import expect

from shm_daemon.cli.main import main
from shm_daemon.model.events import RuleStatus
from tests.support.browser import needs_chromium, open_page
from tests.support.commands import cable
from tests.support.web import Served, T, alert, reading

CHANGE = {"force_change_percent": 5}
CABLES = [cable("A", alerts=CHANGE), cable("B", alerts=CHANGE), cable("C", alerts=CHANGE), cable("D")]
RULES = {
    "A": [RuleStatus("force_change", "armed", past_limit=True, message="A: 15% below", value=-15.0, worst=-40.0)],
    "B": [RuleStatus("force_change", "blind", "the force is in doubt")],
    "C": [RuleStatus("force_change", "shelved", shelved_until=T)],
    "D": [RuleStatus("force_change", "not_set", "it has no limit")],
}


@pytest.fixture
def served():
    with Served(*CABLES) as served:
        for name in RULES:
            served.note(reading(name, T, [4000]))
        served.call(served.display.live_state.note_rules, RULES)
        served.set(alerts=[alert("A", "force_change", message="A: 8% below")])
        yield served


@needs_chromium
def test_the_page_names_each_rule_that_is_out_of_action_and_an_alerts_present_value(served):
    with open_page() as page:
        page.goto(f"http://127.0.0.1:{served.port}/")
        expect(page.locator("#cables .row")).to_contain_text(
            ["Critical", "force_change blind: the force is in doubt", "force_change shelved: until", "no limits set"]
        )
        expect(page.locator("#alerts .alert")).to_contain_text("15% below")
        page.click("#alerts .alert")
        expect(page.locator("#rules")).to_contain_text("now \N{MINUS SIGN}15.0%, worst \N{MINUS SIGN}40.0%")


def test_the_metrics_have_each_rules_state(served):
    lines = served.get("/metrics").text.splitlines()
    assert 'shm_rule_state{cable="B",rule="force_change",site="test",state="blind"} 1.0' in lines
    assert 'shm_alert_worst{cable="A",rule="force_change",site="test"} -40.0' in lines
    assert 'shm_state{cable="D",site="test",state="no_limits"} 1.0' in lines


def test_the_status_command_lists_them(served, tmp_path, capsys):
    path = tmp_path / "site.yaml"
    path.write_text(yaml.safe_dump({"site": "test", "cables": CABLES, "http": {"port": served.port}}))
    assert main(["status", "-c", str(path)]) == 0
    out = capsys.readouterr().out
    assert out.startswith(
        "test: 1 critical, 1 blind, 1 shelved, 1 no_limits\nCRITICAL force_change: A: 15% below; worst -40.0%"
    )
    assert "force_change blind (the force is in doubt): 'B'\nforce_change shelved (until 2026-05-27" in out
    assert "no limits set" in out
