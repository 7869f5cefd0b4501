"""An imperfect instrument as an operator."""

import numpy as np
import torch
from torch import Tensor, nn

from ..core.subbands import pattern_order
from ..instrument.detectors import DETECTOR_KINDS
from ..instrument.masks import MASKS
from ..instrument.model import Instrument, response_of, signs_of, visits_on
from ..instrument.visits import Schedule
from .base import LinearOperator, Matrix, check_axes


class InstrumentSensing(LinearOperator):
    """A cube `(..., bands, side, side)` to an instrument's noiseless raw readings.

    It is `Instrument.read` for the rows of a plan or an acquisition, with a perfect detector: no
    dark offset, lag, compression or clipping. The readings are `(..., M)`, or `(..., M, 2)` for
    split masks.

    >>> from spfti_torch import make_plan, synthetic_cube
    >>> plan, cube = make_plan(4, opd_step_nm=81.4, opd_count=16), synthetic_cube(8, 4)
    >>> readings = InstrumentSensing(plan.instrument, plan) @ torch.tensor(cube)
    >>> np.allclose(readings, plan.instrument.read(cube, plan), atol=1e-3)
    True
    """

    stop: Tensor
    pattern: Tensor

    def __init__(self, instrument: Instrument, slots: Schedule) -> None:
        super().__init__()
        visits, masks = visits_on(instrument, slots), MASKS[instrument.patterns]
        response, bands = response_of(instrument, visits), instrument.bands
        self.input_shape = instrument.shape
        self.output_shape = (len(visits), masks.count)[: masks.count]
        scale = masks.scale(instrument.side) * DETECTOR_KINDS[instrument.detector].fringes
        pattern = pattern_order(instrument.side)[visits.pattern]
        self.rows, self.weights = nn.ModuleList(), nn.ModuleList()
        signs = (np.ones(len(visits)), signs_of(instrument, slots))
        for part, mix, sign in zip(np.eye(2), np.transpose(masks.shown), signs, strict=True):
            for rows, weights in response.mirrors.terms(tuple(part * mix.any())):
                self.rows.append(Matrix(rows))
                self.weights.append(Matrix(scale * np.outer(sign * weights.flat[pattern], mix)))
        self.tables, self.pixels, self.gains = nn.ModuleList(), nn.ModuleList(), nn.ModuleList()
        for table, pixels, clock in response.terms(np.eye(bands, bands + 1)):
            self.tables.append(Matrix(table))
            self.pixels.append(Matrix(np.ones(1) if pixels is None else pixels))
            self.gains.append(Matrix(response.gain * (1 if clock is None else clock)))
        self.register_buffer("stop", torch.tensor(visits.stop))
        self.register_buffer("pattern", torch.tensor(pattern))

    def _terms(self, like: Tensor, *lists: nn.ModuleList) -> list[list[Tensor]]:
        terms = zip(*lists, strict=True)
        return [[part.like(like) for part in term if isinstance(part, Matrix)] for term in terms]

    def forward(self, x: Tensor) -> Tensor:
        check_axes(x, *self.input_shape, real=True)
        total = x.new_zeros(())
        for table, pixels, gain in self._terms(x, self.tables, self.pixels, self.gains):
            for rows, weights in self._terms(x, self.rows, self.weights):
                patterns = (rows @ (x * pixels) @ rows.T).flatten(-2)
                own = (patterns[..., self.pattern] * table[:, self.stop]).sum(-2)
                total = total + (gain * own)[..., None] * weights
        return total.reshape(*x.shape[:-3], *self.output_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        check_axes(y, *self.output_shape, real=True)
        batch = y.shape[: y.dim() - len(self.output_shape)]
        y, total = y.reshape(*batch, len(self.stop), -1), y.new_zeros(*batch, *self.input_shape)
        for table, pixels, gain in self._terms(y, self.tables, self.pixels, self.gains):
            for rows, weights in self._terms(y, self.rows, self.weights):
                own = table[:, self.stop] * (gain * (y * weights).sum(-1))[..., None, :]
                patterns = torch.zeros_like(total).flatten(-2).index_add(-1, self.pattern, own)
                total = total + pixels * (rows.T @ patterns.reshape(total.shape) @ rows)
        return total
