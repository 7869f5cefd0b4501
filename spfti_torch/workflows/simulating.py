"""What `spfti simulate` does: making a scene, measuring it, and writing readings and truth."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..core.arrays import Array
from ..core.errors import InputError, check_positive
from ..core.geometry import band_wavelengths, check_shape, reference_opd_step
from ..core.orders import from_paley
from ..dyes.spectra import dye_spectra, spectra_of
from ..formats.cubes.readers import read_stack
from ..formats.cubes.resampled import DEFAULT_BANDS, Loaded, mix_channels
from ..formats.cubes.writing import save_cube
from ..formats.own.acquisitions import save_acquisition
from ..formats.own.movies import save_movie
from ..formats.tables.writing import TABLE_SUFFIXES, save_table
from ..instrument.movie import check_frame_count
from ..planning.filming import film, film_movie
from ..readings.raw import Raw, Setup
from ..reconstruction import Reconstruction
from ..sampling.plans import Plan
from ..simulation.cubes import dye_layers, synthetic_cube
from ..simulation.instrument import Bench, simulate
from ..simulation.movies import Footage

# Dyes that labs use together, in the order in which a generated scene takes them.
_COMMON = ("EGFP", "mCherry", "DAPI", "Cy5", "Alexa Fluor 546", "ECFP")


def made_cube(
    channels: list[Path] | None,
    dyes: list[str] | None,
    setup: Setup,
    interferogram: str,
    seed: int,
    fit: str,
) -> Loaded:
    """Build a cube from one image per dye, or else from synthetic cells (`dyes` may be a count)."""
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
    """Convert `--dyes` to the `dyes` argument of `synthetic_cube`: spectra, a count or None.

    Without names, common visible dyes are used. If the bands cannot cover or separate that many,
    the count is returned, which gives random spectra.
    """
    if dyes and not (len(dyes) == 1 and dyes[0].isdecimal()):
        return dye_spectra(dyes, bands, interferogram, step)
    count = int(dyes[0]) if dyes else None
    with suppress(InputError):
        spectra = dye_spectra(_COMMON[: 3 if count is None else count], bands, interferogram, step)
        if len({spectrum.argmax() for spectrum in spectra.values()}) == (count or 3):
            return spectra
    return count


def movie_file(path: Path) -> Array | None:
    """Load a 4-D .npy as `(1 + frames, bands, side, side)` cubes. Return None for other files."""
    array = read_stack(path).array if path.suffix.lower() == ".npy" else None
    return array if array is not None and array.ndim == 4 and len(array) > 1 else None


def footage_of(
    scene: Loaded,
    recorded: Array | None,
    dyes: list[str] | None,
    frames: int,
    seed: int,
    life: dict[str, float],
) -> Footage:
    """The true cubes of a simulated movie: `recorded` if it is given, or else `scene` animated.

    For a generated scene, `dyes` is `--dyes`, and each dye bleaches at its own rate.
    """
    check_frame_count(frames)
    if recorded is not None:
        if life or len(recorded) <= frames:
            raise InputError(
                f"CUBE is a movie of 1 + {len(recorded) - 1} cubes, so it gives no more "
                "frames, and takes no --crawl, --flashes or --bleaching"
            )
        return Footage(recorded, True, frames)
    (bands, side, _), layers = scene.cube.shape, scene.cube[None]
    if dyes is not None:
        layers = dye_layers(bands, side, seed, chosen_dyes(dyes, bands, "real", scene.opd_step_nm))
    return Footage(layers, False, frames, seed, life)


@dataclass(frozen=True)
class Simulation:
    """A scene on a bench, and the file that its readings go to. `plan` is `--plan`."""

    scene: Loaded
    bench: Bench
    plan: Plan | None
    snr: float
    seed: int
    dark: float
    bare: bool
    output: Path

    def write_ideal(self, interferogram: str, draw: dict[str, Any]) -> int:
        """Write an ideal instrument's scan, and return its length. `draw` goes to `simulate`."""
        own: dict[str, Any] = {"snr": self.snr, "seed": self.seed, "interferogram": interferogram}
        scan = simulate(self.scene.cube, opd_step_nm=self.scene.opd_step_nm, **own, **draw)
        save_acquisition(scan, self.output)
        return len(scan)

    def write_raw(self, order: str, zpd: int, draw: dict[str, Any]) -> int:
        """Like `write_ideal`, for the bench's raw readings, which an .npz holds as imported."""
        (cube, step, _), bench, draw = self.scene, self.bench, dict(draw)
        draw["spectra"] = spectra_of(draw.pop("dyes", None), len(cube), "real", step)
        plan = self.plan or bench.plan(cube, opd_step_nm=step, seed=self.seed, order=order, **draw)
        plan = bench.run_of(plan)
        raw = bench.measure(cube, plan, snr=self.snr, dark=self.dark, zpd=zpd, seed=self.seed)
        if self.output.suffix.lower() in TABLE_SUFFIXES:
            save_raw(self.output, raw, plan, self.bare)
        else:
            known: dict[str, Any] = {"dark": self.dark, "zpd": str(zpd), "opd_step_nm": step}
            save_acquisition(bench.converted(raw, plan, cube, self.snr, **known), self.output)
        return len(raw.opd)

    def write_movie(self, cubes: Footage, ratios: tuple[float, float], stops: int | None) -> None:
        """Write the raw readings of the plan's frames, or with no plan a whole movie."""
        bench, snr, seed, step = self.bench, self.snr, self.seed, self.scene.opd_step_nm
        if self.plan is None:
            save_movie(film_movie(cubes, bench, ratios, stops, snr, seed, step), self.output)
        else:
            raw = film(iter(cubes), self.plan, bench, snr, seed, self.dark)
            save_raw(self.output, raw, self.plan, self.bare)


def save_raw(path: Path, raw: Raw, plan: Plan, bare: bool) -> None:
    """Write a table of readings, with patterns indexed in the plan's order. `bare` omits slots."""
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
    save_cube(_truth(scene, interferogram), path)


def save_true_movie(path: Path, scene: Loaded, cubes: Footage) -> None:
    save_cube([_truth(scene._replace(cube=cube), "real") for cube in cubes], path)


def _truth(scene: Loaded, interferogram: str) -> Reconstruction:
    step = scene.opd_step_nm
    axis = band_wavelengths(len(scene.cube), interferogram, step) if step else None
    return Reconstruction(cube=scene.cube, method="truth", wavelengths_nm=axis)
