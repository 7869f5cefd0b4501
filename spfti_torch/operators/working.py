"""A level's operator on a working set of its coefficients."""

import torch
from torch import Tensor

from .entries import Entries
from .folded import LevelSensing

# If the set lies in at most this share of the spectral wavelets, the others are left out.
_FEW_ROWS = 0.6


class Working:
    """A `LevelSensing` restricted to the coefficients at flat `places`, or to all if that is None.

    The spatial transform is dense. The spectral one is sparse: over the working set if that is
    smaller than the measured slots and spans many spectral wavelets, and else over those slots.
    """

    def __init__(self, level: LevelSensing, places: Tensor | None = None) -> None:
        self.level, self.spatial = level, level.spatial
        self.shape = patterns, bands = len(level.patterns), len(level.spectral.exact)
        self.support = None if places is None else Entries(places, self.shape)
        self._narrow: tuple[Tensor, Entries] | None = None
        self._kept: dict[torch.dtype, Tensor] = {}
        if self.support is not None:
            used = torch.bincount(self.support.columns, minlength=bands) > 0
            rows = used.nonzero()[:, 0]
            if len(rows) <= _FEW_ROWS * bands or len(self) > len(level.index):
                places = self.support.places // bands * len(rows) - 1
                places += used.cumsum(0).take(self.support.columns)
                self._narrow = rows, Entries(places, (patterns, len(rows)))

    def __len__(self) -> int:
        return len(self.support.places) if self.support else self.shape[0] * self.shape[1]

    def table(self, x: Tensor) -> Tensor:
        """Scatter `x` into the table of all the level's coefficients."""
        return self.support.table(x) if self.support else x.view(self.shape)

    def of(self, table: Tensor) -> Tensor:
        return self.support.of(table) if self.support else table.reshape(-1)

    def forward(self, x: Tensor) -> Tensor:
        if self.support is None:
            return self.level.forward(x.view(self.shape))
        slots, _, transposed = self.level._constants(x)
        if self._narrow is None:
            return slots.of(self.spatial.forward(self.support.times(x, transposed)))
        rows, narrow = self._narrow
        return slots.of_product(self.spatial.forward(narrow.table(x)), self._columns(x, rows))

    def adjoint(self, y: Tensor) -> Tensor:
        if self.support is None:
            return self.level.adjoint(y).view(-1)
        slots, _, transposed = self.level._constants(y)
        if self._narrow is None:
            return self.support.of_product(self.spatial.adjoint(slots.table(y)), transposed)
        rows, narrow = self._narrow
        return narrow.of(self.spatial.adjoint(slots.times(y, self._columns(y, rows))))

    def _columns(self, like: Tensor, rows: Tensor) -> Tensor:
        if like.dtype not in self._kept:
            self._kept[like.dtype] = self.level._constants(like).spectral.index_select(1, rows)
        return self._kept[like.dtype]

    def coverage(self, like: Tensor) -> Tensor:
        """Estimate the share of each coefficient's energy that falls on measured slots."""
        slots, matrix, _ = self.level._constants(like)
        counts = torch.bincount(slots.columns, minlength=len(matrix))
        by_row = counts.to(like.dtype) @ matrix.square() / self.shape[0]
        return by_row.take(self.support.columns) if self.support else by_row.repeat(self.shape[0])
