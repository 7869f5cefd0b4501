"""The examples of the docs run, and their links lead somewhere.

The `sh` and `python` blocks of a page run in order in an empty folder. `console` blocks need a
checkout, a second machine or an hour, and are not run.
"""

import re
import runpy
import shlex
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from spfti_torch import ReconstructionWarning

ROOT = Path(__file__).parents[1]
PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted(ROOT.glob("docs/**/*.md")),
    *sorted(ROOT.glob("checkpoints/*.md")),
]
BLOCKS = {
    page: re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.M | re.S) for page in PAGES
}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCKS[page]], ids=lambda page: page.name
)
def test_examples_run(spfti, page):
    names, is_first = {"__name__": "example"}, page.name == "README.md"
    if is_first:  # A newcomer's first examples must not warn.
        warnings.simplefilter("error", ReconstructionWarning)
    for language, code in BLOCKS[page]:
        if language == "python":
            exec(code, names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            run = spfti(*arguments)
            assert (program, run.code) == ("spfti", 0), f"{line}\n{run.err}"
            assert not (is_first and "warning" in run.err), f"{line}\n{run.err}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_site_lists_every_page():
    listed = (ROOT / "docs" / "index.md").read_text()
    missing = [page.name for page in PAGES if not re.search(rf"\b{page.stem}>?$", listed, re.M)]
    assert missing == ["index.md"]


@pytest.mark.filterwarnings("error::spfti_torch.ReconstructionWarning")
@pytest.mark.parametrize("script", sorted(ROOT.glob("docs/gallery/*.py")), ids=lambda p: p.name)
def test_the_gallery_draws_without_a_warning(script):
    plt.switch_backend("agg")
    figure = runpy.run_path(script)["figure"]
    plt.close(figure)
    assert figure.axes[0].has_data()
    assert f"plot:: {script.name}" in (ROOT / "docs" / "gallery.md").read_text()
