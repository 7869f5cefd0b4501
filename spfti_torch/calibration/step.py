"""One Gauss–Newton step for the spectra and the defects together.

Fitting the defects to finished spectra fails, because the spectra have absorbed them. So both are
solved for at once, with the images projected out (G. Golub and V. Pereyra, "Separable nonlinear
least squares: the variable projection method", Inverse Problems 19, 2003).
"""

from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, block_diag, lapack
from scipy.sparse import csr_array

from ..core.algebra import power
from ..core.arrays import Array
from ..core.subbands import level_of
from ..instrument.defects import Defect
from ..instrument.response import weighted
from ..instrument.signal import Signal
from ..instrument.visits import Visits
from ..subspace.spectra import Spectra, next_envelope
from .evidence import Equations, updated_variances
from .sample import Sample, atoms_through, wavelets
from .scan import COARSE_SIDE, Scan

# The spectra's coefficients that are solved for: at most this many, each with a prior variance of
# at least this share of its noise. The others are 0.
_MOST_COEFFICIENTS, _VISIBLE = 300, 0.1
# The priors are refitted this many times to one set of equations, which is cheap beside making it.
_PASSES = 2
# The precision with which a step keeps the size of each spectrum: about 1%.
_ANCHOR = 1e4
# A step ignores the light that patterns share through the field, below this share.
_FAINT_LEAK = 0.01

Variances = dict[type[Defect], float]


class Step(NamedTuple):
    """The result of one Gauss–Newton step: the optimum of the linearised model.

    Attributes:
        variances: The prior variance of the weights of each defect that has evidence.
        residual, variance: The linear model's residual and variance at each reading.
        unseen: For each defect, the squared error that its uncertainty adds to the cube.
    """

    belief: Spectra
    defects: list[Defect]
    variances: Variances
    residual: Array
    variance: Array
    unseen: Variances


class _Images:
    """The hat matrix `U Uᵀ`, which gives the part of the whitened readings that the images fit.

    Under 0/1 masks the all-on images are in every reading. They stay, and the spectra move instead.
    """

    u: Any

    def __init__(self, scan: Scan, signal: Signal, prior: Array, weight: Array) -> None:
        rows = (signal.rows * np.sqrt(weight)).T
        first, which = np.unique(scan.pattern, True, True)[1:]
        normal = np.add.reduceat(rows[:, :, None] * rows[:, None], first)
        roots = np.linalg.inv(np.linalg.cholesky(normal + power(prior, -1)[scan.level[first]]))
        roots[scan.pattern[first] == 0] *= not signal.response.all_on
        self.covariance = (roots.mT @ roots)[which]
        self.residual = np.sqrt(weight) * (scan.value - signal.dark - signal.value)
        if signal.response.field.any() and scan.side <= COARSE_SIDE:
            self.u, own = _coupled(scan, signal, prior, weight)
            # The images came from iterations, and a step needs the residual of the exact ones.
            self.residual += own - self.u @ ((self.residual + own) @ self.u)
            self.leverage = np.einsum("mc,mc->m", self.u, self.u)
        else:
            rows, rank = (roots[which] @ rows[..., None])[..., 0], rows.shape[1]
            columns = (which[:, None] * rank + np.arange(rank)).ravel()
            self.u = csr_array((rows.ravel(), columns, np.arange(len(scan) + 1) * rank))
            self.leverage = np.sum(rows**2, axis=1)


def _coupled(scan: Scan, signal: Signal, prior: Array, weight: Array) -> tuple[Array, Array]:
    """`U` and the whitened fit for a ZPD that varies across the field, which couples patterns."""
    response, each = signal.response, np.eye(scan.side**2)
    terms = [t for t in signal.terms if t.pixels is None or np.abs(t.pixels).max() > _FAINT_LEAK]
    tables = [t.table[:, scan.stop] * (1 if t.clock is None else t.clock) for t in terms]
    shares = np.stack([response.shown(weighted(each, t.pixels)).T for t in terms], axis=1)
    design = shares[scan.pattern].mT @ np.transpose(tables, (2, 0, 1))
    design = design.reshape(len(scan), -1) * (np.sqrt(weight) * response.gain)[:, None]
    normal = design.T @ design + block_diag(*power(prior, -1)[level_of(np.arange(len(each)))])
    root = Equations(normal, normal[0]).root(np.arange(len(normal)), np.inf)
    own = design @ signal.images.T.ravel()
    return blas.dtrsm(1.0, root, design.T, lower=1, overwrite_b=1).T, own


class _Spectra:
    """The spectra's coefficients that a step solves for, over their prior standard deviation."""

    def __init__(self, scan: Scan, signal: Signal, sample: Sample, strength: Array, weight: Array):
        self.basis = atoms_through(signal.response, sample.count, sample.level)
        self.belief = sample.belief
        self.amounts, self.strength = signal.amounts[:, : sample.rank], strength
        self.by_stop = csr_array((weight, scan.stop, np.arange(len(scan) + 1))).T
        self.reach = (self.by_stop @ self.amounts**2).T @ self.basis.squared.T
        prior = strength[:, None] * self.belief.envelope
        ranked = np.sort(prior * self.reach, axis=None)[::-1]
        least = np.clip(_VISIBLE, ranked[min(_MOST_COEFFICIENTS, len(ranked) - 1)], ranked[1])
        self.solved = prior * self.reach > least
        self.component, atom = np.nonzero(self.solved)
        self.spread = np.sqrt(prior[self.solved])
        self.tables = np.ascontiguousarray((self.basis.folded[atom] * self.spread[:, None]).T)
        rows = np.pad(wavelets(signal.response.bands, sample.count)[0], ((0, 1), (0, 0)))
        self.rows = rows[atom] * self.spread[:, None]

    def derivative(self, signal: Signal) -> Array:
        """The readings' Jacobian by these coefficients, plus a column of their present effect."""
        response, own = signal.response, slice(len(self.strength))
        stop, pattern = response.visits.stop, response.visits.pattern
        now = np.einsum("mr,rm->m", signal.amounts[:, own], self.belief.folded[own, stop])
        columns = np.column_stack([self.tables[stop] * signal.amounts[:, self.component], now])
        # Where the ZPD varies across the field, bright patterns leak into dim ones.
        for pixels, factor in response.field_terms:
            if np.abs(pixels).max() > _FAINT_LEAK:
                rows = np.vstack([self.rows, signal.spectra[own, :-1]]) * factor
                amounts = response.shown(weighted(signal.images[own], pixels)).T[pattern]
                amounts *= response.gain[:, None]
                more = np.ascontiguousarray(response.fringes(rows).T)[stop]
                columns[:, :-1] += more[:, : -own.stop] * amounts[:, self.component]
                columns[:, -1] += np.sum(more[:, -own.stop :] * amounts, axis=1)
        return columns

    def anchor(self) -> Equations:
        """A penalty on any change in the size of a spectrum, which its image would undo.

        Only the priors favour such a change, and the linear model does not hold that far.
        """
        now = self.belief.coefficients[self.solved]
        own = np.equal.outer(np.arange(len(self.strength)), self.component) * now
        sizes = own * self.spread / (own @ now + np.finfo(np.float32).tiny)[:, None]
        return Equations(_ANCHOR * sizes.T @ sizes, _ANCHOR * sizes.sum(axis=0))

    def variances(self, belief: Spectra) -> Array:
        return np.asarray((belief.envelope / self.belief.envelope * self.solved)[self.solved])

    def updated(self, belief: Spectra, found: Array, remaining: Array, residual: Array) -> Spectra:
        """The posterior with the `found` coefficients, and the envelope re-estimated from them."""
        coefficients, prior = np.zeros(self.solved.shape), self.strength[:, None] * belief.envelope
        coefficients[self.solved] = found * self.spread
        determined = prior * self.reach / (1 + prior * self.reach)
        # A coefficient that was left out is given what it would get alone, so it can come back.
        alone = (self.by_stop @ (self.amounts * residual[:, None])).T @ self.basis.folded.T
        trial = np.where(self.solved, coefficients, alone / self.reach * determined)
        determined[self.solved] = np.clip(1 - remaining / self.variances(belief), 1e-12, 1)
        reach = self.strength @ self.reach
        envelope = next_envelope(self.basis, belief.envelope, trial**2 / prior, determined, reach)
        freedom = np.sum(determined * self.solved, axis=1)
        return replace(belief, coefficients=coefficients, envelope=envelope, freedom=freedom)


def _jacobian(signal: Signal, spectra: _Spectra, shapes: list[Defect], now: list[Defect]) -> Array:
    """The readings' Jacobian by the spectra and defects, plus a column of their present effect."""

    def of(each: Defect) -> Array:
        if signal.images.size == 0 and (each.scales_light or not each.acts_on_spectra):
            return np.zeros((len(signal.value), len(each.values)))
        return each.derivative(signal) * (signal.value[:, None] if each.scales_light else 1)

    own = spectra.derivative(signal)
    present = (of(replace(defect, values=defect.values[None])) for defect in now)
    return np.hstack([own[:, :-1], *map(of, shapes), sum(present, own[:, -1:])])


def _uncertainty(scan: Scan, signal: Signal, unsure: Array) -> Signal:
    """Pseudo-readings with a target of 0, whose squares model the likelihood's log determinant.

    The more the instrument and the spectra pin the images down, the less likely the readings are.
    `unsure` is the images' weighted covariance, summed for each stop.
    """
    values, vectors = np.linalg.eigh(unsure)
    stop, axis = np.nonzero(values > np.finfo(np.float32).eps * values[:, -1:])
    time = (np.bincount(scan.stop, scan.time) / np.bincount(scan.stop))[stop]
    response = copy(signal.response)
    response.visits = Visits(side=1, stops=scan.stops, pattern=stop, stop=stop, time=time)
    response.gain, response.field_terms = np.ones(len(stop)), []
    made = Signal(signal.instrument, response, signal.spectra, np.empty(0), signal.unit)
    amounts = vectors[stop, :, axis] * np.sqrt(values[stop, axis, None])
    value = np.einsum("mr,rm->m", amounts, signal.terms[0].table[:, stop])
    vars(made).update(amounts=amounts, value=value, light=signal.light)
    return made


def _cube_errors(scan: Scan, signal: Signal, changes: Array, has_level: bool) -> Array:
    """The cube's squared error, were each column of `changes` in the readings taken for signal."""
    distance = np.round(np.abs(scan.position - signal.zpd)).astype(np.int64)
    slot = np.unique(distance * scan.side**2 + scan.pattern, return_inverse=True)[1]
    both = np.column_stack([changes, signal.value])
    if has_level:
        first, which, counts = np.unique(scan.pattern, True, True, True)[1:]
        both -= (np.add.reduceat(both, first) / counts[:, None])[which]
    energy = (1 / np.bincount(slot)[slot]) @ both**2
    return np.asarray(energy[:-1] / energy[-1] * signal.power.sum())


def joint_step(
    scan: Scan,
    signal: Signal,
    sample: Sample,
    strength: Array,
    weight: Array,
    now: list[Defect],
    variances: Variances,
) -> Step:
    """Take one Gauss–Newton step from the defects `now`. `variances` names the kinds to try."""
    images, root = _Images(scan, signal, sample.prior, weight), np.sqrt(weight)
    spectra = _Spectra(scan, signal, sample, strength, weight)
    tried = [shapes for kind in variances if (shapes := kind.shapes(signal)) is not None]
    sizes, count = [len(shapes.values) for shapes in tried], len(spectra.spread)
    owner = np.repeat(np.arange(-1, len(sizes)), [count, *sizes])

    jacobian = _jacobian(signal, spectra, tried, now)
    jacobian *= root[:, None]
    taken = images.u.T @ jacobian
    target = images.residual + jacobian[:, -1] - images.u @ taken[:, -1]
    covariance = images.covariance * signal.response.gain[:, None, None] ** 2
    unsure = spectra.by_stop @ covariance.reshape(len(scan), -1)
    made = _uncertainty(scan, signal, unsure.reshape(-1, *covariance.shape[1:]))
    further = _jacobian(made, spectra, tried, now)
    normal = jacobian.T @ jacobian - taken.T @ taken + further.T @ further
    moment = target @ jacobian + (further[:, -1] - made.value) @ further
    equations, anchor = Equations(normal[:-1, :-1], moment[:-1]), spectra.anchor()
    equations.normal[:count, :count] += anchor.normal
    equations.moment[:count] += anchor.moment
    for n, shapes in enumerate(tried):
        if shapes.scales_light:  # More light pins the images down more, too.
            equations.moment[owner == n] -= images.leverage @ shapes.derivative(signal)

    belief, found, own = sample.belief, [variances[type(s)] for s in tried], np.arange(count)
    for left in reversed(range(_PASSES)):
        if left == _PASSES - 1:
            others = np.arange(count, len(owner))
            rest = equations.marginal(others, own, equations.root(own, spectra.variances(belief)))
            found = updated_variances(
                rest, sizes, [shapes.evidence_count for shapes in tried], found
            )
        prior = np.append(spectra.variances(belief), np.repeat(found, sizes))
        used, weights = np.flatnonzero(prior), np.zeros(len(owner) + 1)
        inverse = lapack.dtrtri(equations.root(used, prior[used]), lower=1)[0]
        weights[used] = inverse.T @ (inverse @ equations.moment[used])
        residual = (target - jacobian @ weights + images.u @ (taken @ weights)) / root
        belief = spectra.updated(
            belief, weights[:count], np.sum(inverse[:, :count] ** 2, axis=0), residual
        )

    free = jacobian.take(used, axis=1) - images.u @ taken.take(used, axis=1)
    free = blas.dtrmm(1.0, inverse, free.T, lower=1, overwrite_b=1)
    variance = (images.leverage + np.einsum("cm,cm->m", free, free)) / weight
    # Each row of the inverse factor is one way in which the defects may be off.
    error_modes = jacobian.take(used[count:], axis=1) @ inverse[count:, count:].T / root[:, None]
    unseen = _cube_errors(scan, signal, error_modes, bool(sample.level))
    defects, kept, shares = [], {}, {}
    for n, shapes in enumerate(tried):
        if found[n]:
            defect = replace(
                shapes, values=np.tensordot(weights[:-1][owner == n], shapes.values, 1)
            )
            defects.append(defect)
            kept[type(defect)] = found[n]
            shares[type(defect)] = unseen[owner[used[count:]] == n].sum() + defect.omitted_error(
                signal
            )
    return Step(belief, defects, kept, residual, variance, shares)
