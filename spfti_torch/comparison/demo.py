"""The demo: simulate a scan on an imperfect bench, unmix its dyes and compare the methods."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..calibration.report import sentences
from ..core.arrays import Array
from ..core.atomic import atomic_path, check_output
from ..core.geometry import REFERENCE_OPD_STEP_NM
from ..display.picture import plot
from ..display.plotting import conditions, save_figure
from ..display.wording import dye_lines, headline
from ..formats.own.acquisitions import save_acquisition
from ..methods.table import DEFAULT_METHOD, USUAL_METHODS, prepare, prepare_with_calibration
from ..simulation.instrument import simulate
from .excerpts import choose_view, take_excerpt
from .figures import side_by_side_figure
from .metrics import MEASURES, score
from .tables import Table

FIGURE, DYES, ACQUISITION, TRUTH = FILES = (
    "demo.png",
    "demo-dyes.png",
    "demo-acquisition.npz",
    "demo-truth.npy",
)


def run_demo(
    cube: Array, ratio: float, snr: float, seed: int, folder: Path, say: Callable[[str], None]
) -> Table:
    """Write the figures, the acquisition and the true cube into `folder`, and return the scores."""
    bench: dict[str, Any] = {"defects": "typical", "opd_step_nm": REFERENCE_OPD_STEP_NM}
    acquisition = simulate(cube, ratio=ratio, snr=snr, seed=seed, density="designed", **bench)
    folder.mkdir(parents=True, exist_ok=True)
    for name in FILES:
        check_output(folder / name)
    say(
        f"simulated {len(acquisition):,} readings of a {' x '.join(map(str, cube.shape))} cube on "
        f"an imperfect bench: density designed, ratio {ratio:g}, SNR {snr:g} dB"
    )
    say(f"calibrating, and reconstructing by {DEFAULT_METHOD}")
    best, calibrated = prepare_with_calibration(DEFAULT_METHOD, dyes="auto")(acquisition)
    for line in (*sentences(calibrated.report), *headline(best), *dye_lines(best)):
        say(line)
    for message in best.warnings:
        say(f"warning: {message}")
    view, excerpts, rsnrs, rows = choose_view(cube), {}, {}, []
    for name in USUAL_METHODS:
        result = best
        if name != DEFAULT_METHOD:
            say(f"reconstructing the calibrated readings by {name}")
            result = prepare(name, calibrate="off")(calibrated.acquisition)
        scores = score(cube, result.cube) | {"seconds": result.seconds}
        excerpts[name], rsnrs[name] = take_excerpt(cube, result.cube, view), scores["rsnr_db"]
        rows.append([name, *(f"{scores[key]:{style}}" for key, (_, style) in MEASURES.items())])
    say(f"the time of {DEFAULT_METHOD} includes calibration and finding the dyes")

    save_acquisition(acquisition, folder / ACQUISITION)
    with atomic_path(folder / TRUTH) as partial:
        np.save(partial, cube)
    title = f"Generated cells at {conditions(ratio, snr)}"
    figure = side_by_side_figure(cube, view, excerpts, rsnrs, title, acquisition.wavelengths_nm)
    save_figure(figure, folder / Path(FIGURE).stem, ["png"])
    plot(best, folder / DYES)
    return Table(["Method", *(label for label, _ in MEASURES.values())], rows)
