"""The page of `spfti watch` in a real browser, while another process appends to the table."""

import re
import subprocess
import sys

import httpx
import numpy as np
from playwright.sync_api import expect
from processes import PATIENCE, Process, start, wait_for

from spfti_torch import load_readings, make_plan, reconstruct, save_plan
from spfti_torch.simulation.bench import simulate_raw

# For each number on its input, it appends the table up to that byte.
INSTRUMENT = """
import sys
with open("all.csv", "rb") as table:
    for line in sys.stdin:
        with open(sys.argv[1], "ab") as out:
            out.write(table.read(int(line) - table.tell()))
"""
NAME = "<img src=x>.csv"
# Each canvas's width on the screen, or 0 if it is dark.
LIT_WIDTHS = """all => all.map((canvas) => canvas.clientWidth * canvas.getContext("2d")
    .getImageData(0, 0, 16, 16).data.some((value, at) => at % 4 < 3 && value > 99))"""


def test_the_page_follows_a_process_that_appends(browser, cube, tmp_path):
    plan = make_plan(16, opd_step_nm=160, opd_count=128, ratio=0.2, density="designed")
    save_plan(plan, tmp_path / "p.csv")
    np.savetxt(tmp_path / "all.csv", simulate_raw(cube, plan, snr=25).readings, header="value")
    text, log = (tmp_path / "all.csv").read_bytes(), tmp_path / "log"
    flags = ("--plan", "p.csv", "-o", "out.npy", "--target-rsnr", 20)
    writer = [sys.executable, "-c", INSTRUMENT, NAME]
    with (
        log.open("w") as stream,
        start("watch", NAME, *flags, cwd=tmp_path, stderr=stream) as watch,
        Process(writer, cwd=tmp_path, stdin=subprocess.PIPE, text=True) as instrument,
    ):
        wait_for(lambda: log.read_text().count("\n") > 1 or watch.poll() is not None)
        assert watch.poll() is None, log.read_text()
        url = re.search(r"http://127\.0\.0\.1:\d+/", log.read_text())[0]
        page, faults = browser.new_page(), []
        page.on("pageerror", lambda error: faults.append(error))
        page.goto(url)
        expect(page.locator("#message")).to_have_text(f"{NAME} does not exist yet")
        foreign = {"headers": {"Host": "lab.example"}, "trust_env": False, "timeout": PATIENCE}
        assert httpx.get(f"{url}page/status", **foreign).status_code == 403

        print(len(text) // 5, file=instrument.stdin, flush=True)
        expect(page.locator("#message")).to_contain_text("has not passed zero path difference")
        expect(page.locator("#answer")).to_be_hidden()

        end = text.index(b"\n", len(text) * 4 // 5) - 3
        print(end, file=instrument.stdin, flush=True)
        expect(page.locator("#verdict")).to_have_text("the target of 20 dB is reached")
        rows = text[:end].count(b"\n") - 1
        expect(page.locator("#rows")).to_have_text(f"{rows:,} of {len(plan.opd):,} rows")
        assert float(page.inner_text("#light")[:-1]) == round(100 * rows / 128 / 256, 1)
        widths = page.locator("#maps canvas").evaluate_all(LIT_WIDTHS)
        assert len(widths) >= 2
        assert min(widths) > 250

        print(len(text), file=instrument.stdin, flush=True)
        expect(page.locator("#status")).to_have_text("Done")
        assert watch.wait(PATIENCE) == 0
    result = reconstruct(load_readings(tmp_path / NAME, tmp_path / "p.csv"))
    assert np.array_equal(np.load(tmp_path / "out.npy"), result.cube)
    shown = float(page.inner_text("#estimate").split()[0])
    assert abs(shown - result.diagnostics["estimated_rsnr"]) < 0.5
    assert (page.inner_text("#name"), page.locator("img").count(), faults) == (NAME, 1, [])
    assert "the target of 20 dB is reached" in log.read_text()
