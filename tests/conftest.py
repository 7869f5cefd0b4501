import gc
import os
from pathlib import Path
from typing import NamedTuple

# Tests run in parallel processes, and small problems gain nothing from more threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from spfti_torch import simulate, synthetic_cube
from spfti_torch.cli import main

# With torch loaded, each full collection takes a tenth of a second.
gc.set_threshold(100_000, 50, 100)
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

DATA = Path(os.environ.get("SPFTI_DATA", Path(__file__).parents[2] / "shared" / "data"))
SLOW = set((Path(__file__).parent / "slow.txt").read_text().splitlines())


def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid in SLOW:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def data():
    """The folder of benchmark cubes, conformance cases and instrument files."""
    if not DATA.is_dir():
        pytest.skip("the external data folder is absent; point SPFTI_DATA at it")
    return DATA


@pytest.fixture(scope="session")
def cube():
    return synthetic_cube(64, 16, seed=1, dyes=2)


@pytest.fixture(scope="session")
def acquisition(cube):
    return simulate(cube, ratio=0.3, snr=25, seed=2)


class Run(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def spfti(capsys, tmp_path, monkeypatch):
    """Run the command line in this process, in an empty folder. A traceback fails the test."""
    monkeypatch.chdir(tmp_path)
    # On a slow machine, reminders of long steps would change what a command prints.
    monkeypatch.setattr("spfti_torch.cli.console._PATIENCE", 1e4)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Run(stop.value.code or 0, *capsys.readouterr())

    return run
