"""What the frames take from the key scan: the spectra, the first images, and the instrument."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...calibration.driver import Calibrated
from ...core.algebra import congruent, power
from ...core.arrays import Array
from ...core.bases import spectral_matrix
from ...core.errors import InputError
from ...core.noise import find_noise
from ...instrument.acquisition import Acquisition
from ...instrument.defects.level import Level
from ...instrument.defects.readout import ReadoutDefect
from ...instrument.defects.wander import Wander
from ...instrument.model import Instrument
from ...instrument.raw_values import with_references
from ...reconstruction import Reconstruction
from ...subspace.fit import Subspace
from ..lowrank.updating import State

NO_FIT = "the key scan supports no low-rank fit, so its dyes are unknown. Take it with more light"


def lasting_bench(key: Acquisition, calibrated: Calibrated) -> Instrument:
    """The key scan's instrument, without what belongs to that scan alone, such as bleaching."""
    findings = calibrated.findings
    bench = calibrated.instrument or (key.instrument if findings is None else findings.instrument)
    kept = (d for d in bench.defects if d.lasting or isinstance(d, ReadoutDefect | Level))
    return replace(bench, defects=tuple(kept))


@dataclass(frozen=True, eq=False, kw_only=True)
class Key:
    """The key scan's model, in which a frame is `spectraᵀ · images`.

    Images are Hadamard coefficients, in units of `scale`.

    Attributes:
        spectra: `(rank, bands)`, orthonormal. `seen` is the same, reversed if aliasing does that.
        variance: `(rank, bands)`: the variance of the spectra's folded interferograms.
        mean, covariance: Of the key scan's images, with the patterns on the last axis.
        prior: `(levels, rank, rank)`: the covariance of any pattern of a level.
        leftover: `(levels, bands)`: the variance that the spectra miss.
        noise: The variance of one reading.
        dyes: `(dyes, rank)`: each dye's spectrum.
        lasting_error: The key scan's error that every frame inherits, as a share of the energy.
    """

    bench: Instrument
    scale: float
    spectra: Array
    seen: Array
    variance: Array
    mean: Array
    covariance: Array
    prior: Array
    leftover: Array
    noise: float
    dyes: Array
    lasting_error: float

    @cached_property
    def unmixing(self) -> Array:
        """The matrix from the images to each dye's map."""
        return np.linalg.pinv(self.dyes.T, 1e-6)

    @cached_property
    def parts(self) -> Array:
        """The identity, and then for each dye the matrix that projects the images onto it."""
        each = self.dyes[:, :, None] * np.linalg.pinv(self.dyes.T, 1e-2)[:, None]
        return np.concatenate([np.eye(len(self.mean))[None], each])

    @property
    def unsteadiness(self) -> float:
        """The variance of the lamp's gain, which is noise that grows with each reading."""
        wander = (defect.values[0] for defect in self.bench.defects if isinstance(defect, Wander))
        return float(self.bench.flicker**2 + sum(wander) ** 2)

    @classmethod
    def of_fit(
        cls,
        bench: Instrument,
        subspace: Subspace,
        mean: Array,
        covariance: Array,
        scale: float,
        noise: float,
    ) -> Self:
        """A key with no named dyes, from a fit to readings that were divided by `scale`."""
        old = subspace.spectra
        root, back = (power(old.folded @ old.folded.T, exponent) for exponent in (0.5, -0.5))
        spectra = back @ old.folded @ spectral_matrix(old.folded.shape[1], "real")
        return cls(
            bench=bench,
            scale=scale,
            spectra=spectra,
            seen=spectra,
            variance=back**2 @ old.variance,
            mean=root @ mean,
            covariance=congruent(root, covariance.astype(np.float64)),
            prior=root @ subspace.prior @ root,
            leftover=subspace.leftover,
            noise=float(noise / scale**2),
            dyes=np.empty((0, len(spectra))),
            lasting_error=0.0,
        )

    @classmethod
    def of(
        cls, scan: Acquisition, result: Reconstruction, calibrated: Calibrated, flipped: bool
    ) -> Self:
        """Build the key from a key scan's result. `flipped` says unfolding reversed the bands."""
        if not isinstance(state := result.state, State):
            raise InputError(NO_FIT)
        stated, factor = with_references(scan)[1], state.check.factor
        noise = find_noise(calibrated.acquisition).rms ** 2 if stated is None else np.median(stated)
        fit = state.subspace, state.mean, state.covariance, state.scale, float(noise)
        key = cls.of_fit(lasting_bench(scan, calibrated), *fit)
        whole = 10 ** (-(result.diagnostics["estimated_rsnr"] or 0) / 10)
        own = factor * np.einsum("rrp->", key.covariance) / np.sum(key.mean**2)
        return replace(
            key,
            seen=key.spectra[:, ::-1] if flipped else key.spectra,
            covariance=key.covariance * min(factor, 1),
            dyes=np.reshape([*result.spectra.values()], (-1, scan.shape[0])) @ key.spectra.T,
            lasting_error=max(float(whole - own), 0.0),
        )
