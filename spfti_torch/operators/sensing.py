"""The interferometer, the choice of slots, and the whole instrument."""

import numpy as np
import torch
from torch import Tensor

from ..core.bases import fused_spectral_matrix, spectral_matrix
from ..core.errors import check_choice
from ..core.folding import opd_taps
from ..core.geometry import INTERFEROGRAMS, MAX_BANDS, check_size, opd_count
from ..instrument.acquisition import Acquisition
from .base import LinearOperator, check_axes
from .folded import Unfolding
from .transforms import Hadamard, HadamardHaar, Kronecker


class Interferometer(LinearOperator):
    """A real `(..., bands, rows, cols)` to its full scan `(..., n_opd, rows, cols)`.

    Index `k + n_opd / 2` holds `Σ_b x[b] cos(π k (b + ½) / B) / √B` for `real`, and
    `Σ_b x[b] exp(−2πi k b / B) / √B` for `complex`. The adjoint returns a real cube.

    >>> Interferometer(4)(torch.ones(4, 1, 1)).flatten()[4]
    tensor(2.)
    """

    def __init__(self, bands: int, interferogram: str = "real", from_haar: bool = False) -> None:
        """With `from_haar` the input is the cube's `SpectralHaar` coefficients."""
        super().__init__()
        check_size("bands", bands, 2, MAX_BANDS)
        check_choice("interferogram", interferogram, INTERFEROGRAMS)
        self.bands, self.n_opd = bands, opd_count(bands, interferogram)
        self.is_complex = interferogram == "complex"
        taps = opd_taps(np.arange(self.n_opd) - self.n_opd // 2, bands, interferogram)
        folded = (fused_spectral_matrix if from_haar else spectral_matrix)(bands, interferogram)
        self.fringes = Kronecker([np.vstack([t.gain[:, None] * folded[t.row] for t in taps])], 2)
        self.input_shape, self.output_shape = (bands, None, None), (self.n_opd, None, None)

    def forward(self, x: Tensor) -> Tensor:
        check_axes(x, self.bands, None, None, real=True)
        scan = self.fringes.forward(x)
        return torch.complex(*scan.chunk(2, -3)) if self.is_complex else scan

    def adjoint(self, y: Tensor) -> Tensor:
        check_axes(y, self.n_opd, None, None)
        if self.is_complex:
            y = torch.cat([y.real, y.imag if y.is_complex() else torch.zeros_like(y)], -3)
        return self.fringes.adjoint(y.real)


class Restriction(LinearOperator):
    """A full scan `(..., n_opd, side, side)` to the `(..., M)` slots of an acquisition.

    The adjoint adds up the readings of a repeated slot.

    >>> scan = Acquisition(shape=(2, 1, 1), opd=[1, 1], row=[0, 0], col=[0, 0], value=[0.0, 0.0])
    >>> Restriction(scan).adjoint(torch.ones(2)).flatten()
    tensor([0., 0., 0., 2.])
    """

    index: Tensor

    def __init__(self, acquisition: Acquisition) -> None:
        super().__init__()
        n_opd, side = acquisition.n_opd, acquisition.shape[1]
        self.input_shape = self.shape = (n_opd, side, side)
        self.output_shape = (len(acquisition),)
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
    """A spatial map, then the interferometer, then the restriction."""

    def __init__(self, acquisition: Acquisition, spatial: LinearOperator, from_haar: bool) -> None:
        super().__init__()
        self.acquisition, self.spatial = acquisition, spatial
        self.input_shape, self.output_shape = acquisition.shape, (len(acquisition),)
        self.interferometer = Interferometer(
            acquisition.shape[0], acquisition.interferogram, from_haar
        )
        self.restriction = Restriction(acquisition)

    def forward(self, x: Tensor) -> Tensor:
        return self.restriction.forward(self.interferometer.forward(self.spatial.forward(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.spatial.adjoint(self.interferometer.adjoint(self.restriction.adjoint(y)))


class Sensing(_Instrument):
    """`A`: a cube `(..., bands, side, side)` to the noiseless readings `(..., M)`.

    It uses only the slots of its `acquisition`. `unfolding` is their `Unfolding` operator.

    >>> from spfti_torch import simulate, synthetic_cube
    >>> cube = synthetic_cube(8, 4)
    >>> scan = simulate(cube, snr=np.inf)
    >>> np.allclose(Sensing(scan) @ torch.tensor(cube), scan.value, atol=1e-3)
    True
    """

    def __init__(self, acquisition: Acquisition) -> None:
        super().__init__(acquisition, Hadamard(acquisition.shape[1]), from_haar=False)
        self.unfolding = Unfolding(acquisition)


class FusedSensing(_Instrument):
    """`A Ψ`: Haar coefficients `(..., bands, side, side)` to the readings, with no cube between.

    `Ψᵀ` is `SpectralHaar` and `SpatialHaar` together.

    >>> from spfti_torch import simulate, synthetic_cube
    >>> FusedSensing(simulate(synthetic_cube(8, 4), ratio=0.5)).T.input_shape
    (128,)
    """

    def __init__(self, acquisition: Acquisition) -> None:
        super().__init__(acquisition, HadamardHaar(acquisition.shape[1]), from_haar=True)
