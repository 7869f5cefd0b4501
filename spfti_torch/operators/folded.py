"""The instrument in its folded form, in which the solvers and networks work.

The folded grid has the cube's shape: the cosine transform over the bands of its Hadamard transform.
Every reading is one entry of that grid times a gain, whatever its sign of `k` (see `core.folding`).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ..core.arrays import Indices
from ..core.bases import folded_wavelets, hadamard_matrix
from ..core.folding import Folded, fold, opd_taps
from ..core.subbands import level_patterns
from ..instrument.acquisition import Acquisition
from .base import LinearOperator, Matrix, check_axes
from .entries import Entries
from .transforms import HadamardHaar, Kronecker

# Haar levels up to this side share one operator, as call overhead would outweigh their work.
_CORNER = 8
# Subbands this large are operators of their own, whose tensors stay in the cache.
_APART = 64
# A subband's Hadamard transform is done in passes of at most 2⁵ points, which suits the cache.
_BITS_PER_PASS = 5


class Unfolding(LinearOperator):
    """A folded grid `(..., bands, side, side)` to the readings `(..., M)`.

    >>> scan = Acquisition(shape=(2, 1, 1), opd=[0, 0], row=[0, 0], col=[0, 0], value=[1.0, 3.0])
    >>> mean, weight = Unfolding(scan).fold(torch.tensor(scan.value))
    >>> mean.flatten().tolist(), weight.flatten().tolist()
    ([2.0, 0.0], [2.0, 0.0])
    """

    index: Tensor

    def __init__(self, acquisition: Acquisition) -> None:
        super().__init__()
        self.input_shape, self.output_shape = acquisition.shape, (len(acquisition),)
        taps = opd_taps(acquisition.opd, acquisition.shape[0], acquisition.interferogram)
        places = [(tap.row, acquisition.row, acquisition.col) for tap in taps]
        index = np.stack([np.ravel_multi_index(place, acquisition.shape) for place in places])
        self.register_buffer("index", torch.tensor(index), persistent=False)
        self.gain, self._shape = Matrix(np.stack([tap.gain for tap in taps])), acquisition.shape

    def forward(self, x: Tensor) -> Tensor:
        check_axes(x, *self.input_shape, real=True)
        parts = (x.flatten(-3)[..., self.index] * self.gain.like(x)).unbind(-2)
        return torch.complex(*parts) if len(parts) == 2 else parts[0]

    def _gathered(self, parts: Tensor) -> Tensor:
        grid = parts.new_zeros(*parts.shape[:-2], int(np.prod(self._shape)))
        grid = grid.index_add(-1, self.index.flatten(), parts.flatten(-2))
        return torch.unflatten(grid, -1, self._shape)

    def adjoint(self, y: Tensor) -> Tensor:
        check_axes(y, *self.output_shape)
        parts = [y.real, y.imag if y.is_complex() else 0 * y][: len(self.index)]
        return self._gathered(torch.stack(parts, -2) * self.gain.like(y.real))

    def fold(self, readings: Tensor, weight: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The least-squares grid of these weighted readings, and each entry's total weight."""
        weight = torch.ones_like(readings.real) if weight is None else weight
        total = self._gathered(weight[..., None, :] * self.gain.like(weight) ** 2)
        return self.adjoint(weight * readings) / torch.where(total > 0, total, 1), total


class _Constants(NamedTuple):
    slots: Entries
    spectral: Tensor
    transposed: Tensor


class LevelSensing(LinearOperator):
    """`A Ψ` on one spatial level: coefficients `(..., patterns, bands)` to its measured slots.

    With Haar, the Hadamard patterns of a level see only that level's wavelets, so the levels are
    independent. A level's wavelets come in an order of its own, which `spatial` takes to
    `patterns`. Where few slots are measured, the products touch those alone.

    Attributes:
        patterns: Flat indices `row * side + col`.
        index: Each output's flat place in the folded grid.

    >>> from spfti_torch import simulate, synthetic_cube
    >>> [level.input_shape for level in LevelSensing.of(simulate(synthetic_cube(4, 16)))]
    [(64, 4), (192, 4)]
    """

    patterns: Tensor
    index: Tensor
    _places: Tensor

    def __init__(
        self,
        spatial: LinearOperator,
        spectral: Matrix,
        patterns: Indices,
        index: Indices,
        pixels: int,
    ) -> None:
        """Build one level; `of` builds all. `index` is sorted by its pattern's place."""
        super().__init__()
        self.spatial, self.spectral, bands = spatial, spectral, len(spectral.exact)
        place = np.zeros(pixels, np.int64)
        place[patterns] = np.arange(len(patterns))
        places = place[index % pixels] * bands + index // pixels
        for name, values in {"patterns": patterns, "index": index, "_places": places}.items():
            self.register_buffer(name, torch.tensor(values), persistent=False)
        self.input_shape, self.output_shape = (len(patterns), bands), (len(index),)
        self._kept: dict[Any, _Constants] = {}

    @classmethod
    def of(cls, scan: Acquisition | Folded, wavelet: str = "haar") -> list[Self]:
        """The operators of all levels. Any wavelet but Haar couples them into one."""
        folded = scan if isinstance(scan, Folded) else fold(scan)
        (bands, side, _), groups = folded.shape, _levels(folded.shape[1], wavelet)
        spectral = Matrix(folded_wavelets(bands, folded.interferogram, wavelet))
        order, owner, _ = folded.sorted_by(np.concatenate([patterns for _, patterns in groups]))
        ends = np.searchsorted(owner, np.cumsum([len(patterns) for _, patterns in groups]))
        pieces = zip(groups, np.split(folded.slot[order], ends[:-1]), strict=True)
        return [cls(spatial, spectral, patterns, at, side**2) for (spatial, patterns), at in pieces]

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cache, whose sparse tensors cannot be copied."""
        return {**super().__getstate__(), "_kept": {}}  # type: ignore[no-untyped-call]

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        self._kept = {}  # The cache would stay on the old device.
        super()._apply(fn, *args, **kwargs)  # type: ignore[no-untyped-call]
        return self

    def _constants(self, like: Tensor) -> _Constants:
        if (key := (like.dtype, like.device, torch.is_inference_mode_enabled())) not in self._kept:
            matrix = self.spectral.like(like)
            slots = Entries(self._places, (len(self.patterns), len(matrix)))
            self._kept[key] = _Constants(slots, matrix, matrix.T.contiguous())
        return self._kept[key]

    def forward(self, x: Tensor) -> Tensor:
        check_axes(x, *self.input_shape, real=True)
        slots, matrix, _ = self._constants(x)
        return slots.of_product(self.spatial.forward(x), matrix)

    def adjoint(self, y: Tensor) -> Tensor:
        check_axes(y, *self.output_shape, real=True)
        slots, matrix, _ = self._constants(y)
        return self.spatial.adjoint(slots.times(y, matrix))


class _Flattened(LinearOperator):
    """An operator on `(..., *sizes, n)`, applied to each such piece of `(..., patterns, n)`."""

    def __init__(self, inner: LinearOperator) -> None:
        super().__init__()
        self.inner, self._sizes = inner, (-1, *filter(None, inner.input_shape))

    def forward(self, x: Tensor) -> Tensor:
        return self.inner.forward(torch.unflatten(x, -2, self._sizes)).reshape(x.shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(torch.unflatten(y, -2, self._sizes)).reshape(y.shape)


def _levels(side: int, wavelet: str) -> list[tuple[LinearOperator, Indices]]:
    """Each level's map from wavelets to patterns, and its patterns."""
    flat, corner = np.arange(side**2).reshape(side, side), min(side, _CORNER)
    if wavelet not in ("haar", "db1"):
        return [(_Flattened(HadamardHaar(side, wavelet, 1)), flat.ravel())]
    identity = torch.eye(corner**2, dtype=torch.float64)
    matrix = _Flattened(HadamardHaar(corner, trailing=1)).forward(identity).numpy()
    levels: list[tuple[LinearOperator, Indices]]
    levels = [(Kronecker([matrix], 1), flat[:corner, :corner].ravel())]
    for level in level_patterns(side)[corner.bit_length() :]:
        # `H_m ⊗ H_m` is a product of small Hadamard matrices, but for the order of the wavelets.
        bits = 2 * (level.shape[1].bit_length() - 1)
        passes = -(-bits // _BITS_PER_PASS)
        factors = [hadamard_matrix(2 ** ((bits + n) // passes)) for n in range(passes)]
        spatial = _Flattened(Kronecker(factors, 1))
        levels += [
            (spatial, part.ravel()) for part in (level if level.shape[1] >= _APART else [level])
        ]
    return levels
