"""The files of `spfti measure`: its input cube, tables of regions, and ratio or peak maps."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.arrays import Array
from ..core.atomic import atomic_path
from ..dyes.measuring import Region
from ..formats.cubes.as_stored import load_result
from ..formats.tables.writing import write_csv
from ..reconstruction import Reconstruction


def load_measurable(path: Path, frame: int | None) -> tuple[Reconstruction, list[str]]:
    """Load a result, with notes on what was assumed. Only HDF5 and MATLAB files hold dye maps."""
    result, notes = load_result(path, None, None, frame)
    if result.diagnostics.get("dyes") and not result.abundances:
        notes.append(f"{path} does not hold its dye maps; write the cube as .h5 or .mat for those")
    return replace(result, cube=np.nan_to_num(result.cube)), notes


def save_amounts(path: Path, regions: dict[int, Region]) -> None:
    """Write a CSV of mean dye amounts, with one row for each region and dye."""
    rows = (
        [number, region.pixels, dye, amount, region.errors.get(dye, np.nan)]
        for number, region in regions.items()
        for dye, amount in region.amounts.items()
    )
    write_csv(path, ["region", "pixels", "dye", "mean_amount", "error_at_most"], rows)


def save_spectra(path: Path, regions: dict[int, Region], wavelengths_nm: Array | None) -> None:
    """Write a CSV of spectra, with one row for each band and one column for each region."""
    spectra = np.array([region.spectrum for region in regions.values()]).T
    axis = np.arange(len(spectra)) if wavelengths_nm is None else wavelengths_nm
    header = [
        "band" if wavelengths_nm is None else "wavelength_nm",
        *(f"region_{n}" for n in regions),
    ]
    write_csv(path, header, ([axis[n].item(), *spectra[n].tolist()] for n in np.argsort(axis)))


def save_maps(path: Path, maps: dict[str, Array], pixel_size_um: float | None) -> None:
    """Write an OME-TIFF with one named channel for each map."""
    import tifffile

    about = {"axes": "CYX", "Channel": {"Name": [*maps]}}
    size = dict.fromkeys(("PhysicalSizeX", "PhysicalSizeY"), pixel_size_um) if pixel_size_um else {}
    images = np.array([*maps.values()], np.float32)
    with atomic_path(path) as partial:
        tifffile.imwrite(partial, images, ome=True, photometric="minisblack", metadata=about | size)
