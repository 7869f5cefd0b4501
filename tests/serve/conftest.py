import os
import shutil

import pytest
from processes import PATIENCE


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import expect, sync_playwright

    from benchmarks.screenshot import BROWSER_FLAGS

    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        assert not os.environ.get("SPFTI_REQUIRE_PROGRAMS"), "chromium is not on the PATH"
        pytest.skip("there is no chromium on the PATH")
    expect.set_options(timeout=1000 * PATIENCE)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=path, args=BROWSER_FLAGS, timeout=1000 * PATIENCE
        )
