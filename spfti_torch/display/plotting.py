"""The look that all figures share, and their files. Nothing here opens a window."""

import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ..core.arrays import Array
from ..core.atomic import check_output, write_bytes
from ..core.errors import InputError
from ..core.printable import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#E69F00", "#0072B2", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#8C6D1F")
_MARKERS = "os^DvP"
LINE_STYLES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)))

styled = rc_context(
    {
        "font.size": 9,
        "axes.titlesize": 9,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "figure.constrained_layout.use": True,
        "grid.alpha": 0.25,
        "image.interpolation": "none",
        "legend.frameon": False,
        "lines.linewidth": 1.3,
        "lines.markersize": 3.5,
        # Journals refuse the default Type 3 fonts.
        "pdf.fonttype": 42,
        "svg.hashsalt": "spfti",
        # Names come from users, and a $ in one is not mathematics.
        "text.parse_math": False,
    }
)


def pen(index: int) -> dict[str, Any]:
    """The colour and marker of the `index`-th series."""
    return {"color": _COLOURS[index % len(_COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}


def log_axis(axis: Any, *, dense: bool = True) -> None:
    """Make an axis logarithmic, with plain numbers at 1, 2 and 5 of each decade if `dense`."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if dense else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def conditions(ratio: float | None, snr: float | None, about: str = "") -> str:
    """Format the ratio and SNR for a figure's title. `about` prefixes an estimated SNR."""
    parts = [] if ratio is None else [f"ratio {ratio:.3g}"]
    return ", ".join(parts if snr is None else [*parts, f"SNR {about}{round(snr, 1):g} dB"])


def spectral_axis(ax: Axes, bands: Array, wavelengths_nm: Array | None) -> Array:
    """Label the horizontal axis, and return the bands' places on it. It ascends either way."""
    if wavelengths_nm is None:
        ax.set_xlabel("Band")
        return bands
    ax.set_xlabel("Wavelength (nm)")
    places = np.where(np.isfinite(wavelengths_nm[bands]), wavelengths_nm[bands], np.nan)
    # The first bands reach far into the infrared, and would squeeze all the others.
    if np.nanmax(places, initial=0) > 5 * np.nanmin(places, initial=np.inf):
        log_axis(ax.xaxis, dense=np.nanmax(places) < 30 * np.nanmin(places))
    return places


def band_name(band: int, wavelengths_nm: Array | None) -> str:
    known = wavelengths_nm is not None and np.isfinite(nm := wavelengths_nm[band])
    return f"{nm:.0f} nm" if known else f"Band {band}"


def figure_format(path: str | os.PathLike[str], *inputs: Path | None) -> str:
    """Check a figure's output path, and return its format: png, pdf or svg."""
    if (suffix := check_output(path, *inputs).suffix).lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"cannot write {path}: a figure ends in .png, .pdf or .svg")
    return suffix[1:]


def legend_below(figure: Figure, axes: Sequence[Axes], columns: int = 3) -> None:
    """Add one legend for all `axes`, of the lines that have a `gid`, with each name once."""
    lines = {line.get_gid(): line for ax in axes for line in ax.get_lines() if line.get_gid()}
    # Matplotlib hides a label that starts with an underscore, so the names travel as ids.
    labels = [f" {name}" for name in lines]
    figure.legend(lines.values(), labels, loc="outside lower center", ncols=columns)
    for ax in axes:
        for line in ax.get_lines():
            line.set_gid(None)


def _spell_out(figure: Figure) -> None:
    """Make all text printable: a control character in a user's name would break an SVG."""
    for text in figure.findobj(Text):
        text.set_text(printable(text.get_text().replace("\t", " "), lines=True))


@styled
def save_figure(figure: Figure, stem: Path, formats: Sequence[str]) -> dict[str, bytes]:
    """Write `stem.FORMAT` for each format, and return the files' contents."""
    contents = {}
    _spell_out(figure)
    for name in formats:
        buffer = io.BytesIO()
        figure.savefig(buffer, format=name, dpi=130)
        # The layout is most of the drawing time, and is the same for the next format.
        figure.set_layout_engine("none")
        contents[name] = buffer.getvalue()
        write_bytes(stem.with_name(f"{stem.name}.{name}"), contents[name])
    return contents
