"""Judging adapted weights against the old ones, on scans that they were not trained on.

Each network runs in the whole of its method, and predicts readings that the method has not seen.
The spectra are fitted anew each time, without those readings.
"""

from typing import NamedTuple

import numpy as np

from spfti_torch.core.arrays import Array
from spfti_torch.core.bases import to_grid
from spfti_torch.display.progress import Count
from spfti_torch.graphs.base import Graph
from spfti_torch.graphs.weights import torch_function
from spfti_torch.methods.ista import solve_folded
from spfti_torch.methods.lowrank.estimate import estimate
from spfti_torch.methods.runtime import Runtime

from .own_scans import FOLDS, Quiz, Scan

# The new weights must gain this many standard errors.
_SURE = 2.0
# Held-out readings cannot vouch for a gain of more than 20 dB.
_LEAST_LEFT = 0.01


class Verdict(NamedTuple):
    """The share of the squared error that the new weights remove, and its standard error."""

    removed: float
    standard_error: float
    scans: int

    @property
    def is_better(self) -> bool:
        return self.removed > _SURE * self.standard_error

    @property
    def gain_db(self) -> float:
        return float(-10 * np.log10(max(1 - self.removed, _LEAST_LEFT)))

    def __str__(self) -> str:
        spread = 10 * np.log10(1 + self.standard_error * 10 ** (self.gain_db / 10))
        return (
            f"on {self.scans} scan{'s' * (self.scans > 1)} that they were not trained on, the new "
            f"weights {'gain' if self.removed >= 0 else 'lose'} {abs(self.gain_db):.2f} ± "
            f"{spread:.2f} dB in predicting held-out readings"
        )


def judge(method: str, before: Graph, after: Graph, scans: list[Scan]) -> Verdict:
    """Cross-validate both networks. Scans count alike, and each slot is an independent trial."""
    runtimes = [Runtime(torch_function(graph), graph.version, {}) for graph in (before, after)]
    removed, variance, count = 0.0, 0.0, Count("scans judged", 10)
    count(0, len(scans))
    for number, scan in enumerate(scans, 1):
        sums = np.zeros((3, len(scan.slots)))
        for fold in range(FOLDS):
            quiz = scan.quiz(np.random.default_rng(number), fold)
            squares = (
                (quiz.held.mean - _predicted(method, runtime, scan, quiz)) ** 2
                for runtime in runtimes
            )
            sums[:, quiz.places] = quiz.worth * np.array([*squares, 1 / quiz.held.weight])
        old, new, noise = sums
        # The error cannot be known to be less than this estimate's own standard error.
        by_slot = (old - new) / max(np.sum(old - noise), np.sqrt(2) * np.linalg.norm(noise))
        removed += float(by_slot.sum())
        variance += float(len(by_slot) * by_slot.var())
        count(number, len(scans))
    return Verdict(removed / len(scans), variance**0.5 / len(scans), len(scans))


def _predicted(method: str, runtime: Runtime, scan: Scan, quiz: Quiz) -> Array:
    """The method's values at the held-out slots. They are 0 if it breaks down."""
    kind, held = scan.interferogram, quiz.held
    if method == "ista":
        return to_grid(solve_folded(runtime, quiz.shown.folded(kind)), kind).take(held.on_grid)
    found = estimate(quiz.shown, kind, runtime, None)
    return 0 * held.mean if found is None else held.sample(found.last.mean, found.last.folded)
