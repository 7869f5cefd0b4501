"""The interferometer, the choice of slots, and the whole instrument."""

import numpy as np
import torch
from torch import Tensor

from ..acquisition import Acquisition
from ..bases import haar_matrix, spectral_matrix
from ..errors import check_choice
from ..folding import opd_taps
from ..geometry import INTERFEROGRAMS, MAX_BANDS, check_size, opd_count
from .base import LinearOperator, Matrix, along_bands, check_axes
from .hadamard import Hadamard, HadamardHaar


class Interferometer(LinearOperator):
    """A real `(..., bands, rows, cols)` to its full scan `(..., n_opd, rows, cols)`.

    Index `k + n_opd / 2` holds `Σ_b x[b] cos(π k (b + ½) / B) / √B` for `real`, and
    `Σ_b x[b] exp(−2πi k b / B) / √B` for `complex`. The adjoint returns a real cube.
    """

    def __init__(self, bands: int, interferogram: str = "real") -> None:
        super().__init__()
        check_size("bands", bands, 2, MAX_BANDS)
        check_choice("interferogram", interferogram, INTERFEROGRAMS)
        self.bands, self.n_opd = bands, opd_count(bands, interferogram)
        self.is_complex = interferogram == "complex"
        taps = opd_taps(np.arange(self.n_opd) - self.n_opd // 2, bands, interferogram)
        folded = spectral_matrix(bands, interferogram)
        self.matrix = Matrix(np.vstack([tap.gain[:, None] * folded[tap.row] for tap in taps]))

    def forward(self, x: Tensor) -> Tensor:
        check_axes(x, self.bands, None, None, real=True)
        scan = along_bands(self.matrix.like(x), x)
        return torch.complex(*scan.chunk(2, -3)) if self.is_complex else scan

    def adjoint(self, y: Tensor) -> Tensor:
        check_axes(y, self.n_opd, None, None)
        if self.is_complex:
            y = torch.cat([y.real, y.imag if y.is_complex() else torch.zeros_like(y)], -3)
        return along_bands(self.matrix.like(y.real).T, y.real)


class Restriction(LinearOperator):
    """A full scan `(..., n_opd, side, side)` to the `(..., M)` slots of an acquisition.

    The adjoint adds up the readings of a repeated slot.
    """

    index: Tensor

    def __init__(self, acquisition: Acquisition) -> None:
        super().__init__()
        n_opd, side = acquisition.n_opd, acquisition.shape[1]
        self.shape = (n_opd, side, side)
        step = (acquisition.opd + n_opd // 2) % n_opd
        index = np.ravel_multi_index((step, acquisition.row, acquisition.col), self.shape)
        self.register_buffer("index", torch.tensor(index))

    def forward(self, x: Tensor) -> Tensor:
        check_axes(x, *self.shape)
        return x.flatten(-3).index_select(-1, self.index)

    def adjoint(self, y: Tensor) -> Tensor:
        check_axes(y, len(self.index))
        scan = y.new_zeros(*y.shape[:-1], int(np.prod(self.shape)))
        return scan.index_add(-1, self.index, y).reshape(*y.shape[:-1], *self.shape)


class _Instrument(LinearOperator):
    """A self-adjoint spatial map, then the interferometer, then the restriction."""

    def __init__(self, acquisition: Acquisition, spatial: LinearOperator) -> None:
        super().__init__()
        self.spatial = spatial
        self.interferometer = Interferometer(acquisition.shape[0], acquisition.interferogram)
        self.restriction = Restriction(acquisition)

    def forward(self, x: Tensor) -> Tensor:
        return self.restriction.forward(self.interferometer.forward(self.spatial.forward(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.spatial.adjoint(self.interferometer.adjoint(self.restriction.adjoint(y)))


class Sensing(_Instrument):
    """`A`: a cube `(..., bands, side, side)` to the noiseless readings `(..., M)`."""

    def __init__(self, acquisition: Acquisition) -> None:
        super().__init__(acquisition, Hadamard(acquisition.shape[1]))


class FusedSensing(_Instrument):
    """`A Ψ`: Haar coefficients `(..., bands, side, side)` to the readings, with no cube between.

    `Ψᵀ` is `SpectralHaar` and `SpatialHaar` together.
    """

    def __init__(self, acquisition: Acquisition) -> None:
        super().__init__(acquisition, HadamardHaar(acquisition.shape[1]))
        scan = self.interferometer.matrix
        self.interferometer.matrix = Matrix(scan.exact @ haar_matrix(acquisition.shape[0]).T)
