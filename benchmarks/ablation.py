"""`lowrank` with one part of its design taken out at a time."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np

from spfti_torch.methods.lowrank import estimate, refining
from spfti_torch.methods.table import prepare
from spfti_torch.subspace import fit
from spfti_torch.subspace.spectra import atoms, fit_spectra

from .data import MICROGRAPHS, mean_rsnr
from .measuring import show

RATIOS = (0.01, 0.02, 0.1)


def _flat_envelope(bands: int) -> Any:
    return np.full(bands, 1 / bands)


def _flat_atoms(bands: int, interferogram: str) -> Any:
    return atoms(bands, interferogram)._replace(envelope=_flat_envelope(bands))


def _with_flat_prior(*arguments: Any) -> Any:
    spectra = fit_spectra(*arguments)
    return replace(spectra, envelope=_flat_envelope(len(spectra.envelope)))


_ESTIMATE, _FIT = estimate.__name__, fit.__name__
PARTS: dict[str, dict[str, Any]] = {
    "nothing": {},
    "the learned spatial prior": {f"{refining.__name__}.LEAST_SIDE": 2**20},
    "the prior on the spectra": {
        f"{_FIT}.fit_spectra": _with_flat_prior,
        f"{_ESTIMATE}.atoms": _flat_atoms,
    },
    "rank by evidence (at most 3)": {f"{_FIT}.MAX_RANK": 3},
    "refining the spectra between passes": {
        f"{_ESTIMATE}.refit_spectra": lambda subspace, *_: subspace
    },
    "the remainder outside the subspace": {
        f"{_ESTIMATE}.remainder": lambda slots, *_: np.zeros(len(slots))
    },
    "the fallback": {"spfti_torch.methods.lowrank.fallback._CLEAR_LEAD": {"ista": 0, "bpdn": 0}},
}


@contextmanager
def without(part: str) -> Iterator[None]:
    with ExitStack() as patches:
        for target, value in PARTS[part].items():
            patches.enter_context(patch(target, value))
        yield


def main() -> None:
    solver, rows = prepare("lowrank"), []
    groups = {"ht29, fly, jump": MICROGRAPHS, "five_dyes": ("five_dyes",)}
    for part in PARTS:
        with without(part):
            cells = [
                " / ".join(
                    f"{np.mean([mean_rsnr(solver, n, r, 1) for n in names]):.2f}" for r in RATIOS
                )
                for names in groups.values()
            ]
            rows.append([part, *cells, f"{mean_rsnr(solver, 'drifting_line', 0.1, 1):.2f}"])
    show(
        "RSNR in dB at 1% / 2% / 10%, one draw", ["Taken out", *groups, "drifting_line, 10%"], rows
    )
