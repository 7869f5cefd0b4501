"""The simulated scan of one case, and the light that it takes."""

from dataclasses import dataclass, field, replace
from typing import Any

from ..core.arrays import Array
from ..core.geometry import opd_count
from ..dyes.spectra import spectra_of
from ..instrument.acquisition import Acquisition
from ..planning.acquiring import simulate_two_passes
from ..planning.dose import EVERY_SLOT, at_dose
from ..sampling.densities import TWO_PASSES, reading_count
from ..sampling.plans import Plan
from ..simulation.ideal import noise_sigma
from ..simulation.instrument import Bench, simulate
from .exposure import light_share

# Listed with the densities: a scan that reads every slot once.
FULL = "full"


@dataclass(frozen=True)
class Scan:
    """A scan to simulate, as arguments of `simulate`. Equal scans give identical acquisitions."""

    cube: Array = field(compare=False)
    digest: str
    density: str
    snr: float
    ratio: float
    seed: int
    interferogram: str
    bench: Bench
    known: tuple[tuple[str, Any], ...] = ()

    def plan(self) -> Plan:
        """The scan's plan. Two passes are approximated by one `designed` pass of the same light."""
        draw: dict[str, Any] = {"ratio": self.ratio, "seed": self.seed, "density": self.density}
        draw |= {TWO_PASSES: {"density": "designed"}, FULL: EVERY_SLOT}.get(self.density, {})
        draw |= dict(self.known)
        spectra = spectra_of(draw.pop("dyes", None), len(self.cube), "real", self.step_nm)
        return self.bench.plan(self.cube, spectra=spectra, **draw)

    @property
    def step_nm(self) -> float | None:
        return dict(self.known).get("opd_step_nm")

    def light(self) -> float:
        """The scan's exposure as a share of a full scan's."""
        if self.bench.given():
            return self.plan().exposure
        n_opd, side = opd_count(len(self.cube), self.interferogram), self.cube.shape[1]
        return light_share(reading_count(self.ratio, n_opd, side), n_opd, side)

    def at_dose(self, dose: float) -> "Scan":
        bench, snr = at_dose(self.bench, self.plan(), dose, self.snr)
        return replace(self, bench=bench, snr=snr)

    def measure(self) -> Acquisition:
        cube, bench, snr = self.cube, self.bench, self.snr
        if self.density == TWO_PASSES:
            return simulate_two_passes(cube, bench, self.ratio, snr, self.seed, self.step_nm)
        if self.density == FULL:
            raw = bench.measure(cube, plan := self.plan(), snr=snr, seed=self.seed)
            sigma = None if bench.given() else noise_sigma(cube, "real", snr)
            return bench.converted(raw, plan, cube, snr, sigma=sigma)
        return simulate(
            cube,
            ratio=self.ratio,
            snr=snr,
            seed=self.seed,
            density=self.density,
            interferogram=self.interferogram,
            **bench.given(),
            **dict(self.known),
        )
