"""Real interferograms: an FTIR camera's, under patterns applied in software, and a white LED's."""

import numpy as np

from spfti_torch import Acquisition, rsnr
from spfti_torch.core.arrays import Array
from spfti_torch.methods.table import METHODS, prepare
from spfti_torch.readings.importing import load_files
from spfti_torch.readings.raw import Setup

from .data import DATA
from .measuring import show

FOLDER = DATA / "recordings"


def agilent(name: str) -> Acquisition:
    setup = Setup(bands=256, side=8, detector="single-port", zpd="auto")
    return load_files(FOLDER / name, setup, None, None).acquisition


def matched(cube: Array, reference: Array) -> Array:
    """Times the one factor that brings it nearest to the reference."""
    return np.asarray(cube * np.vdot(cube, reference) / np.vdot(cube, cube))


def main() -> None:
    with np.load(FOLDER / "agilent.npz") as archive:
        reference = archive["cube"]
    rows = []
    for name in ("agilent_full.csv", "agilent_tenth.csv"):
        acquisition = agilent(name)
        scaled = [matched(prepare(method)(acquisition).cube, reference) for method in METHODS]
        rows.append([name, f"{len(acquisition):,}", *(f"{rsnr(reference, c):.1f}" for c in scaled)])
    show("RSNR in dB against the Mertz transform", ["Table", "Readings", *METHODS], rows)

    setup = Setup(bands=512, side=1, detector="single-port", zpd="auto")
    result = prepare("lowrank")(load_files(FOLDER / "white_led.csv", setup, None, None).acquisition)
    spectrum, nm = result.cube[:, 0, 0], result.wavelengths_nm
    assert nm is not None
    ranges = [(400, 440), (440, 480), (480, 510), (510, 660), (660, 800)]
    parts = [(nm >= low) & (nm < high) for low, high in ranges]
    rows = [
        [f"{low} to {high}", f"{spectrum[at].mean() / spectrum.max():.2f}"]
        for (low, high), at in zip(ranges, parts, strict=True)
    ]
    title = f"The white LED, which peaks at {nm[spectrum.argmax()]:.0f} nm"
    show(title, ["Wavelengths (nm)", "Mean over the peak"], rows)
