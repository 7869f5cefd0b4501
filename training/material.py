"""A user's own cubes, dye spectra and instrument, to fine-tune on."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spfti_torch.core.arrays import Array
from spfti_torch.core.errors import InputError, LimitError
from spfti_torch.core.geometry import MAX_VOXELS
from spfti_torch.formats.own.instruments import load_instrument
from spfti_torch.instrument.model import Instrument
from spfti_torch.simulation.cubes import imperfect_cube, stain_images
from spfti_torch.simulation.cultures import culture_images

_MAX_VOXELS_IN_ALL = 8 * MAX_VOXELS
_MOST_DYES_IN_A_SCENE = 8
_TRIES_FOR_LIGHT = 10


@dataclass(frozen=True)
class Material:
    """A user's cubes and spectra on one band grid, and their instrument. Each may be missing."""

    bands: int
    cubes: list[Array]
    spectra: list[Array]
    instrument: Instrument | None = None

    def digest(self) -> str:
        digest = hashlib.sha256()
        for array in (*self.cubes, *self.spectra):
            digest.update(str(array.shape).encode() + array.tobytes())
        if (bench := self.instrument) is not None:
            defects = [(type(defect).__name__, defect.values.tolist()) for defect in bench.defects]
            digest.update(repr([self.bands, vars(bench) | {"defects": defects}]).encode())
        return digest.hexdigest()

    def shape(self, side: int) -> tuple[int, int]:
        return self.bands, min([side, *(cube.shape[1] for cube in self.cubes)])

    def draw(self, rng: np.random.Generator, bands: int, side: int, lifelike: bool) -> Array:
        """A turned crop of a cube, or generated cells that hold some of the dyes."""
        if self.spectra and (not self.cubes or rng.random() < 0.5):
            count = rng.integers(min(len(self.spectra), _MOST_DYES_IN_A_SCENE)) + 1
            cells = culture_images if lifelike else stain_images
            return imperfect_cube(rng, rng.permutation(self.spectra)[:count], side, cells)
        cube = self.cubes[rng.integers(len(self.cubes))]
        for _ in range(_TRIES_FOR_LIGHT):
            row, col = rng.integers(cube.shape[1] - side + 1, size=2)
            crop = cube[:, row : row + side, col : col + side]
            if crop.any():
                break
        crop = np.rot90(crop[:, :: rng.choice([-1, 1])], int(rng.integers(4)), (1, 2))
        return np.asarray(crop / (np.abs(crop).max() or 1), np.float32)


def listed(folder: Path, flag: str) -> list[Path]:
    if not folder.is_dir():
        raise InputError(f"{flag} {folder} is not a folder")
    paths = sorted(p for p in folder.iterdir() if p.is_file() and not p.name.startswith("."))
    if not paths:
        raise InputError(f"{flag} {folder} holds no files")
    return paths


def load_material(
    cubes: Path | None,
    dyes: Path | None,
    bands: int | None,
    opd_step_nm: float | None,
    instrument: Path | None = None,
) -> Material | None:
    """Read the folders. Without `bands` the grid is the instrument's, the first cube's or 256."""
    if cubes is None and dyes is None and instrument is None:
        return None
    bench = None if instrument is None else load_instrument(instrument)
    if bench is not None:
        if opd_step_nm is not None and bench.opd_step_nm not in (None, opd_step_nm):
            raise InputError(
                f"--opd-step-nm is not the instrument's, which is {bench.opd_step_nm:g}"
            )
        bands, opd_step_nm = bands or bench.bands, opd_step_nm or bench.opd_step_nm
    from spfti_torch.dyes.spectra import dye_spectra
    from spfti_torch.formats.cubes.readers import SUFFIXES
    from spfti_torch.formats.cubes.resampled import load_cube

    loaded: list[Array] = []
    for path in listed(cubes, "--cubes") if cubes else []:
        if path.suffix.lower() not in SUFFIXES:
            continue
        cube = load_cube(path, bands=bands, opd_step_nm=opd_step_nm).cube
        if not cube.any():
            raise InputError(f"{path} is all zero")
        bands = len(cube)
        loaded.append(cube)
        if sum(cube.size for cube in loaded) > _MAX_VOXELS_IN_ALL:
            raise LimitError(f"--cubes is past the limit of {_MAX_VOXELS_IN_ALL:,} voxels in all")
    if cubes and not loaded:
        raise InputError(f"--cubes {cubes} holds no cube ({', '.join(SUFFIXES)})")
    bands = bands or 256
    spectra = [
        spectrum
        for path in (listed(dyes, "--dyes") if dyes else [])
        for spectrum in dye_spectra([path], bands, "real", opd_step_nm).values()
    ]
    return Material(bands, loaded, spectra, bench)
