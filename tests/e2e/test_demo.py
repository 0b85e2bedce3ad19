import os
import re
import signal
import sys

import pytest
from playwright.sync_api import expect

from shm_daemon.cli.main import main
from tests.support.browser import CHROMIUM, open_page
from tests.support.waiting import children, is_running, wait_for


def interrupt(demo):
    wait_for(lambda: "ALERT" in demo.stdout or demo.process.poll() is not None, "the alert")
    started = children(demo.process.pid)
    os.killpg(demo.process.pid, signal.SIGINT)
    assert demo.wait() == 0
    assert len(started) >= 2 and not any(map(is_running, started))


def watch_in_a_browser(demo):
    with open_page() as page:
        wait_for(lambda: " kN" in demo.stdout, "the first force")
        page.goto(re.search(r"Web page: (\S+)", demo.stdout)[1])
        page.evaluate("window.neverReloaded = true")
        expect(page.locator("#alerts .alert")).to_contain_text("S3 force_low")
        expect(page.locator("h1")).to_have_text(re.compile("Critical: .S3"))
        expect(page.locator("#cables .row").first).to_contain_text("CriticalS3")

        page.click("#alerts .alert")
        expect(page.locator("#cable .title")).to_contain_text("S3")
        for part in ("#force .chart .mean", "#force .episode", "#force .level", "#spectrum .chart .curve", "line.mode"):
            expect(page.locator(part).first).to_be_attached()
        expect(page.locator("#force .chart")).to_contain_text("Low limit 3840")
        expect(page.locator("#sensors .bar")).to_have_text(["S3-a✓OK", "S3-b✓OK"])

        interrupt(demo)
        expect(page.locator("h1")).to_have_text("Stale: no contact with the daemon")
        expect(page.locator("#cable")).to_contain_text("Last force")
        expect(page.locator(".frozen")).to_have_count(2)
        assert page.locator("[data-tone=ok]").count() == 0
        page.click(".back")
        expect(page.locator("#cables .quality")).to_have_text(["stale"] * 4)
        assert page.locator("[data-tone=ok]").count() == 0 and page.evaluate("window.neverReloaded")


@pytest.mark.skipif(sys.platform != "linux", reason="finds processes through /proc")
def test_it_shows_forces_then_the_break_and_leaves_nothing_behind(start):
    demo = start("demo")
    (watch_in_a_browser if CHROMIUM else interrupt)(demo)
    assert demo.stderr == ""
    assert re.findall(r"ALERT (\S+ \S+ \w+)", demo.stdout) == ["force_low firing: S3"]
    assert demo.stdout.index("a strand of S3 breaks") < demo.stdout.index("ALERT")
    rows = re.findall(r"(S\d)  true (\d+) kN  force (\d+) .* good", demo.stdout)
    assert {name for name, _, _ in rows} == {"S1", "S2", "S3", "S4"}
    assert all(float(force) == pytest.approx(float(true), rel=0.1) for _, true, force in rows)
    assert "\x1b" not in demo.stdout
    if not CHROMIUM:
        pytest.skip("the terminal's part passed; the page's needs chromium on the PATH")


def test_it_ends_by_itself_after_the_given_time(start):
    demo = start("demo", "--seconds", 3)
    assert demo.wait() == 0
    assert demo.stderr == ""
    assert "simulated bridge" in demo.stdout


def test_a_missing_extra_is_one_line_with_the_remedy(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "iotcore", None)
    assert main(["demo"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith("pip install 'iotcore>=0.4'")
