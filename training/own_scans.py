"""A user's acquisitions, and quizzes on them: predict some of the readings from the others.

The held-out readings' noise is independent of the prediction. So their squared error is the true
one plus a constant, and no true cube is needed (B. Yaman et al., Magn. Reson. Med. 84, 2020).
"""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spfti_torch.calibration.driver import calibrate
from spfti_torch.core.arrays import Array
from spfti_torch.core.errors import InputError, LimitError
from spfti_torch.core.noise import find_noise
from spfti_torch.core.subbands import level_of
from spfti_torch.display.progress import Count
from spfti_torch.formats.own.acquisitions import load_acquisition
from spfti_torch.instrument.acquisition import Acquisition
from spfti_torch.methods.lowrank.held_out import expected_at
from spfti_torch.methods.lowrank.solution import slots_of
from spfti_torch.methods.table import prepare
from spfti_torch.subspace.fit import Subspace, fit_subspace
from spfti_torch.subspace.images import Images
from spfti_torch.subspace.slots import Slots
from spfti_torch.subspace.spectra import atoms

from .material import listed

MAX_SLOTS = 2**26
# A scan of a larger cube than this is used at a coarser resolution.
_MOST_VOXELS = {"ista": 2**18, "lowrank": 2**24}
# Of a scan's reconstruction a square of this side is kept. A noiseless scan counts as of this SNR.
_MOST_SIDE, _MOST_SNR = 64, 40.0
# One scan in this many judges the result, and is not trained on.
_JUDGING = 4
# A quiz holds out one of this many parts of a scan, but none of its coarsest patterns.
FOLDS, _COARSE_PATTERNS, _LEAST_HELD = 8, 16, 4
# A thinned quiz keeps at least this many slots for each of the finest patterns. Each coarser level
# keeps this many times as large a share, as a smaller plan would.
_THINNEST, _COARSER = 0.2, 3.0


class Quiz(NamedTuple):
    """A network is `shown` some slots, whose Gaussian fit is `images`, and predicts `held` ones.

    Attributes:
        places: Those of `held` among the scan's slots.
        worth: Each held slot's squared error counts this much, so that their sum estimates the
            cube's squared error as a share of its energy, plus the noise.
    """

    shown: Slots
    images: Images
    held: Slots
    places: Array
    worth: Array


@dataclass(frozen=True, eq=False)
class Scan:
    """A calibrated scan, with the spectra and variances that all its slots show.

    Attributes:
        cube: The middle of its reconstruction by the shipped `lowrank`.
    """

    slots: Slots
    interferogram: str
    subspace: Subspace
    cube: Array
    ratio: float
    snr: float

    @property
    def least_share(self) -> float:
        """The share of the finest patterns' slots that the thinnest quiz keeps."""
        found = self.slots.measured[-1].sum() / self.slots.counts[-1]
        return float(min(_THINNEST / max(found, 1e-9), 1))

    def quiz(self, rng: np.random.Generator, fold: int = 0, share: float = 1.0) -> Quiz:
        """Hold out one fold, and all but a `share` of the finest patterns' other slots."""
        slots, level = self.slots, level_of(self.slots.pattern)
        held = rng.permutation(len(slots)) % FOLDS == fold
        held |= rng.random(len(slots)) > share * _COARSER ** (len(slots.levels) - 1.0 - level)
        held &= slots.pattern >= _COARSE_PATTERNS
        images = self.subspace.images(shown := slots.select(~held))
        asked, level, folded = slots.select(held), level[held], self.subspace.spectra.folded
        expected = expected_at(asked, self.subspace, images.mean, images.covariance)
        # A level's slots count alike, as they do in the cube, unless they are very noisy. Weighing
        # each by its own expected error would let the well-known ones decide, which matter least.
        typical = np.bincount(level, expected) / np.bincount(level).clip(1)
        worth = 1 / (typical[level] + 1 / asked.weight)
        # Each level's slots stand for the error that the Gaussian fit expects in that level.
        errors = np.einsum("rsp,rs->p", images.covariance, folded @ folded.T)
        totals = np.array([errors[at].sum() for at in slots.levels])
        totals += slots.counts * self.subspace.leftover.sum(axis=1)
        worth *= totals[level] / np.bincount(level, worth * expected)[level]
        energy = np.sum((images.mean @ images.mean.T) * (folded @ folded.T)) + totals.sum()
        return Quiz(shown, images, asked, np.flatnonzero(held), worth / energy)


class OwnScans(NamedTuple):
    training: list[Scan]
    judging: list[Scan]

    def digest(self) -> str:
        digest = hashlib.sha256()
        for scan in (*self.training, *self.judging):
            digest.update(scan.slots.index.tobytes() + scan.slots.mean.astype(np.float16).tobytes())
        return digest.hexdigest()


def load_scans(folder: Path, method: str) -> OwnScans:
    """The acquisitions in `folder`, for adapting the network of `method`."""
    if method not in _MOST_VOXELS:
        raise InputError("--scans adapts ista and lowrank only, and not a module of your own")
    paths = [path for path in listed(folder, "--scans") if path.suffix.lower() == ".npz"]
    if len(paths) < 2:
        raise InputError(
            f"--scans {folder} must hold at least two acquisitions (.npz): one to train on, and "
            f"one to judge the result. It holds {len(paths)}"
        )
    scans, seen, count = list[Scan](), dict[bytes, Path](), Count("scans fitted", 10)
    try:
        for path in paths:
            count(len(scans), len(paths))
            acquisition = load_acquisition(path)
            twin = seen.setdefault(hashlib.sha256(acquisition.value.tobytes()).digest(), path)
            if twin != path:
                raise InputError(f"{path} holds the same readings as {twin}; remove one of them")
            if len(acquisition) + sum(len(scan.slots) for scan in scans) > MAX_SLOTS:
                raise LimitError(f"--scans is past the limit of {MAX_SLOTS:,} readings in all")
            try:
                scans.append(_fitted(acquisition, _MOST_VOXELS[method]))
            except (InputError, np.linalg.LinAlgError) as error:
                raise InputError(f"cannot train on {path}: {error}") from None
    finally:
        count.close()
    judging = scans[_JUDGING - 1 :: _JUDGING] or scans[-1:]
    return OwnScans([scan for scan in scans if scan not in judging], judging)


def _fitted(scan: Acquisition, most_voxels: int) -> Scan:
    acquisition = calibrate(scan).acquisition
    slots, _, scale = slots_of(acquisition, find_noise(acquisition))
    while slots.bands * slots.side**2 > most_voxels:
        slots = slots.coarse(slots.side // 2)
    if scale == 0:
        raise InputError("its readings are all zero")
    if np.sum(slots.pattern >= _COARSE_PATTERNS) < FOLDS * _LEAST_HELD:
        raise InputError("it has too few readings of fine patterns to hold some out")
    kind = acquisition.interferogram
    result = prepare("lowrank", calibrate="off")(acquisition)
    margin = max(scan.shape[1] - _MOST_SIDE, 0) // 2
    middle = slice(margin, scan.shape[1] - margin)
    cube, snr = result.cube[:, middle, middle].copy(), result.diagnostics["estimated_snr"]
    subspace = fit_subspace(slots, atoms(slots.bands, kind))
    return Scan(slots, kind, subspace, cube, scan.ratio, min(snr or _MOST_SNR, _MOST_SNR))
