"""The report of a finished comparison."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from ..display.plotting import conditions
from .experiment import Case, Experiment
from .exposure import NOISE_LIMITS
from .figures import curves_figure, frames_figure, side_by_side_figure
from .filming import POOLED
from .journal import Journal
from .page import Page
from .paper import paper_figure, paper_table, truth_figure
from .summary import Curves
from .tables import Table, best_ratio_table, light_table, measures_table
from .trial import Outcome

_DEFINITIONS = (
    "RSNR is 10 log10(‖x‖² / ‖x − x̂‖²). PSNR and SSIM take their range from the whole true cube; "
    "SSIM is the mean over all bands, dark ones included, with a flat 7 × 7 window. The spectral "
    "angle is the mean over the pixels that hold light. Time runs from acquisition to cube. "
    "± is the standard deviation over trials. Means leave out failed trials and include "
    "unconverged ones."
)
_LIGHT = (
    "The light at which the mean RSNR first reaches a target, as a share of a full scan's: "
    "(M + n_opd) / (N + n_opd). It is interpolated between the ratios run, and is a bound "
    "outside them."
)
_FIXED = (
    "Every scan had the light of a full one, and the SNRs named are the full scan's. Readings are "
    "limited by {limit} noise, so a tenth as many each gain {gain} dB."
)
_DOSE = (
    "Every scan put {dose:.3g} photons on the sample, references included, so fewer readings each "
    "got more. Density full reads every slot once. The SNRs named are those that the detector's "
    "own noise gives that full scan, and inf means photon noise alone. The detector adds the same "
    "counts to every reading, so a tenth as many readings each gain 20 dB against it, and 10 dB "
    "against photon noise. Two passes may miss the dose by a few percent; results.csv has each "
    "scan's own."
)
_MOVIE = (
    "Each case is a movie of {frames} frames, and the ratio is the light of one frame. Density "
    "pooled is a designed key scan of ratio {key_ratio:g} and then planned frames, reconstructed "
    "as one movie. Under any other density each frame is scanned and solved alone. All have the "
    "detector noise that gives the first cube its SNR. The measures are means over the frames. The "
    "key scan is not scored, but its light and time are shared out among the pooled frames."
)
_MOVIE_LIGHT = (
    "The light of a frame at which the mean RSNR first reaches a target, as a share of a full "
    "scan's, with the key scan counted. It is interpolated between the ratios run, and is a bound "
    "outside them."
)
_PMF = (
    "The paper's pmf has three readings, with m = max(row, col) + 1. Density printed is the "
    "displayed formula, min(1, 1 / (|k| m)). Density coherence is the square of the bound that "
    "the appendix proves, about min(1, 1 / |k|) / m². Density paper takes the displayed powers "
    "with the appendix's separate minima, min(1, 1 / |k|) / m, and comes nearest to the published "
    "curves. This run used: {densities}."
)


def write_report(
    folder: Path,
    experiment: Experiment,
    journal: Journal,
    curves: Curves,
    targets: Sequence[float],
    published: bool,
) -> None:
    """Write `report.html` and its figures, with the paper's curves if `published`."""
    outcomes = [journal.outcomes[case] for case in experiment.cases()]
    counts = Counter(row.status for row in outcomes)
    page = Page(folder, "Comparison of reconstructions")
    page.text(
        f"{len(outcomes)} reconstructions of simulated acquisitions: {counts['ok']} ok, "
        f"{counts['unconverged']} unconverged, {counts['failed']} failed. Trials at each point: "
        f"{experiment.trials}. In each trial the methods of a density had the identical readings."
    )
    if bench := experiment.bench.given():
        settings = bench.pop("defects", {}) | bench
        listed = ", ".join(f"{name} {value}" for name, value in settings.items())
        page.text(f"The instrument was not ideal: {listed}.")
    page.text(_DEFINITIONS)
    if limit := experiment.fixed_exposure:
        page.text(_FIXED.format(limit=limit, gain=NOISE_LIMITS[limit]))
    if experiment.dose is not None:
        page.text(_DOSE.format(dose=experiment.dose))
    if experiment.filming is not None:
        page.text(_MOVIE.format(**experiment.filming.given()))
    for number, cube in enumerate(experiment.cubes, 1):
        own = {curve: points for curve, points in curves.items() if curve.cube == cube}
        stem = f"{number}-{re.sub(r'[^A-Za-z0-9]+', '-', cube).strip('-')[-40:]}".rstrip("-")
        page.text(f"{cube} ({' × '.join(map(str, experiment.cubes[cube].shape))})", "h2")
        if published:
            _add_paper(page, experiment, own, cube, stem)
        if filmed := experiment.filming is not None:
            page.text("Against the frame", "h3")
            page.figure(frames_figure(own), f"{stem}-frames", "Means over trials.")
        page.text("Against the measurement ratio", "h3")
        caption = "Means over trials, ± one standard deviation."
        caption += " The ratio leaves out the key scan, which the table counts." * filmed
        page.figure(curves_figure(own), f"{stem}-curves", caption)
        table = measures_table(own)
        page.table(table, f"All {len(table.rows)} points" if len(table.rows) > 24 else None)
        if experiment.fixed_exposure is None and experiment.dose is None:
            page.text("Light needed", "h3")
            page.text(_MOVIE_LIGHT if filmed else _LIGHT)
            page.table(light_table(own, targets))
        else:
            page.text(f"Best use of a fixed {'dose' if experiment.dose else 'exposure'}", "h3")
            page.table(best_ratio_table(own))
        _add_images(page, experiment, journal, cube, stem)
    _add_messages(page, outcomes)
    _add_settings(page, experiment)
    page.save()


def _add_paper(page: Page, experiment: Experiment, curves: Curves, cube: str, stem: str) -> None:
    page.text("Against the paper", "h3")
    page.text(
        "The curves of Moshtaghpour, Bioucas-Dias and Jacques come from an image that is not "
        "available here. This cube was not tuned to match, so the levels differ with the image."
    )
    page.text(_PMF.format(densities=", ".join(experiment.densities)))
    page.figure(paper_figure(curves), f"{stem}-paper-rsnr", "Ours over the published curves.")
    page.table(paper_table(curves))
    page.figure(
        truth_figure(
            experiment.cubes[cube], experiment.views[cube], experiment.wavelengths_nm(cube)
        ),
        f"{stem}-paper-truth",
        "Three bands of the true cube, and the paper's three dyes.",
    )


def _add_images(page: Page, experiment: Experiment, journal: Journal, cube: str, stem: str) -> None:
    cases = {_column(case): case for case in experiment.shown(cube)}
    excerpts = {name: found for name, case in cases.items() if (found := journal.excerpt(case))}
    if not excerpts:
        return
    last, truth = [*cases.values()][-1], experiment.cubes[cube]
    rows = {name: journal.outcomes[cases[name]] for name in excerpts}
    rsnrs = {name: row.rsnr_db for name, row in rows.items()}
    title = f"Density {last.density}, {conditions(last.ratio, last.snr_db)}"
    if experiment.filming is not None:
        frame = experiment.filming.shown_frame
        truth = next(islice(experiment.footage[cube], frame, None))
        rsnrs = {name: row.frame_rsnr_db[frame - 1] for name, row in rows.items()}
        title = f"Frame {frame}, pooled and alone. {title}"
    page.text("Side by side", "h3")
    page.figure(
        side_by_side_figure(
            truth,
            experiment.views[cube],
            excerpts,
            rsnrs,
            title,
            experiment.wavelengths_nm(cube),
        ),
        f"{stem}-images",
        f"The first trial at ratio {last.ratio:g}, SNR {last.snr_db:g} dB and density "
        f"{last.density}. Each row has one scale, and the true spectrum is grey.",
    )


def _column(case: Case) -> str:
    return f"{case.method} ({POOLED})" if case.density == POOLED else case.method


def _add_messages(page: Page, outcomes: list[Outcome]) -> None:
    rows = [
        [row.status, *map(str, row.case), row.message]
        for row in outcomes
        if row.status != "ok" or row.message
    ]
    if rows:
        page.text("Failures and warnings", "h2")
        header = ["Status", "Cube", "Density", "SNR (dB)", "Ratio", "Trial", "Method", "Message"]
        page.table(Table(header, rows), f"All {len(rows)} cases" if len(rows) > 10 else None)


def _add_settings(page: Page, experiment: Experiment) -> None:
    rows = []
    for key, value in experiment.settings.items():
        if isinstance(value, dict):
            rows += [[f"{key}: {name}", json.dumps(entry)] for name, entry in value.items()]
        elif value is not None:
            rows.append([key, ", ".join(map(str, value if isinstance(value, list) else [value]))])
    page.text("Settings", "h2")
    page.table(Table(["Setting", "Value"], rows))
