"""A simulated scan as files: the cube that it sees, and the readings that a lab would hold."""

from pathlib import Path

from ..core.arrays import Array
from ..core.errors import check_positive
from ..core.geometry import band_wavelengths, check_shape, reference_opd_step
from ..core.orders import from_paley
from ..core.result import Reconstruction
from ..dyes.spectra import dye_spectra
from ..formats.cube_input import DEFAULT_BANDS, Loaded, mix_channels
from ..formats.cube_output import save_cube
from ..formats.table_output import save_table
from ..readings.raw import Raw, Setup
from ..sampling.plans import Plan
from ..simulation.cubes import synthetic_cube


def made_cube(
    channels: list[Path] | None,
    dyes: list[str] | None,
    setup: Setup,
    interferogram: str,
    seed: int,
    fit: str,
) -> Loaded:
    """One image for each dye, mixed; or generated cells, where `dyes` may be a count."""
    bands = DEFAULT_BANDS if setup.bands is None else setup.bands
    side = 64 if setup.side is None else setup.side
    check_shape((bands, side, side))
    step = reference_opd_step(interferogram) if setup.opd_step_nm is None else setup.opd_step_nm
    check_positive("opd_step_nm", step)
    if channels:
        spectra = dye_spectra(dyes, bands, interferogram, step) if dyes else {}
        mixed, notes = mix_channels(channels, spectra, setup.side, fit)
        return Loaded(mixed, step, notes)
    chosen = chosen_dyes(dyes, bands, interferogram, step)
    return Loaded(synthetic_cube(bands, side, seed=seed, dyes=chosen), step, [])


def chosen_dyes(
    dyes: list[str] | None, bands: int, interferogram: str, step: float | None
) -> int | dict[str, Array] | None:
    """`--dyes` as `synthetic_cube` takes them."""
    if dyes and len(dyes) == 1 and dyes[0].isdecimal():
        return int(dyes[0])
    return dye_spectra(dyes, bands, interferogram, step) if dyes else None


def save_raw(path: Path, raw: Raw, plan: Plan, bare: bool) -> None:
    """A table of readings, in the plan's pattern order. A `bare` one leaves out their slots."""
    names = ("positive", "negative") if plan.patterns == "split" else ("value",)
    row, col = from_paley(plan.order, plan.side)[[raw.row, raw.col]]
    slots = {} if bare else {"opd": raw.opd, "row": row, "col": col}
    if plan.bands == 1:
        slots.pop("opd", None)
    if slots and raw.sign is not None:
        slots["sign"] = raw.sign
    if slots and plan.frame is not None:
        slots["frame"] = plan.frame
    save_table(path, slots | dict(zip(names, raw.readings.T, strict=True)))


def save_truth(path: Path, scene: Loaded, interferogram: str) -> None:
    step = scene.opd_step_nm
    axis = band_wavelengths(len(scene.cube), interferogram, step) if step else None
    save_cube(Reconstruction(cube=scene.cube, method="truth", wavelengths_nm=axis), path)
