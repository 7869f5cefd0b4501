"""A result as one figure: its colours, spectra, dye maps, errors, diagnostics and warnings."""

import html
import io
import os
import textwrap
from base64 import b64encode
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from ..core.arrays import Array
from ..core.errors import InputError, check_positive
from ..core.printable import printable
from ..core.result import Result, frame_of
from .colours import composite, dye_colours, lit_bands, true_colour, undetected
from .plotting import conditions, figure_format, save_figure, spectral_axis, styled
from .wording import dye_lines, headline

_COLUMNS, _WIDTH, _TEXT_WIDTH, _LINE_HEIGHT = (5, 6), 11.0, 150, 0.17
# The map of a dye that was not detected is noise, so it is drawn this many times dimmer.
_DIMMING = 4


class _Picture(Figure):
    """A figure that displays in a notebook whether or not pyplot is in use."""

    @styled
    def _repr_png_(self) -> bytes:
        self.savefig(stream := io.BytesIO(), format="png", dpi=90)
        return stream.getvalue()


def plot(
    result: Result,
    path: str | os.PathLike[str] | None = None,
    *,
    pixel_size_um: float | None = None,
) -> Figure:
    """Draw a result as a Matplotlib figure, and write it to a .png, .pdf or .svg `path` if given.

    Args:
        result (Reconstruction): What `reconstruct` returned.
        pixel_size_um: The size of a pixel in the sample, for a scale bar.

    >>> from spfti_torch import reconstruct, simulate, synthetic_cube
    >>> result = reconstruct(simulate(synthetic_cube(32, 8)), "minimum-energy")
    >>> plot(result).get_suptitle()[:25]
    'minimum-energy, ratio 0.1'
    """
    if not isinstance(result, Result):
        raise InputError(
            "plot takes a Reconstruction; wrap a bare cube as Reconstruction(cube=...)"
        )
    name = path and figure_format(path)
    figure = _draw(result, _lines(result))
    if pixel_size_um is not None:
        check_positive("pixel_size_um", pixel_size_um)
        _scale_bar(figure.axes[0], result.cube.shape[-1], pixel_size_um)
    if path and name:
        save_figure(figure, Path(path).with_suffix(""), [name])
    return figure


def as_html(result: Result) -> str:
    """Render a result as HTML for a notebook. The words stay text, so that they can be copied."""
    png = b64encode(_draw(result, [])._repr_png_()).decode()
    items = "".join(f"<li>{html.escape(line)}</li>" for line in _lines(result))
    return f'<img alt="The reconstruction" src="data:image/png;base64,{png}"><ul>{items}</ul>'


def _lines(result: Result) -> list[str]:
    warnings = [f"warning: {warning}" for warning in result.warnings]
    return [*map(printable, [*headline(result), *dye_lines(result), *warnings])]


@styled
def _draw(result: Result, lines: list[str]) -> _Picture:
    if result.cube.ndim == 4:
        result, lines = frame_of(result, -1), ["this is the movie's last frame", *lines]
    wrapped = [part for line in lines for part in textwrap.wrap(line, _TEXT_WIDTH, max_lines=4)]
    columns = int(np.clip(len(result.abundances), *_COLUMNS))
    rows = -(-len(result.abundances) // columns)
    heights = [2.6, *[2.1] * rows, *[_LINE_HEIGHT * len(wrapped)] * bool(wrapped)]
    figure = _Picture((_WIDTH, sum(heights) + 0.4))
    strips = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    figures = result.diagnostics
    parts = result.method, conditions(figures.get("ratio"), figures.get("estimated_snr"), "about ")
    figure.suptitle(", ".join(map(printable, filter(None, parts))))

    cube, nm, colours = np.nan_to_num(result.cube), result.wavelengths_nm, dye_colours(result)
    images = {"False colour" if nm is None else "True colour": true_colour(cube, nm)}
    if result.abundances:
        images["The dyes together"] = composite(result)
    if result.error_map is not None:
        images["Standard error, worst band"] = result.error_map.max(axis=0)
    widths = [1.25 if image.ndim == 2 else 1 for image in images.values()]
    *axes, spectra = strips[0].subplots(1, len(widths) + 1, width_ratios=[*widths, 5 - sum(widths)])
    for ax, (title, image) in zip(axes, images.items(), strict=True):
        _image(ax, title, image, "magma")
    _spectra(spectra, result, colours)
    absent = undetected(result)
    cells = [ax for strip in strips[1 : rows + 1] for ax in strip.subplots(1, columns)]
    for ax, (name, image), colour in zip(cells, result.abundances.items(), colours, strict=False):
        ramp = LinearSegmentedColormap.from_list("dye", [(0, 0, 0), colour / 255])
        title = printable(name)[:30] + "\n(not detected)" * (name in absent)
        _image(ax, title, image, ramp, _DIMMING if name in absent else 1)
    for ax in cells[len(colours) :]:
        ax.axis("off")
    if wrapped:
        strips[-1].text(0.01, 1, "\n".join(wrapped), va="top", linespacing=1.35)
    return figure


@styled
def _scale_bar(ax: Axes, pixels: int, pixel_size_um: float) -> None:
    """Add a scale bar of the longest round length within a third of the field."""
    most = pixels * pixel_size_um / 3
    decade = 10.0 ** np.floor(np.log10(most))
    length = max([decade, *(n * decade for n in (2, 5) if n * decade <= most)])
    look: dict[str, Any] = {
        "color": "white",
        "frameon": False,
        "size_vertical": pixels / 50,
        "label_top": True,
    }
    ax.add_artist(
        AnchoredSizeBar(
            ax.transData, length / pixel_size_um, f"{length:g} µm", "lower right", **look
        )
    )


def _image(
    ax: Axes, title: str, image: Array, ramp: str | LinearSegmentedColormap, dimming: float = 1
) -> None:
    top = dimming * (np.nan_to_num(image).max() or 1)
    shown = ax.imshow(image, cmap=ramp, vmin=0, vmax=top)
    ax.set(title=title, xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    if image.ndim == 2:
        ax.figure.colorbar(shown, ax.inset_axes((1.03, 0, 0.05, 1))).outline.set_visible(False)


def _spectra(ax: Axes, result: Result, colours: Array) -> None:
    mean = np.nan_to_num(result.cube).mean(axis=(1, 2), dtype=np.float64)
    mean /= (np.abs(mean).max() or 1) if result.spectra else 1
    # A faint dye's spectrum is noisy, so only its stronger part widens the plot.
    shown = lit_bands(np.max([np.abs(mean), *(s**2 for s in result.spectra.values())], axis=0))
    across = spectral_axis(ax, shown, result.wavelengths_nm)
    ax.fill_between(across, mean[shown], color="0.85", lw=0)
    for spectrum, colour in zip(result.spectra.values(), colours, strict=False):
        ax.plot(across, spectrum[shown], color=0.8 * colour / 255)
    ax.set_title("Each dye, over the mean spectrum" if result.spectra else "Mean spectrum")
