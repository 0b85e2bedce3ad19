import os
import re
import shlex
import signal
import sys
from pathlib import Path

import pytest
from playwright.sync_api import expect

from shm_daemon.cli.main import main
from tests.support.browser import CHROMIUM, open_page
from tests.support.waiting import children, is_running, wait_for


def report_and_interrupt(demo, out):
    wait_for(lambda: "ALERT mode_shift" in demo.stdout or demo.process.poll() is not None, "the last alert")
    offered = shlex.split(re.search(r" (report -c .*?) --out", demo.stdout.replace("\\\n", ""))[1])
    assert main([*offered, "--out", str(out)]) == 0
    assert "S1" in re.search(r"Attention is needed for [^<]*", out.read_text())[0]

    started = children(demo.process.pid)
    os.killpg(demo.process.pid, signal.SIGINT)
    assert demo.wait() == 0
    assert len(started) >= 2 and not any(map(is_running, started))
    assert not Path(offered[2]).parent.exists()


def watch_in_a_browser(demo, out):
    with open_page() as page:
        wait_for(lambda: " kN" in demo.stdout, "the first force")
        page.goto(re.search(r"Web page: (\S+)", demo.stdout)[1])
        page.evaluate("window.neverReloaded = true")
        page.click("#alerts .alert:has-text('S1 force_drift')")
        expect(page.locator("#trend")).to_contain_text("Drift\N{MINUS SIGN}3.")
        for part in ("#trend .chart .mean", "#trend .episode", "#fatigue .chart .bin"):
            expect(page.locator(part).first).to_be_attached()
        page.click(".back:visible")

        expect(page.locator("h1")).to_have_text(re.compile("Critical: .S3"))
        expect(page.locator("#cables .row").first).to_contain_text("CriticalS3")
        page.click("#alerts .alert:has-text('S3 force_low')")
        expect(page.locator("#cable .title")).to_contain_text("S3")
        for part in ("#force .chart .mean", "#force .episode", "#force .level", "#spectrum .chart .curve", "line.mode"):
            expect(page.locator(part).first).to_be_attached()
        expect(page.locator("#force .chart")).to_contain_text("Low limit 3840")
        expect(page.locator("#sensors .bar")).to_have_text(["S3-a✓OK", "S3-b✓OK"])

        report_and_interrupt(demo, out)
        expect(page.locator("h1")).to_have_text("Stale: no contact with the daemon")
        expect(page.locator("#cable")).to_contain_text("Last force")
        expect(page.locator(".frozen")).to_have_count(5)
        assert page.locator("[data-tone=ok]").count() == 0
        page.click(".back:visible")
        expect(page.locator("#cables .quality")).to_have_text(["stale"] * 4)
        assert page.locator("[data-tone=ok]").count() == 0 and page.evaluate("window.neverReloaded")


@pytest.mark.skipif(sys.platform != "linux", reason="finds processes through /proc")
def test_it_shows_forces_then_the_story_and_leaves_nothing_behind(start, tmp_path):
    demo = start("demo")
    (watch_in_a_browser if CHROMIUM else report_and_interrupt)(demo, tmp_path / "report.html")
    assert demo.stderr == ""
    alerts = re.findall(r"ALERT (\S+ \S+ \w+)", demo.stdout)
    assert (alerts[0], alerts[-1]) == ("force_drift firing: S1", "mode_shift_2 firing: deck")
    assert sorted(alerts[1:-1]) == ["force_change firing: S3", "force_low firing: S3"]
    story = ("simulated from force levels", "S3 breaks", "ALERT force_low", "the deck drops", "ALERT mode_shift")
    assert sorted(story, key=demo.stdout.index) == list(story)
    slow = re.findall(r"(S\d)  temperature \S+ °C  compensated (\w+)", demo.stdout)
    assert {(name, kn.isdigit()) for name, kn in slow} == {("S1", True), ("S2", False), ("S3", True), ("S4", False)}
    assert re.search(r"S1 .* drift -3\.\d%  Miner \d\.\de-", demo.stdout)
    modes = {
        number: (true, hz) for number, true, hz in re.findall(r"deck (\d)  true (\S+) Hz  found (\S+)", demo.stdout)
    }
    assert [float(hz) / float(true) for true, hz in modes.values()] == pytest.approx([1] * 3, abs=0.02)
    assert max(map(len, demo.stdout[demo.stdout.index("A simulated bridge") :].splitlines())) <= 80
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
