"""`simulate`: a cube through an ideal instrument, or through a real bench."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, check_choice, check_positive
from ..core.geometry import INTERFEROGRAMS, check_cube, opd_count
from ..dyes.spectra import Dyes, spectra_of
from ..instrument.acquisition import Acquisition
from ..instrument.detectors import DETECTORS
from ..instrument.masks import PATTERNS
from ..instrument.model import Instrument
from ..readings.conversion import convert
from ..readings.raw import Raw, Setup
from ..sampling.designed import Light
from ..sampling.plans import Plan, make_plan, rows_of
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
    instrument: Instrument | None = None

    @classmethod
    def of(
        cls,
        patterns: str | None = None,
        detector: str | None = None,
        photons: float | None = None,
        defects: DefectsLike | Defects | None = None,
        instrument: Instrument | None = None,
    ) -> Self:
        if instrument is not None:
            patterns = _agreed("patterns", patterns, instrument.patterns)
            detector = _agreed("detector", detector, instrument.detector)
        patterns, detector = patterns or "hadamard", detector or "balanced"
        check_choice("patterns", patterns, PATTERNS)
        check_choice("detector", detector, DETECTORS)
        if photons is not None:
            check_positive("photons", photons)
        found = Defects() if defects is None else Defects.of(defects)
        kinds: dict[str, Any] = {"patterns": patterns, "detector": detector}
        return cls(**kinds, photons=photons, defects=found, instrument=instrument)

    def given(self) -> dict[str, Any]:
        """What differs from the ideal instrument, ready for JSON."""
        ideal, own = vars(Bench()), vars(self) | {"defects": self.defects.given() or Defects()}
        return {name: value for name, value in own.items() if value != ideal[name]}

    def check(self, interferogram: str) -> None:
        if self.given() and interferogram != "real":
            raise InputError(f"{next(iter(self.given()))} needs a real interferogram, not complex")

    def plan(self, cube: Array, **draw: Any) -> Plan:
        """Make the plan that this bench runs. `draw` holds further arguments of `make_plan`."""
        plan = make_plan(
            cube.shape[1],
            opd_count(len(cube), "real"),
            patterns=self.patterns,
            detector=self.detector,
            **draw,
        )
        if self.defects["backlash_nm"]:  # Measure every other row on the backward sweep.
            rows = np.arange(len(plan.opd))
            plan = rows_of(plan, np.append(rows[::2], rows[1::2][::-1]))
        return self.run_of(plan)

    def run_of(self, plan: Plan) -> Plan:
        """Return the plan without the rows that lie more than `before_zpd` steps before ZPD."""
        if not (kept := plan.opd >= -self.defects["before_zpd"]).any():
            raise InputError("defect before_zpd leaves no reading")
        return plan if kept.all() else rows_of(plan, kept)

    def measure(self, cube: Array, plan: Plan, **settings: Any) -> Raw:
        """Simulate the raw readings. `settings` holds further arguments of `simulate_raw`."""
        own: dict[str, Any] = {"photons": self.photons, "instrument": self.instrument}
        return simulate_raw(cube, plan, defects=self.defects, **own, **settings)

    def converted(self, raw: Raw, plan: Plan, cube: Array, snr: float, **known: Any) -> Acquisition:
        """Convert raw readings as `spfti import` does. `known` holds further `Setup` fields."""
        acquisition = convert(raw, Setup(**known).following(plan)).acquisition
        if self.instrument is not None:
            acquisition = replace(acquisition, opd_origin=self.instrument.opd_origin)
        if self.given() and self.given().keys() <= {"defects", "instrument"}:
            return replace(acquisition, sigma=noise_sigma(cube, "real", snr))
        return acquisition


def _agreed(name: str, given: Any, own: Any) -> Any:
    if given not in (None, own):
        raise InputError(f"{name} is {given}, but the instrument has {own}")
    return own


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
    instrument: Instrument | None = None,
) -> Acquisition:
    """Measure a `(bands, side, side)` cube.

    With `patterns`, `detector`, `photons`, `defects` or `instrument`, the scan runs in mirror order
    with the references that it needs, and its raw readings are converted as `spfti import` would.

    Args:
        ratio: Readings as a share of the slots of a full scan. Slots are drawn with replacement.
        snr: The detector's SNR, in dB over a full scan. `inf` adds no noise.
        seed: Fixes the slots and the noise.
        density: `"designed"`, which suits fluorescence best; or `"paper"`, `"coherence"`,
            `"printed"`, `"uniform"` or `"per-opd"`.
        interferogram: `"real"` or `"complex"`.
        opd_step_nm: Stored in the acquisition, to give its cube a wavelength axis.
        patterns: `"hadamard"` (signed), `"binary"` (0/1 masks), `"split"` (a mask and its
            negative) or `"alternate"` (one of those two, at random).
        detector: `"balanced"` or `"single-port"`.
        photons: Adds photon noise. It is the mean count of the all-on pattern at ZPD.
        defects: `"typical"`, or defects by name, as in `"zpd=0.3,bleaching=0.2"` or a mapping.
        wavelengths_nm, dyes: For `designed`: the range of the light (by default 400 to 700), and
            dyes that the sample is known to hold, as `reconstruct` takes them.
        instrument: A bench to measure on, such as one from `calibrate`. It gives the OPD step, the
            masks and the detector, and `defects` are added to its own.

    >>> from spfti_torch import synthetic_cube
    >>> simulate(synthetic_cube(8, 4), ratio=0.5).value.shape
    (128,)
    """
    cube, kinds = check_cube(cube), [patterns, detector]
    if instrument is not None:
        if not isinstance(instrument, Instrument):
            raise InputError(f"instrument must be an Instrument, not {type(instrument).__name__}")
        opd_step_nm = _agreed("opd_step_nm", opd_step_nm, instrument.opd_step_nm or opd_step_nm)
        kinds = [kind * (kind not in (Bench.patterns, Bench.detector)) for kind in kinds]
    bench = Bench.of(kinds[0] or None, kinds[1] or None, photons, defects, instrument)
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
    return bench.converted(bench.measure(cube, plan, snr=snr, seed=seed), plan, cube, snr)
