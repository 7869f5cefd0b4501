"""The cube of `lowrank` from folded data, with all that is known of its error."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Array
from ...core.bases import from_grid, spectral_matrix
from ...core.noise import Noise, fold_by_precision
from ...core.threads import one_blas_thread
from ...dyes.request import Request
from ...instrument.acquisition import Acquisition
from ...subspace.slots import Slots
from ..options import Options
from ..runtime import Runtime
from .error_map import ErrorModel
from .estimate import Estimate, estimate
from .fallback import FoldedSummary, Mixture, is_featureless, mix
from .known_dyes import Known
from .updating import State, update
from .variation import Variation


@dataclass(frozen=True, eq=False)
class Solution:
    """A cube in the folded data's units, and its fit. With no `estimate` its error is unknown."""

    cube: Array
    slots: Slots
    estimate: Estimate | None
    mixture: Mixture
    errors: ErrorModel | None
    known: Known | None
    updated: bool

    @cached_property
    def energy(self) -> float:
        return float(np.einsum("bij,bij->b", self.cube, self.cube).sum()) or 1e-30

    @cached_property
    def relative_error(self) -> float | None:
        """The squared error as a share of the true energy, taken as the cube's plus the error's."""
        if (found := self.estimate) is None:
            return None
        error = found.error * self.mixture.remaining + found.coarse_error + found.tail_error
        return max(error / (error + self.energy), 1e-30)


def slots_of(acquisition: Acquisition, noise: Noise) -> tuple[Slots, FoldedSummary, float]:
    """Return the slots, their summary, and the scale from their units to those of the readings."""
    folded, scale = fold_by_precision(acquisition, noise)
    whole = FoldedSummary(folded.interferogram, len(folded.slot), folded.floor, folded.spare)
    return Slots.of(folded), whole, scale


def solve(
    slots: Slots,
    whole: FoldedSummary,
    network: Runtime | Variation,
    request: Request | None,
    options: Options,
    state: State | None = None,
) -> Solution:
    """Fit the low-rank model, and blend it with ISTA and BPDN unless it is clearly better.

    It resumes from `state` where that is safe.
    """
    interferogram, known = whole.interferogram, None
    if request is not None and request.known:
        spectra = np.array([*request.known.values()])
        known = Known(spectra @ spectral_matrix(slots.bands, interferogram).T, request.is_exact)
    with one_blas_thread():
        found = None
        if state is not None and isinstance(network, Runtime):
            found = update(state, slots, interferogram, network, known)
        if updated := found is not None:
            mixture = Mixture(found.cube(slots, interferogram))
        else:
            blind_to_checks = not (known and known.complete) and is_featureless(slots)
            found = None if blind_to_checks else estimate(slots, interferogram, network, known)
            if isinstance(network, Runtime):
                mixture = mix(found, slots, whole, options)
            elif found is not None:
                mixture = Mixture(found.cube(slots, interferogram))
            else:
                folded = slots.folded(interferogram)
                mixture = Mixture(from_grid(folded.grid(folded.mean), interferogram))
    cube = mixture.cube
    errors = None if found is None else ErrorModel(found, cube, interferogram, mixture.remaining)
    return Solution(cube, slots, found, mixture, errors, known, updated)
