"""The sample that the instrument is fitted with: a few smooth spectra times their images."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np
import pywt
from scipy.linalg import block_diag

from ..core.algebra import outer, power, weighted_sums
from ..core.arrays import Array, Indices
from ..instrument.response import Response
from ..instrument.signal import Signal, lit_bands
from ..subspace.fit import Subspace, extended, fit_subspace, principal_axes
from ..subspace.images import Images, posterior, update_prior
from ..subspace.slots import Slots
from ..subspace.spectra import WAVELET, Atoms, Spectra, first_envelope, fit_spectra, strengths
from .scan import Scan

# The lit bands span about this many of the widest wavelets. Wider ones would cover dark bands too,
# and it is their darkness that tells a position error near ZPD from a pedestal under the spectrum.
_ACROSS_THE_LIGHT = 10
# A wavelet with less of its length inside the bands is left out.
_SLIVER = 0.01
# The first low-rank fit is to the patterns of this side, in this many rounds.
_FIRST_SIDE, FIRST_ROUNDS = 8, 3
_MOST_ITERATIONS = 60


@lru_cache(maxsize=8)
def wavelets(bands: int, count: int) -> tuple[Array, Indices, Array]:
    """A tight frame of spectral wavelets, with the scale and initial prior variance of each.

    About `count` of the widest span the bands. They are cut off at both ends, and not wrapped
    round, so light at one end says nothing of the other.
    """
    coarse = np.eye(bands)
    parts: list[Array] = []
    for _ in range((bands // count).bit_length() - 1):
        coarse, detail = pywt.dwt(coarse, WAVELET, "zero", axis=0)
        parts.insert(0, detail)
    rows = np.vstack([coarse, *parts])
    scale = np.repeat(np.arange(len(parts) + 1), [len(part) for part in (coarse, *parts)])
    kept = np.linalg.norm(rows, axis=1) > _SLIVER
    return rows[kept], scale[kept], first_envelope(bands)[(count << scale[kept]) // 2]


def widest_count(light: Array) -> int:
    """How many of the widest wavelets should span all bands, for this spectrum."""
    count = _ACROSS_THE_LIGHT * len(light) / lit_bands(light**2).sum()
    return int(min(2 ** np.round(np.log2(count)), len(light) // 2))


def _constant(bands: int, level: float) -> float:
    """The value of the constant atom. It is large, so that it adds little to a spectrum's norm."""
    return float(_ACROSS_THE_LIGHT / np.sqrt(2 * bands) if level else 1e-9)


def atoms_through(response: Response, count: int, level: float) -> Atoms:
    """The wavelets' fringes under `response`, plus a constant, lest the lowest bands mimic one."""
    rows, scale, envelope = wavelets(response.bands, count)
    table = np.pad(
        response.fringes(rows), ((0, 1), (0, 0)), constant_values=_constant(response.bands, level)
    )
    return Atoms.of(table, np.append(scale, -1), np.append(envelope, envelope[0]))


@dataclass(frozen=True, eq=False)
class Sample:
    """The Gaussian posterior of the spectra, and the images' prior covariance at each level.

    Attributes:
        belief: The spectra's posterior, in the atoms of `wavelets`. Its interferograms are those
            of the instrument that was last applied.
        level: If it is not 0, a last component has this constant and no fringes. So each pattern
            has a level of its own, and the prior learns how closely that follows its light.
    """

    belief: Spectra
    prior: Array
    count: int
    level: float = 0.0

    @property
    def rank(self) -> int:
        return len(self.belief.coefficients)

    def spectra(self, response: Response) -> Array:
        """The spectra as `Response` takes them: the bands, and then a constant."""
        own, rows = self.belief.coefficients, wavelets(response.bands, self.count)[0]
        spectra = np.pad(own[:, :-1] @ rows, ((0, 1), (0, 1)))
        constants = np.append(own[:, -1] * _constant(response.bands, self.level), self.level)
        spectra[:, -1] = constants - response.constant(spectra)
        return spectra[: self.rank + bool(self.level)]

    def at_side(self, side: int) -> Self:
        """The sample with its prior extrapolated to the levels of this side."""
        subspace = Subspace(self.belief, self.prior, np.zeros((len(self.prior), 1)))
        return replace(self, prior=extended(subspace, side.bit_length()).prior)

    def through(self, table: Array) -> Self:
        """The sample with `table` as its spectra's interferograms."""
        return replace(self, belief=replace(self.belief, folded=table))

    def images(self, slots: Slots, signal: Signal, tolerance: float) -> Images:
        """The posterior of the images, for slots that are readings without their dark offset.

        Each pattern is first taken alone. Where patterns share light, conjugate gradients go on
        from there, until what is left is `tolerance` times the posterior's own variance.
        """
        response, terms, rank = signal.response, signal.terms, len(self.prior[0])
        first = np.flatnonzero(np.diff(slots.pattern, prepend=-1))
        normal, moment = np.zeros((rank, rank, slots.side**2)), np.zeros((rank, slots.side**2))
        for r, row in enumerate(signal.rows):
            weighted = slots.weight * row
            moment[r, slots.pattern[first]] = np.add.reduceat(weighted * slots.mean, first)
            sums = np.add.reduceat(weighted * signal.rows[: r + 1], first, axis=1)
            normal[r][: r + 1, slots.pattern[first]] = sums
            normal[: r + 1, r, slots.pattern[first]] = sums
        images = posterior(normal, moment, slots.levels, self.prior)
        if not (response.all_on or response.field.any()):
            return images
        precision = np.repeat(power(self.prior, -1), slots.counts, axis=0)

        def applied(x: Array) -> Array:
            seen = response.adjoint(slots.weight * response.read(x, terms), terms)
            return np.asarray(seen + np.einsum("prs,sp->rp", precision, x))

        mean = images.mean * (np.arange(slots.side**2) == 0) / 2 if response.all_on else images.mean
        residual = response.adjoint(slots.weight * slots.mean, terms) - applied(mean)
        direction, before = np.zeros_like(mean), 1.0
        for _ in range(_MOST_ITERATIONS):
            downhill = np.einsum("rsp,sp->rp", images.covariance, residual)
            if (size := float(np.sum(downhill * residual))) <= tolerance:
                break
            direction = downhill + size / before * direction
            image = applied(direction)
            step = size / np.sum(direction * image)
            mean, residual, before = mean + step * direction, residual - step * image, size
        return replace(images, mean=mean)

    def refitted(self, scan: Scan, signal: Signal, images: Images, weight: Array) -> Self:
        """The sample with its spectra refitted by `fit_spectra`, for a fixed instrument."""
        own, response = slice(self.rank), signal.response
        missed = scan.value - signal.dark - signal.value
        mean = missed + np.einsum(
            "mr,rm->m", signal.amounts[:, own], signal.terms[0].table[own][:, scan.stop]
        )
        slots = scan.slots(mean / response.gain, weight * response.gain**2, signal.zpd)
        second = outer(shown := response.shown(images.mean[own])) + images.covariance[own, own]
        normal = weighted_sums(second, slots.table(slots.weight))
        moment, old = shown @ slots.table(slots.weight * slots.mean), self.belief
        strength = strengths(old.coefficients, old.envelope, old.freedom)
        belief = fit_spectra(
            atoms_through(response, self.count, self.level),
            normal,
            moment,
            strength,
            old.envelope,
            old.coefficients,
            self.rank,
        )
        return replace(self, belief=belief)

    def with_prior_of(self, slots: Slots, images: Images) -> Self:
        return replace(self, prior=update_prior(slots, images, self.prior))

    def turned(self, slots: Slots, images: Images) -> tuple[Self, Array]:
        """The sample rotated to its principal axes, less weak components, and the strengths."""
        seen, own = np.unique(slots.pattern), slice(self.rank)
        turn, coefficients, strength = principal_axes(
            replace(self.belief, folded=self.belief.folded[own]),
            images.mean[own, seen],
            images.covariance[own, own, seen],
        )
        turn = block_diag(turn, np.eye(len(images.mean) - self.rank))
        belief = replace(self.belief, coefficients=coefficients)
        return replace(self, belief=belief, prior=turn @ self.prior @ turn.T), strength


def fitted_variance(signal: Signal, images: Images) -> Array:
    """The variance of each reading's fitted value, from the uncertainty of its pattern's images."""
    pattern, total = signal.response.visits.pattern, np.zeros(signal.rows.shape[1])
    for r, row in enumerate(signal.rows):
        covariance = images.covariance[r, : r + 1] * (2 - np.eye(r + 1)[r])[:, None]
        total += row * np.einsum("sm,sm->m", covariance.take(pattern, axis=1), signal.rows[: r + 1])
    return np.maximum(total, 0)


def first_sample(slots: Slots, response: Response, light: Array, level: float) -> Sample:
    """The initial sample: a low-rank fit to the coarsest `slots`, which lack most of `level`."""
    count, schedule = widest_count(light), ((_FIRST_SIDE, FIRST_ROUNDS),)
    basis = atoms_through(response, count, level)
    subspace = extended(fit_subspace(slots.coarse(_FIRST_SIDE), basis, schedule), len(slots.levels))
    prior = np.pad(subspace.prior, ((0, 0), (0, int(level > 0)), (0, int(level > 0))))
    prior[:, -1, -1] += np.trace(prior, axis1=1, axis2=2) * bool(level)
    return Sample(subspace.spectra, prior, count, level)
