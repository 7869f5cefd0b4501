"""The README's picture of the page."""

import shutil
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

from .service import running

BROWSER_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def main() -> None:
    with running() as service, sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=BROWSER_FLAGS
        )
        page = browser.new_page(viewport={"width": 1440, "height": 960})
        page.goto(f"http://127.0.0.1:{service.port}")
        page.get_by_role("button", name="Example: cells, 2%").click()
        expect(page.locator("#status")).to_have_text("Done", timeout=120_000)
        page.screenshot(path=Path(__file__).parents[1] / "docs" / "images" / "page.png")
