"""The spectra of the components, given their images.

Each is a sum of smooth wavelets with Gaussian coefficients, whose variance is a factor for the
component times a factor for the wavelet. Both are fitted to the evidence (MacKay's update). The
wavelets' factors are shared, and so learn where the sample emits and how smooth it is there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk, dtrsv
from scipy.linalg.lapack import dpotrf
from scipy.sparse import csr_array, diags_array

from ..core.arrays import Array, Indices
from ..core.bases import spectral_matrix, wavelet_matrix
from ..core.subbands import octave

WAVELET = "sym4"
_NEIGHBOUR_SHARE = 0.35
_MOST_ITERATIONS = 16


class Atoms(NamedTuple):
    """The dictionary of basis functions (atoms) that spectra are sums of.

    Attributes:
        folded: Each atom's interferogram, as `(atoms, columns of the slots)`.
        transposed: A contiguous transpose of `folded`, which makes small products faster.
        nearby: The matrix that pools each atom's statistics with its neighbours'.
        envelope: A first guess at the atoms' factors of the prior variance.
    """

    folded: Array
    transposed: Array
    squared: Array
    nearby: csr_array
    envelope: Array

    @classmethod
    def of(cls, folded: Array, scale: Indices, envelope: Array) -> "Atoms":
        """Build the dictionary. Consecutive atoms of the same `scale` are neighbours."""
        link = _NEIGHBOUR_SHARE * (scale[1:] == scale[:-1])
        nearby = diags_array([link, np.ones(len(scale)), link], offsets=(-1, 0, 1), format="csr")
        return cls(folded, np.ascontiguousarray(folded.T), folded**2, nearby, envelope)


@lru_cache(maxsize=4)
def atoms(bands: int, interferogram: str) -> Atoms:
    """The dictionary of spectral wavelets, as interferograms on the folded grid."""
    folded = wavelet_matrix(bands, WAVELET) @ spectral_matrix(bands, interferogram).T
    return Atoms.of(folded, octave(np.arange(bands)), first_envelope(bands))


@dataclass(frozen=True, eq=False)
class Spectra:
    """The Gaussian posterior of the spectra.

    Attributes:
        coefficients: `(rank, wavelets)`.
        folded, variance: Mean and variance of the folded interferograms, `(rank, bands)`.
        envelope: The wavelets' factors of the prior variance.
        freedom: How many coefficients of each spectrum the data determine.
        coefficient_variance: The variance of `coefficients`, or 0 for spectra that are known.
    """

    coefficients: Array
    folded: Array
    variance: Array
    envelope: Array
    freedom: Array
    coefficient_variance: Array | float = 0.0

    @property
    def second_moment(self) -> Array:
        moment = self.folded[:, None] * self.folded
        moment[np.diag_indices(len(moment))] += self.variance
        return np.asarray(moment)


def band_variance(spectra: Spectra) -> Array:
    """The variance of each spectrum in each band."""
    coefficient_variance = np.broadcast_to(spectra.coefficient_variance, spectra.folded.shape)
    return np.asarray(
        coefficient_variance @ wavelet_matrix(coefficient_variance.shape[1], WAVELET) ** 2
    )


def first_envelope(bands: int) -> Array:
    """The wavelets' initial prior variances: equal at all positions, smaller at fine scales."""
    envelope = 1 / (1 + 2.0 ** octave(np.arange(bands)) / 32) ** 3
    return np.asarray(envelope / envelope.sum())


def fit_spectra(
    basis: Atoms,
    normal: Array,
    moment: Array,
    strength: Array,
    envelope: Array,
    start: Array,
    exact: int,
) -> Spectra:
    """Return the spectra's posterior given the images, with an updated envelope.

    Args:
        normal, moment: The normal equations of each frequency, `(rank, rank, bands)` and
            `(rank, bands)`.
        strength: The components' factors of the prior variance.
        start: Coefficients to start from.
        exact: How many of the strongest components get an exact preconditioner.
    """
    own = np.einsum("rrk->rk", normal)
    prior = strength[:, None] * envelope
    reach = own @ basis.squared.T
    variance = prior / (1 + prior * reach)
    precondition = _preconditioner(basis.folded, own, prior, reach, exact)
    coefficients = _solve(basis, normal, moment, prior, precondition, start)
    determined = variance * reach
    return Spectra(
        coefficients,
        coefficients @ basis.folded,
        variance @ basis.squared,
        next_envelope(basis, envelope, coefficients**2 / prior, determined, strength @ reach),
        determined.sum(axis=1),
        variance,
    )


def next_envelope(
    basis: Atoms, envelope: Array, power: Array, determined: Array, reach: Array
) -> Array:
    """MacKay's update of the atoms' factors.

    Args:
        power: Each coefficient's square over its prior variance.
        determined: The share of each coefficient's prior variance that the data remove.
        reach: The precision that the data give each atom, over all components.
    """
    found, expected = (basis.nearby @ part.sum(axis=0) for part in (power, determined))
    growth = np.clip(found / np.maximum(expected, 1e-300), 0.05, 1e3)
    # An atom never drops so low that new evidence could not bring it back.
    least = 1e-3 / np.maximum(reach, 1e-12 / envelope.max())
    return np.asarray(np.maximum(envelope * growth, np.minimum(least, envelope.max())))


def _preconditioner(
    folded: Array, own: Array, prior: Array, reach: Array, exact: int
) -> Callable[[Array], Array]:
    """Return a function that multiplies by an approximate posterior covariance.

    It is diagonal, with full blocks for the well-measured wavelets of the strongest components.
    Those rest on a few bright patterns, whose unmeasured frequencies a diagonal cannot describe.
    """
    seen, variance, blocks = prior * reach, prior / (1 + prior * reach), []
    for component in np.argsort(-seen.sum(axis=1))[:exact]:
        best = np.argsort(-seen[component])
        best = best[: max(np.sum(seen[component, best] > 3), 1)]
        # SciPy's own wrappers take longer than these small routines do.
        gram = dsyrk(1.0, (folded.take(best, 0) * np.sqrt(own[component])).T, trans=1, lower=1)
        gram.flat[:: len(best) + 1] += (1 + 1e-12 * seen[component, best]) / prior[component, best]
        lower, failed = dpotrf(gram, lower=1, clean=0, overwrite_a=1)
        if failed:
            raise np.linalg.LinAlgError("a spectrum's posterior is not positive definite")
        blocks.append((component * len(folded) + best, lower))

    def apply(residual: Array) -> Array:
        result = variance * residual
        for places, lower in blocks:
            halfway = dtrsv(lower, residual.take(places), lower=1)
            result.put(places, dtrsv(lower, halfway, lower=1, trans=1))
        return np.asarray(result)

    return apply


def _solve(
    basis: Atoms,
    normal: Array,
    moment: Array,
    prior: Array,
    precondition: Callable[[Array], Array],
    start: Array,
) -> Array:
    """The posterior mean by conjugate gradients."""
    folded, transposed = basis.folded, basis.transposed

    def apply(x: Array) -> Array:
        return np.asarray(np.einsum("rsk,sk->rk", normal, x @ folded) @ transposed + x / prior)

    residual = moment @ transposed - apply(start)
    solution, direction, before = start, np.zeros_like(start), 1.0
    for _ in range(_MOST_ITERATIONS):
        downhill = precondition(residual)
        size = float(np.vdot(downhill, residual))
        if size < 1:  # The remaining error is small beside the posterior's own spread.
            break
        direction = downhill + size / before * direction
        image = apply(direction)
        step = size / np.vdot(direction, image)
        solution, residual, before = solution + step * direction, residual - step * image, size
    return solution


def strengths(coefficients: Array, envelope: Array, freedom: Array) -> Array:
    """MacKay's update of the components' factors of the prior variance."""
    return np.asarray(
        np.sum(coefficients**2 / envelope, axis=1) / np.maximum(freedom, 1e-3) + 1e-30
    )
