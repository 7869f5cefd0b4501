"""The Bayesian evidence test that decides which defects a fit keeps.

Given the readings, the weights of all defects' shapes have a Gaussian likelihood. Each defect's
weights have one prior variance, which is set to make the readings likeliest, with the other defects
integrated out. The defect stays if that beats a variance of 0 by `EVIDENCE`. So a defect with many
shapes pays for their number (D. MacKay, "Bayesian interpolation", Neural Computation 4, 1992).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ..core.arrays import Array, Indices
from ..core.variances import EVIDENCE

# An error above this share of the cube's energy is worth a warning. Below it the cube's other
# errors are larger, at any light that a sample survives.
NOTABLE = 3e-4
# The prior variances to try. Shapes have a defect's largest plausible size, so 1 is the most.
_VARIANCES = np.geomspace(1e-16, 1, 200)


class Equations(NamedTuple):
    """The normal equations of a linear least-squares problem."""

    normal: Array
    moment: Array

    def root(self, at: Indices, variance: Array | float) -> Array:
        """Cholesky's factor of the posterior precision of some unknowns, for this prior."""
        normal = self.normal[np.ix_(at, at)]
        # The last term keeps rounding from making it indefinite.
        normal[np.diag_indices(len(at))] += 1 / variance + 1e-12 * normal.diagonal()
        return np.asarray(cholesky(normal, lower=True, overwrite_a=True, check_finite=False))

    def marginal(self, kept: Indices, others: Indices, root: Array) -> "Equations":
        """The equations of `kept` with `others` integrated out, given their Cholesky `root`."""
        sides = np.column_stack([self.normal[np.ix_(others, kept)], self.moment[others]])
        if len(others):
            sides = solve_triangular(root, sides, lower=True, check_finite=False)
        taken = sides.T @ sides
        normal = self.normal[np.ix_(kept, kept)] - taken[:-1, :-1]
        return Equations(normal, self.moment[kept] - taken[:-1, -1])


def updated_variances(
    equations: Equations, sizes: list[int], evidence_count: list[int], variances: list[float]
) -> list[float]:
    """Update each defect's prior variance in turn. One without evidence gets 0.

    A defect has `sizes` unknowns. The first `evidence_count` are tested, and the rest share their
    variance.
    Halving the list again and again shares most of the work of integrating out the others.
    """
    if len(sizes) <= 1:
        return [
            _best_variance(equations, *pair) for pair in zip(evidence_count, variances, strict=True)
        ]
    cut = int(np.clip(np.searchsorted(np.cumsum(sizes), sum(sizes) / 2), 1, len(sizes) - 1))
    variances, owner = list(variances), np.repeat(np.arange(len(sizes)), sizes)
    for half, inside in ((slice(cut), owner < cut), (slice(cut, None), owner >= cut)):
        each = np.array(variances)[owner]
        others = np.flatnonzero(~inside & (each > 0))
        rest = equations.marginal(
            np.flatnonzero(inside), others, equations.root(others, each[others])
        )
        variances[half] = updated_variances(
            rest, sizes[half], evidence_count[half], variances[half]
        )
    return variances


def forward_selection(equations: Equations, sizes: list[int], in_use: Array) -> list[float]:
    """Each defect's prior variance by greedy forward selection, for defects that look alike.

    One that is `in_use` needs only half the evidence. Of equally likely ones the first wins.
    """
    owner, variances = np.repeat(np.arange(len(sizes)), sizes), np.zeros(len(sizes))
    for _ in sizes:
        used = np.flatnonzero(variances[owner])
        root = equations.root(used, variances[owner[used]])
        each = (
            equations.marginal(np.flatnonzero(owner == n), used, root) for n in range(len(sizes))
        )
        odds, found = np.transpose([_odds(own, len(own.moment), 0) for own in each])
        if (odds := (odds + EVIDENCE / 2 * in_use) * (variances == 0)).max() <= EVIDENCE:
            break
        best = np.argmax(odds >= max(odds.max() - EVIDENCE / 4, EVIDENCE))
        variances[best] = found[best]
        chosen = variances[owner] > 0
        tried = Equations(equations.normal * np.outer(chosen, chosen), equations.moment * chosen)
        variances = np.array(updated_variances(tried, sizes, sizes, variances.tolist()))
    return [*variances]


def _best_variance(equations: Equations, evidence_count: int, now: float) -> float:
    """A defect's likeliest variance, or 0. One in use needs half the evidence (hysteresis)."""
    odds, variance = _odds(equations, evidence_count, now)
    return variance * (odds > EVIDENCE / (1 + bool(now)))


def _odds(equations: Equations, evidence_count: int, now: float) -> tuple[float, float]:
    """A defect's log Bayes factor at its best prior variance, and that variance."""
    others = np.arange(evidence_count, len(equations.moment) if now else 0)
    equations = equations.marginal(
        np.arange(evidence_count), others, equations.root(others, now or 1)
    )
    values, vectors = np.linalg.eigh(equations.normal)
    seen = values > 1e-12 * abs(values[-1])
    squares, growth = (
        (equations.moment @ vectors)[seen] ** 2,
        1 + np.outer(_VARIANCES, values[seen]),
    )
    odds = np.sum(squares * _VARIANCES[:, None] / growth - np.log(growth), axis=1) / 2
    return float(odds.max()), float(_VARIANCES[odds.argmax()])
