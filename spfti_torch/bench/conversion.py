"""Raw readings to the values of the model, each with its own noise level."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..acquisition import Acquisition
from ..arrays import Array, Indices
from ..errors import InputError
from ..geometry import opd_count
from ..result import Reconstruction
from .raw import Raw, Setup
from .scan import centred, scan_warnings

_LEAST_SPARE, _LEAST_SPARE_APART = 8, 50


class Imported(NamedTuple):
    """`notes` say what was done, and `warnings` what is doubtful."""

    acquisition: Acquisition
    notes: list[str]
    warnings: list[str]

    def annotate(self, result: Reconstruction) -> Reconstruction:
        """The doubts about the readings are doubts about their cube."""
        return replace(result, warnings=(*self.warnings, *result.warnings))


class _Groups:
    """Readings grouped by their slot."""

    def __init__(self, raw: Raw, side: int) -> None:
        self.pixels = side**2
        self.key = raw.opd * self.pixels + raw.row * side + raw.col
        self.slots, self.which, self.counts = np.unique(
            self.key, return_inverse=True, return_counts=True
        )

    def means(self, values: Array) -> Array:
        if np.iscomplexobj(values):
            return self.means(values.real) + 1j * self.means(values.imag)
        return np.bincount(self.which, values) / self.counts

    def find(self, keys: Indices, side: int, need: str) -> Indices:
        places = np.searchsorted(self.slots, keys).clip(max=len(self.slots) - 1)
        if len(missing := np.unique(keys[self.slots[places] != keys])):
            opd, pattern = divmod(int(missing[0]), self.pixels)
            raise InputError(
                f"a reference is missing: {need}, but there is none at opd {opd}, "
                f"row {pattern // side}, col {pattern % side} ({len(missing):,} missing in all)"
            )
        return places


def _raw_variance(raw: Raw, groups: _Groups, value: Array) -> Array | None:
    """From the scatter among repeats, before any shared reference enters.

    Photon noise differs for the all-on pattern and at zero path difference, so each of those gets
    its own level where its repeats show one.
    """
    scatter = np.abs(value - groups.means(value)[groups.which]) ** 2
    kind = 2 * ((raw.row == 0) & (raw.col == 0)) + (raw.opd == 0)
    energy = np.bincount(kind, scatter, 4)
    spare = np.bincount(kind, 1 - 1 / groups.counts[groups.which], 4)
    if spare.sum() < _LEAST_SPARE:
        return None
    pooled, own = energy.sum() / spare.sum(), energy / np.maximum(spare, 1)
    apart = np.abs(own - pooled) > 3 * pooled * np.sqrt(2 / np.maximum(spare, 1))
    return np.asarray(np.where(apart & (spare >= _LEAST_SPARE_APART), own, pooled)[kind])


def convert(raw: Raw, setup: Setup) -> Imported:
    shape, interferogram = setup.shape, setup.interferogram or "real"
    side = shape[1]
    raw, notes = centred(raw, setup.zpd, opd_count(shape[0], interferogram))
    masks = raw.readings.shape[1]
    # A dark level cancels between the two masks of a split pattern.
    value = raw.readings @ [1, -1] if masks == 2 else raw.readings[:, 0] - (setup.dark or 0)
    sigma = raw.sigma if setup.sigma is None else np.full(len(value), setup.sigma)
    variance = None if sigma is None else masks * sigma**2
    binary, single_port = setup.patterns == "binary", setup.detector == "single-port"
    if binary or single_port or masks == 2:
        groups = _Groups(raw, side)
        if variance is None and (variance := _raw_variance(raw, groups, value)) is not None:
            level = np.sqrt(np.mean(variance) / masks)
            notes.append(f"the repeats show noise of {level:.4g} in each raw reading")
        pattern = groups.key % groups.pixels
        own, shared = np.zeros(len(value)) if variance is None else variance, np.zeros(len(value))
        if single_port:
            need = "detector single-port needs each pattern at zero path difference"
            at = groups.find(pattern, side, need)
            value, own, shared = _referred(groups, at, value, own, shared)
        if binary:
            need = "patterns binary needs the all-on pattern at each OPD"
            at = groups.find(groups.key - pattern, side, need)
            value, own, shared = _referred(groups, at, value, own, shared)
        scale = side if binary or masks == 2 else 1
        value, variance = value / scale, None if variance is None else (own + shared) / scale**2
    level = None if variance is None else np.sqrt(variance)
    acquisition = Acquisition(
        shape=shape,
        opd=raw.opd,
        row=raw.row,
        col=raw.col,
        value=value,
        interferogram=interferogram,
        probability=raw.probability,
        sigma=level if level is None or np.ptp(level) else level[0],
        opd_step_nm=setup.opd_step_nm,
    )
    return Imported(acquisition, notes, scan_warnings(acquisition))


def _referred(
    groups: _Groups, at: Indices, value: Array, own: Array, shared: Array
) -> tuple[Array, Array, Array]:
    """`2 · value − the mean of the reference slot at`, with its own and its shared variance.

    A reference needs no other, so it keeps its value and its repeats stay independent.
    """
    uses = at != groups.which
    inherited = (groups.means(own) / groups.counts + groups.means(shared))[at]
    return (
        np.where(uses, 2 * value - groups.means(value)[at], value),
        np.where(uses, 4 * own, own),
        np.where(uses, 4 * shared + inherited, shared),
    )
