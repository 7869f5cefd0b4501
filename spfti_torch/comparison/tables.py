"""A comparison's tables: as CSV for programs, and as text for people."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import NamedTuple

from ..formats.tables.writing import write_csv
from .experiment import Case
from .filming import POOLED
from .metrics import MEASURES
from .summary import Curve, Curves, Point, light_needed
from .trial import Outcome


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]

    def markdown(self) -> str:
        """The table as Markdown, padded so that it also reads well in a terminal."""
        lines = [[cell.replace("|", r"\|") for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def spread(point: Point, measure: str) -> str:
    """Format a metric as `mean ± standard deviation`, leaving out what is NaN."""
    mean, sd, style = point.mean[measure], point.sd[measure], MEASURES[measure][1]
    if math.isnan(mean):
        return "–"
    return f"{mean:{style}}" if math.isnan(sd) else f"{mean:{style}} ± {sd:{style}}"


def troubles(point: Point) -> str:
    """The counts of failed and unconverged trials as text, or "" if there are none."""
    counts = {"failed": point.failed, "unconverged": point.unconverged}
    return ", ".join(f"{n} of {point.trials} {status}" for status, n in counts.items() if n)


def _labelled(header: list[str], rows: list[tuple[Curve, list[str]]]) -> Table:
    """Build a table whose rows start with their cube, density and SNR, if varied, and method."""
    labels = {"cube": "Cube", "density": "Density", "snr_db": "SNR (dB)"}
    varied = [key for key in labels if len({getattr(curve, key) for curve, _ in rows}) > 1]
    return Table(
        [*(labels[key] for key in varied), "Method", *header],
        [
            [*(_label(getattr(curve, key)) for key in varied), curve.method, *cells]
            for curve, cells in rows
        ],
    )


def _label(value: str | float) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def measures_table(curves: Curves) -> Table:
    """Tabulate each point's metrics. Movies also get the light per frame, key scan included."""
    filmed = any(curve.density == POOLED for curve in curves)

    def cells(point: Point) -> list[str]:
        light = ["–" if point.failed == point.trials else f"{point.light:.3%}"] * filmed
        measures = (spread(point, name) for name in MEASURES)
        return [f"{point.ratio:g}", *light, *measures, troubles(point)]

    rows = [(curve, cells(point)) for curve, points in curves.items() for point in points]
    labels = (label for label, _ in MEASURES.values())
    table = _labelled(["Ratio", *["Light a frame"] * filmed, *labels, "Trials"], rows)
    if any(row[-1] for row in table.rows):
        return table
    return Table(table.header[:-1], [row[:-1] for row in table.rows])


def light_table(curves: Curves, targets: Sequence[float]) -> Table:
    rows = [
        (curve, [_light(points, target) for target in targets]) for curve, points in curves.items()
    ]
    return _labelled([f"Light for {target:g} dB" for target in targets], rows)


def _light(points: list[Point], target: float) -> str:
    light = light_needed(points, target)
    if light is None:
        return "failed"
    return f"{light.relation} {light.share:.{1 if light.share >= 0.01 else 3}%}".removeprefix("= ")


def best_ratio_table(curves: Curves) -> Table:
    """Tabulate each curve's ratio of highest RSNR, for studies at a fixed exposure or dose."""
    rows = []
    for curve, points in curves.items():
        scored = [point for point in points if point.failed < point.trials]
        best = max(scored, key=lambda point: point.mean["rsnr_db"], default=None)
        cells = [f"{best.ratio:g}", spread(best, "rsnr_db")] if best else ["failed", "–"]
        rows.append((curve, cells))
    return _labelled(["Best ratio", "RSNR (dB)"], rows)


def write_results(path: Path, outcomes: Iterable[Outcome]) -> None:
    names = [field.name for field in fields(Outcome) if field.name != "frame_rsnr_db"]
    write_csv(path, names, ([getattr(row, name) for name in names] for row in outcomes))


def write_frames(path: Path, outcomes: Iterable[Outcome]) -> None:
    rows = (
        [*row.case, frame, rsnr]
        for row in outcomes
        for frame, rsnr in enumerate(row.frame_rsnr_db, 1)
    )
    write_csv(path, [*Case._fields, "frame", "rsnr_db"], rows)


def write_summary(path: Path, curves: Curves) -> None:
    plain = ("ratio", "light", "trials", "failed", "unconverged")
    statistics = [(measure, kind) for measure in MEASURES for kind in ("mean", "sd")]
    rows = (
        [
            *curve,
            *(getattr(point, name) for name in plain),
            *(getattr(point, kind)[measure] for measure, kind in statistics),
        ]
        for curve, points in curves.items()
        for point in points
    )
    write_csv(path, [*Curve._fields, *plain, *map("_".join, statistics)], rows)
