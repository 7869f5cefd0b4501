"""Real interferograms: an FTIR camera's, under patterns applied in software, and a white LED's."""

import numpy as np

from spfti_torch import Acquisition, rsnr
from spfti_torch.core.arrays import Array
from spfti_torch.core.bases import hadamard_2d
from spfti_torch.methods.table import prepare
from spfti_torch.readings.conversion import convert
from spfti_torch.readings.importing import load_files
from spfti_torch.readings.raw import Raw, Setup

from .data import DATA
from .measuring import show

FOLDER = DATA / "recordings"
BANDS, DRAWS, SHARES = 256, 10, (1, 0.5, 0.25, 0.1)
# The textbook's noise variance, over the prior variance of the brightest band. Of 0.01, 0.3 and
# 3, this scored best against the reference, so the choice favours the textbook.
_NOISE = 0.3


def agilent(name: str) -> Acquisition:
    setup = Setup(bands=256, side=8, detector="single-port", zpd="auto")
    return load_files(FOLDER / name, setup, None, None).acquisition


def matched(cube: Array, reference: Array) -> Array:
    """Times the one positive factor that brings it nearest to the reference."""
    return np.asarray(cube * max(np.vdot(cube, reference), 0) / np.vdot(cube, cube))


def drawn(recording: Array, share: float, seed: int) -> Raw:
    """A share of a camera's slots under signed patterns, drawn by the paper's density."""
    readings = hadamard_2d(recording.astype(np.float64))
    burst = np.abs(readings[:, 0, 0] - np.median(readings[:, 0, 0])).argmax()
    opd, row, col = np.indices(readings.shape).reshape(3, -1)
    odds = 1 / np.maximum(np.abs(opd - burst), 1) / (np.maximum(row, col) + 1)
    count, rng = round(share * len(odds)), np.random.default_rng(seed)
    at = np.sort(rng.choice(len(odds), count, replace=False, p=odds / odds.sum()))
    return Raw(opd=opd[at], row=row[at], col=col[at], readings=readings.reshape(-1, 1)[at])


def textbook(raw: Raw, side: int) -> Array:
    """Mertz's phase from all-on, with its gaps interpolated, then a regression for each pattern."""
    value, pattern = raw.readings[:, 0], raw.row * side + raw.col
    samples, all_on = np.arange(raw.opd.max() + 1), pattern == 0
    trace = np.interp(samples, raw.opd[all_on], value[all_on] - np.median(value[all_on]))
    distance = samples - np.abs(trace).argmax()
    waves = np.exp(1j * np.outer(distance, np.pi * (np.arange(BANDS) + 0.5) / BANDS))
    spectrum = (trace * np.clip(1 - np.abs(distance) / 32, 0, 1)) @ waves.conj()
    prior = np.abs(spectrum) / np.abs(spectrum).max() + 0.01
    design = (waves * np.exp(1j * np.angle(spectrum))).real * prior
    spectra = np.zeros((BANDS, side**2))
    for number in np.unique(pattern):
        rows, own = design[raw.opd[pattern == number]], value[pattern == number]
        rows = rows - rows.mean(axis=0)  # The level is free.
        normal = rows @ rows.T + _NOISE * np.eye(len(own))
        spectra[:, number] = prior * (rows.T @ np.linalg.solve(normal, own - own.mean()))
    return hadamard_2d(spectra.reshape(BANDS, side, side))


def camera(name: str) -> list[list[str]]:
    with np.load(FOLDER / f"{name}.npz") as archive:
        recording, reference = archive["interferogram"], archive["cube"].astype(np.float64)
    side, rows = recording.shape[1], []
    setup = Setup(bands=BANDS, side=side, detector="single-port", zpd="auto")
    for share in SHARES:
        ours, theirs, excess, warned = [], [], [], 0
        for seed in range(1 if share == 1 else DRAWS):
            raw = drawn(recording, share, seed)
            result = prepare("lowrank")(convert(raw, setup).acquisition)
            ours.append(rsnr(reference, matched(result.cube, reference)))
            theirs.append(rsnr(reference, matched(textbook(raw, side), reference)))
            excess.append((result.diagnostics["estimated_rsnr"] or 0) - ours[-1])
            warned += bool(result.warnings)
        spans = (" / ".join(f"{x:.1f}" for x in np.quantile(s, [0, 0.5])) for s in (ours, theirs))
        rows.append([name, f"{share:g}", *spans, f"{max(excess):+.1f}", f"{warned} of {len(ours)}"])
    return rows


def main() -> None:
    rows = [row for name in ("agilent", "agilent_background") for row in camera(name)]
    header = ["Recording", "Share", "lowrank", "Textbook", "Estimate's largest excess", "Warned"]
    show("The worst and the median RSNR in dB against the Mertz transform", header, rows)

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
