"""The scenes of `spfti simulate`, and writing their true cubes and raw readings."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ..core.arrays import Array
from ..core.errors import InputError, check_positive
from ..core.geometry import band_wavelengths, check_shape, reference_opd_step
from ..core.orders import from_paley
from ..dyes.spectra import dye_spectra
from ..formats.cubes.image_stack import MAX_VALUES
from ..formats.cubes.readers import read_stack
from ..formats.cubes.resampled import DEFAULT_BANDS, Loaded, mix_channels
from ..formats.cubes.writing import save_cube
from ..formats.tables.writing import save_table
from ..instrument.movie import check_frame_count
from ..readings.raw import Raw, Setup
from ..reconstruction import Reconstruction
from ..sampling.plans import Plan
from ..simulation.cubes import dye_layers, synthetic_cube
from ..simulation.movies import living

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


@dataclass(frozen=True)
class Cubes:
    """The true cubes of a simulated movie: `shown` if it is given, or else `scene` animated.

    For a generated scene, `dyes` is `--dyes`, and each dye bleaches at its own rate.
    """

    scene: Loaded
    frames: int
    seed: int
    life: dict[str, float]
    shown: Array | None
    dyes: list[str] | None

    def __post_init__(self) -> None:
        check_frame_count(self.frames)
        if self.shown is not None and (self.life or len(self.shown) < len(self)):
            raise InputError(
                f"CUBE is a movie of 1 + {len(self.shown) - 1} cubes, so it gives no more "
                "frames, and takes no --crawl, --flashes or --bleaching"
            )

    def __len__(self) -> int:
        return 1 + self.frames

    def __iter__(self) -> Iterator[Array]:
        if self.shown is not None:
            return iter(self.shown[: len(self)])
        (bands, side, _), layers = self.scene.cube.shape, self.scene.cube[None]
        if self.dyes is not None:
            chosen = chosen_dyes(self.dyes, bands, "real", self.scene.opd_step_nm)
            layers = dye_layers(bands, side, self.seed, chosen)
        return living(layers, self.frames, self.seed, **self.life)

    @property
    def fit_the_size_limit(self) -> bool:
        """Whether the cubes together are within the size limit for saving them."""
        return len(self) * self.scene.cube.size <= MAX_VALUES

    def save(self, path: Path) -> None:
        save_cube([_truth(self.scene._replace(cube=cube), "real") for cube in self], path)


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


def _truth(scene: Loaded, interferogram: str) -> Reconstruction:
    step = scene.opd_step_nm
    axis = band_wavelengths(len(scene.cube), interferogram, step) if step else None
    return Reconstruction(cube=scene.cube, method="truth", wavelengths_nm=axis)
