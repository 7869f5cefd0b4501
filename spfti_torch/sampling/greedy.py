"""Greedy A-optimal design: each further reading goes where it most lowers the expected error.

A pattern's folded slots are `spectraᵀ c + leftover`, with a Gaussian belief of covariance `Σ` about
`c`. A reading that adds the precision `d` to a slot with the spectra's values `f` gives

    Σ ← Σ − d Σ f fᵀ Σ / (1 + d fᵀ Σ f)

and lowers the cube's squared error by the change in `trace(Σ spectra spectraᵀ)`. Patterns do not
affect each other, so each builds its own list of readings, and the best of all lists are taken.

K. Chaloner and I. Verdinelli, "Bayesian experimental design: a review", Stat. Sci. 10, 1995.
"""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Indices

# Only this many path differences are candidates: those where the sample's fringes are strongest.
_CANDIDATES = 96
# Random factors on the gains spread the readings, which the spectra and the learned prior need.
_JITTER = 0.2
# With more readings than this for each pattern, a slot is chosen for several at once.
_SINGLY, _CHUNK = 40, 1024


class Belief(NamedTuple):
    """A Gaussian model of the sample and of its readings so far, on the folded grid.

    Attributes:
        spectra: `(rank, bands)`.
        precision: The prior precision of each pattern's `c`, `(patterns, rank, rank)`.
        leftover: The variance that the spectra miss, `(patterns, bands)`.
        weight: The precision that the readings so far give each slot, `(patterns, bands)`.
        step: The precision that one more reading adds at each `|k|`, or 0 if it is out of reach.
    """

    spectra: Array
    precision: Array
    leftover: Array
    weight: Array
    step: Array


class _Lists:
    def __init__(self, belief: Belief, batch: int, rng: np.random.Generator) -> None:
        spectra, rank = belief.spectra, len(belief.spectra)
        self.gram, products = spectra @ spectra.T, (spectra[:, None] * spectra).reshape(rank**2, -1)
        normal = (belief.weight / (1 + belief.leftover * belief.weight)) @ products.T
        self.covariance = np.linalg.inv(belief.precision + normal.reshape(-1, rank, rank))
        strength = (
            self.covariance.mean(0).ravel() @ products + belief.leftover.mean(0)
        ) * belief.step
        self.k = at = np.argsort(-strength)[: min(_CANDIDATES, np.count_nonzero(belief.step))]
        self.spectra, self.products, self.step = (
            spectra[:, at],
            products[:, at],
            batch * belief.step[at],
        )
        self.weight, self.leftover = belief.weight[:, at], belief.leftover[:, at]
        self.jitter = np.exp(_JITTER * rng.standard_normal(self.weight.shape))

    def extend(self, patterns: Indices) -> tuple[Indices, Array]:
        """Add each pattern's best reading. Returns its `|k|` and its gain."""
        covariance, leftover = self.covariance[patterns], self.leftover[patterns]
        before = 1 + leftover * self.weight[patterns]
        added = self.step / (before * (before + leftover * self.step))
        fit_variance = covariance.reshape(len(patterns), -1) @ self.products
        seen = (covariance @ self.gram @ covariance).reshape(len(patterns), -1) @ self.products
        gain = added * (seen / (1 + added * fit_variance) + leftover**2) * self.jitter[patterns]
        best = np.arange(len(patterns)), (choice := gain.argmax(axis=1))
        pull = np.einsum("prs,sp->pr", covariance, self.spectra[:, choice])
        shrink = added[best] / (1 + added[best] * fit_variance[best])
        self.covariance[patterns] -= shrink[:, None, None] * pull[:, None] * pull[..., None]
        self.weight[patterns, choice] += self.step[choice]
        return self.k[choice], gain[best]


def choose(belief: Belief, count: int, rng: np.random.Generator) -> tuple[Indices, Indices]:
    """Greedily choose `count` further readings, and return the pattern and `|k|` of each."""
    active = np.arange(len(belief.precision))
    batch = 1 + count // (_SINGLY * len(active))
    lists, wanted, last = (
        _Lists(belief, batch, rng),
        -(-count // batch),
        np.full(len(active), np.inf),
    )
    pattern, k, gain = active[:0], active[:0], np.empty(0)
    while len(active):
        parts = map(lists.extend, np.array_split(active, 1 + len(active) // _CHUNK))
        new_k, new_gain = map(np.concatenate, zip(*parts, strict=True))
        # A reading's gain assumes those before it in its list, so it must rank below them.
        last[active] = np.minimum(new_gain, last[active] * (1 - 1e-9))
        pattern, k, gain = (
            np.append(pattern, active),
            np.append(k, new_k),
            np.append(gain, last[active]),
        )
        if len(gain) >= wanted:
            kept = np.argpartition(-gain, wanted - 1)[:wanted]
            pattern, k, gain = pattern[kept], k[kept], gain[kept]
            active = active[last[active] > gain.min()]
    return pattern.repeat(batch)[:count], k.repeat(batch)[:count]
