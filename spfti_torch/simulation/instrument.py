"""`simulate`: a cube through an ideal instrument, or through a real bench."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from ..core.acquisition import Acquisition
from ..core.arrays import Array
from ..core.errors import InputError, check_choice, check_positive
from ..core.geometry import DETECTORS, INTERFEROGRAMS, PATTERNS, check_cube
from ..dyes.spectra import Dyes, spectra_of
from ..readings.conversion import convert
from ..readings.raw import Raw, Setup
from ..sampling.designed import Light
from ..sampling.plans import Plan, make_plan
from .bench import simulate_raw
from .defects import Defects, DefectsLike
from .ideal import ideal_acquisition, noise_sigma


@dataclass(frozen=True, kw_only=True)
class Bench:
    """How an instrument differs from the ideal one. See `simulate` for the fields."""

    patterns: str = "hadamard"
    detector: str = "balanced"
    photons: float | None = None
    defects: Defects = field(default_factory=Defects)

    @classmethod
    def of(
        cls,
        patterns: str | None = None,
        detector: str | None = None,
        photons: float | None = None,
        defects: DefectsLike | Defects | None = None,
    ) -> Self:
        patterns, detector = patterns or "hadamard", detector or "balanced"
        check_choice("patterns", patterns, PATTERNS)
        check_choice("detector", detector, DETECTORS)
        if photons is not None:
            check_positive("photons", photons)
        found = Defects() if defects is None else Defects.of(defects)
        return cls(patterns=patterns, detector=detector, photons=photons, defects=found)

    def given(self) -> dict[str, Any]:
        """What differs from the ideal instrument, ready for JSON."""
        ideal, own = vars(Bench()), vars(self) | {"defects": self.defects.given() or Defects()}
        return {name: value for name, value in own.items() if value != ideal[name]}

    def check(self, interferogram: str) -> None:
        if self.given() and interferogram != "real":
            raise InputError(f"{next(iter(self.given()))} needs a real interferogram, not complex")

    def plan(self, cube: Array, **draw: Any) -> Plan:
        """`draw` holds the other arguments of `make_plan`."""
        plan = make_plan(
            cube.shape[1], 2 * len(cube), patterns=self.patterns, detector=self.detector, **draw
        )
        return self.run_of(plan)

    def run_of(self, plan: Plan) -> Plan:
        """The part of a plan that this instrument reaches."""
        if (kept := plan.opd >= -self.defects.before_zpd).all():
            return plan
        if not kept.any():
            raise InputError("defect before_zpd leaves no reading")
        names = ("opd", "row", "col", "reference", "probability")
        return replace(plan, **{name: getattr(plan, name)[kept] for name in names})

    def converted(self, raw: Raw, plan: Plan, cube: Array, snr: float, **known: Any) -> Acquisition:
        """As a lab would import these readings. `known` holds further fields of `Setup`."""
        acquisition = convert(raw, Setup(**known).following(plan)).acquisition
        if self.given().keys() == {"defects"}:
            return replace(acquisition, sigma=noise_sigma(cube, "real", snr))
        return acquisition


def simulate(
    cube: Array,
    *,
    ratio: float = 0.1,
    snr: float = 20.0,
    seed: int = 0,
    density: str = "paper",
    interferogram: str = "real",
    opd_step_nm: float | None = None,
    patterns: str = "hadamard",
    detector: str = "balanced",
    photons: float | None = None,
    defects: DefectsLike | None = None,
    wavelengths_nm: tuple[float, float] | None = None,
    dyes: Dyes | None = None,
) -> Acquisition:
    """Measure a `(bands, side, side)` cube.

    With `patterns`, `detector`, `photons` or `defects`, the scan runs in mirror order with the
    references that it needs, and its raw readings are converted as `spfti import` would.

    Args:
        ratio: Readings as a share of the slots of a full scan. Slots are drawn with replacement.
        snr: Of the detector, in dB over a full scan. `inf` adds no noise.
        seed: Fixes the slots and the noise.
        density: `"designed"`, which suits fluorescence best; or `"paper"`, `"coherence"`,
            `"printed"`, `"uniform"` or `"per-opd"`.
        interferogram: `"real"` or `"complex"`.
        opd_step_nm: Stored in the acquisition, to give its cube a wavelength axis.
        patterns: `"hadamard"` (signed), `"binary"` (0/1 masks) or `"split"` (both masks).
        detector: `"balanced"` or `"single-port"`.
        photons: Adds photon noise. It is the mean count of the all-on pattern at ZPD.
        defects: `"typical"`, or defects by name, as in `"zpd=0.3,bleaching=0.2"` or a mapping.
        wavelengths_nm, dyes: For `designed`: the range of the light (by default 400 to 700), and
            dyes that the sample is known to hold, as `reconstruct` takes them.

    >>> from spfti_torch import synthetic_cube
    >>> simulate(synthetic_cube(8, 4), ratio=0.5).value.shape
    (128,)
    """
    cube, bench = check_cube(cube), Bench.of(patterns, detector, photons, defects)
    check_choice("interferogram", interferogram, INTERFEROGRAMS)
    bench.check(interferogram)
    draw: dict[str, Any] = {"ratio": ratio, "seed": seed, "density": density}
    if opd_step_nm is not None:
        check_positive("opd_step_nm", opd_step_nm)
    if density != "designed" and not (wavelengths_nm is None and dyes is None):
        raise InputError(f"wavelengths_nm and dyes apply to density designed, not {density}")
    spectra = spectra_of(dyes, len(cube), interferogram, opd_step_nm)
    if not bench.given():
        light = Light(opd_step_nm, interferogram, wavelengths_nm, spectra)
        return ideal_acquisition(cube, snr, light, **draw)
    draw |= {"wavelengths_nm": wavelengths_nm, "spectra": spectra}
    plan = bench.plan(cube, opd_step_nm=opd_step_nm, **draw)
    raw = simulate_raw(cube, plan, snr=snr, photons=photons, defects=bench.defects, seed=seed)
    return bench.converted(raw, plan, cube, snr)
