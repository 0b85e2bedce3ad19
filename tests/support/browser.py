"""The system's Chromium, headless and with no traffic of its own."""

import shutil
from contextlib import contextmanager

import pytest

from tests.support.waiting import PATIENCE_S

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = (
    *("--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
)

needs_chromium = pytest.mark.skipif(CHROMIUM is None, reason="there is no chromium on the PATH")


@contextmanager
def open_page(**options):
    """Fails if a script throws, or if the page tries anything that its content security policy forbids."""
    from playwright.sync_api import expect, sync_playwright

    faults = []
    expect.set_options(timeout=1000 * PATIENCE_S)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS)
        try:
            page = browser.new_context(**options).new_page()
            page.set_default_timeout(1000 * PATIENCE_S)
            page.on("pageerror", lambda error: faults.append(error.stack))
            page.on(
                "console", lambda it: it.type == "error" and "Failed to load" not in it.text and faults.append(it.text)
            )
            yield page
        finally:
            browser.close()
            print(*faults, sep="\n")
    assert faults == []
