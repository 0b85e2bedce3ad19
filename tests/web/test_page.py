"""The page in Chromium, against a real listener."""

import time

import pytest
from playwright.sync_api import expect

from shm_daemon.model.topics import Message
from shm_daemon.store.records import Result
from tests.support.browser import needs_chromium, open_page
from tests.support.commands import cable, structure
from tests.support.longterm import compensated, modal, totals, trend
from tests.support.signatures import force, no_force, published, signature
from tests.support.web import LONG_TERM, Served, T, alert, reading

pytestmark = [needs_chromium, pytest.mark.xdist_group("page")]

TOKEN = "0123456789abcdef"
HOSTILE = (
    '<img src=x onerror="window.hacked=1">',
    "'\"><script>hacked=1",
    "..",
    "__proto__",
    "a&cable=b%20",
    "W" * 120,
)


@pytest.fixture(scope="module")
def page():
    with open_page(viewport={"width": 360, "height": 740}, http_credentials={"username": "", "password": TOKEN}) as one:
        yield one


def fits_the_screen(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_hostile_names_stay_text_behind_a_token(page, monkeypatch):
    monkeypatch.setenv("TOKEN", TOKEN)
    with Served(*map(cable, HOSTILE), site=HOSTILE[0], http={"token_env": "TOKEN"}) as served:
        for name in HOSTILE:
            served.note(reading(name, T, [4000, 4100]))
        health = b'{"sensor": "<b>s", "state": "<i>f", "faults": ["<i>f"]}'
        served.call(served.display.note, Result(Message("", health), HOSTILE[0], f"{HOSTILE[0]}-a"), 0.0)
        served.set(alerts=[alert(name, "<u>rule", message=f"<svg onload=hacked=1>{name}") for name in HOSTILE[:2]])
        page.goto(f"http://127.0.0.1:{served.port}/")
        expect(page.locator("#cables .id")).to_have_text(HOSTILE)
        expect(page.locator("#site")).to_have_text(HOSTILE[0])
        expect(page.locator("#alerts")).to_contain_text(f"<u>rule <svg onload=hacked=1>{HOSTILE[0]}")
        for index, name in enumerate(HOSTILE):
            assert fits_the_screen(page)
            page.locator("#cables .row").nth(index).click()
            expect(page.locator("#cable .title bdi")).to_have_text(name)
            expect(page.locator("#force .chart .mean")).to_be_attached()
            assert page.locator("main :is(img, script, u, i, [onload])").count() == 0 and fits_the_screen(page)
            page.click(".back")
        assert page.evaluate("window.hacked") is None


def test_among_500_cables_the_one_that_goes_stale_comes_first(page):
    names = [f"S{number:03}" for number in range(500)]
    with Served(*(cable(name, design_force_kn=4000, alerts={"force_change_percent": 5}) for name in names)) as served:
        for name in names:
            served.note(reading(name, T, [4000] * 600))
        page.goto(f"http://127.0.0.1:{served.port}/")
        expect(page.locator("h1")).to_have_text("All 500 cables are well")
        expect(page.locator("#verdict")).to_contain_text("the daemon's clock")
        served.note(reading("S444", T + 300, [4000]), stale_after_s=0.1)
        expect(page.locator("h1")).to_contain_text("Stale")
        expect(page.locator("#cables .row").first).to_contain_text("StaleS444")
        page.get_by_label("Find a cable").fill("s333")
        expect(page.locator("#cables .id")).to_have_text(["S333"])
        page.click("#cables .row")

        expect(page.locator("#force .note")).to_contain_text("no state_dir")
        page.locator("#force .chart").drag_to(
            page.locator("#force .chart"), source_position={"x": 100, "y": 99}, target_position={"x": 200, "y": 99}
        )
        expect(page.locator("#force .note")).to_contain_text("Showing")
        served.set(connected=False, lag_s=30.0)
        expect(page.locator("#verdict")).to_contain_text("Samples wait 30 s")
        expect(page.locator("h1")).to_have_text("The daemon has no connection to the broker")


def test_a_cables_long_term_parts_show_only_where_they_are_configured(page):
    with Served(cable("A", **LONG_TERM), cable("B")) as served:
        known = {"compensated_kn": 3950.0, "reference_kn": 4000.0, "reference_t": T - 9e5, "drift_percent": -1.25}
        for result in (compensated(T, 3950, 7.5), trend(T, **known), totals(T, T - 600, 5)):
            served.note(result)
        page.goto(f"http://127.0.0.1:{served.port}/#cable=A")
        expect(page.locator("#cable")).to_contain_text("Compensated3950 ± 5 kNTemperature7.5 °C")
        expect(page.locator("#trend")).to_contain_text("Drift\N{MINUS SIGN}1.25%")
        expect(page.locator("#trend .chart").first).to_contain_text("Limit +3%: 4120")
        expect(page.locator("#fatigue .chart .bin")).to_have_count(1)
        served.note(compensated(T + 60, 3950, None))
        expect(page.locator("#cable")).to_contain_text("fallen back on the raw force")
        assert fits_the_screen(page)
        page.goto(f"http://127.0.0.1:{served.port}/#cable=B")
        expect(page.locator(".card h2:visible")).to_have_text(
            ["B…Waiting", "Force", "Spectrum", "Sensors", "Signature"]
        )


def test_a_site_of_one_structure_follows_its_modes_and_its_silence(page):
    name, sensors = HOSTILE[0], [{"id": side, "rate_hz": 20} for side in ("left", "right", "__proto__")]
    with Served(structures=[structure(name, alerts={"mode_shift_percent": 3}) | {"sensors": sensors}]) as served:
        served.note(modal(T, 0.5, cable=name))
        page.goto(f"http://127.0.0.1:{served.port}/")
        expect(page.locator("h1")).to_have_text("The structure is well")
        served.set(alerts=[alert(name, "mode_shift_2")])
        page.click("#alerts .alert")
        expect(page.locator(".mode-row").last).to_contain_text("Mode 2✕ShiftedFrequency1.000")
        expect(page.locator(".mode-row .shape").last).to_have_text("left+1.00right+0.50__proto__\N{EN DASH}")
        expect(page.locator("#modes .chart .mean")).to_have_count(2)
        assert page.locator("main img").count() == 0 and fits_the_screen(page)
        served.set(alerts=[])
        served.note(modal(T + 60, 0.5, cable=name), stale_after_s=0.1)
        expect(page.locator("h1")).to_contain_text("Stale")
        expect(page.locator(".mode-row").first).to_contain_text("Last frequency")


def test_a_cables_signature_and_what_was_seen_in_place_of_a_force(page):
    sensors = [{"id": name, "rate_hz": 50} for name in (HOSTILE[0], "__proto__", HOSTILE[-1])]
    with Served(cable("A") | {"sensors": sensors}) as served:

        def note(event):
            served.call(served.display.note, published(event), time.monotonic())

        page.goto(f"http://127.0.0.1:{served.port}/#cable=A")
        expect(page.locator("#signature")).to_contain_text("once it has a force")
        note(signature(sensor=HOSTILE[0]))
        note(force(force_model_std_kn=81.0, averaged_s=300.0))
        expect(page.locator("#cable")).to_contain_text("mean over 5 min4000 ± 10 kNModel uncertainty± 81 kN")
        row = page.locator("#signature tbody tr").first.locator("td")
        expect(row).to_have_text(["2", "2.160", "0.25", "17", "\N{EN DASH}", "\N{EN DASH}", "1.00"])
        expect(page.locator("#signature")).to_contain_text("ScalesettledLearnt from2 h")
        expect(page.locator("#signature")).to_contain_text("revised the scale: \N{MINUS SIGN}1.50%")
        note(no_force("too_few_modes", "modes_gone"))
        expect(page.locator("#findings")).to_contain_text("the force may have changed greatly")
        expect(page.locator("#findings")).to_contain_text("Peaks in 5 min of data: 2.160, 4.330 Hz")
        expect(page.locator("#findings tbody tr")).to_have_count(2)
        assert page.locator("main img").count() == 0 and fits_the_screen(page)
