"""The picture of a plain image's calibration: the image before and after, and the masks' light."""

import numpy as np
from matplotlib.figure import Figure

from ...core.bases import from_grid
from ...core.folding import fold
from ...core.orders import from_paley
from ...display.plotting import pen, styled
from ...instrument.acquisition import Acquisition
from ...instrument.raw_values import mask_readings

_MOST_POINTS = 4000


@styled
def draw_image(given: Acquisition, mended: Acquisition) -> Figure:
    figure = Figure(figsize=(12, 4))
    *images, light = figure.subplots(1, 3)
    for axes, scan, title in zip(images, (given, mended), ("As read", "Calibrated"), strict=True):
        folded = fold(scan)
        image = from_grid(folded.grid(folded.mean, float), folded.interferogram)[0]
        figure.colorbar(axes.imshow(image, cmap="gray"), ax=axes)
        axes.set(xticks=[], yticks=[])
        axes.set_title(title, loc="left")
    masks, readings = mask_readings(given)
    sequency, all_on = from_paley("sequency", given.shape[1]), given.row + given.col == 0
    at = np.flatnonzero(~all_on)[:: len(given) // _MOST_POINTS + 1]
    whole = readings[all_on, 0].mean() if all_on.any() else np.nan
    changes = sequency[given.row[at]] + sequency[given.col[at]]
    light.plot(changes, 100 * readings[at].mean(axis=1) / (whole or 1), ".", color=pen(0)["color"])
    light.axhline(50 * masks.sums_pixels, color="grey", lw=0.8)
    what = "A pair's mean" if masks.count == 2 else "Each mask's reading"
    light.set_title(f"{what}, and the ideal", loc="left")
    light.set(xlabel="edges of the mask, down plus across", ylabel="% of all-on")
    return figure
