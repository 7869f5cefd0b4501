"""An imperfect instrument as an operator."""

import numpy as np
import torch
from torch import Tensor, nn

from ..core.subbands import pattern_order
from ..instrument.detectors import DETECTOR_KINDS
from ..instrument.masks import MASKS
from ..instrument.model import Instrument, response_of, visits_on
from ..instrument.visits import Schedule
from .base import LinearOperator, Matrix, check_axes
from .transforms import Hadamard


class InstrumentSensing(LinearOperator):
    """A cube `(..., bands, side, side)` to an instrument's noiseless raw readings.

    It is `Instrument.read` for the rows of a plan or an acquisition, less the dark offset. So the
    readings are `(..., M)`, or `(..., M, 2)` for split masks.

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
        self.hadamard, self.mix = Hadamard(instrument.side), Matrix(scale * np.array(masks.shown))
        self.tables, self.pixels, self.gains = nn.ModuleList(), nn.ModuleList(), nn.ModuleList()
        for table, pixels, clock in response.terms(np.eye(bands, bands + 1)):
            self.tables.append(Matrix(table))
            self.pixels.append(Matrix(np.ones(1) if pixels is None else pixels))
            self.gains.append(Matrix(response.gain * (1 if clock is None else clock)))
        self.register_buffer("stop", torch.tensor(visits.stop))
        self.register_buffer(
            "pattern", torch.tensor(pattern_order(instrument.side)[visits.pattern])
        )

    def _terms(self, like: Tensor) -> list[list[Tensor]]:
        terms = zip(self.tables, self.pixels, self.gains, strict=True)
        return [[part.like(like) for part in term if isinstance(part, Matrix)] for term in terms]

    def forward(self, x: Tensor) -> Tensor:
        check_axes(x, *self.input_shape, real=True)
        both = x.new_zeros(*x.shape[:-3], len(self.stop), 2)
        for table, pixels, gain in self._terms(x):
            patterns = self.hadamard(x * pixels).flatten(-2)
            all_on = (patterns[..., 0] @ table)[..., self.stop]
            own = (patterns[..., self.pattern] * table[:, self.stop]).sum(-2)
            both = both + gain[:, None] * torch.stack([all_on, own], -1)
        return (both @ self.mix.like(x).T).reshape(*x.shape[:-3], *self.output_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        check_axes(y, *self.output_shape, real=True)
        batch = y.shape[: y.dim() - len(self.output_shape)]
        all_on, own = (y.reshape(*batch, len(self.stop), -1) @ self.mix.like(y)).unbind(-1)
        total = y.new_zeros(*batch, *self.input_shape)
        for table, pixels, gain in self._terms(y):
            rows, patterns = table[:, self.stop] * gain, torch.zeros_like(total).flatten(-2)
            patterns = patterns.index_add(-1, self.pattern, rows * own[..., None, :])
            patterns = patterns.index_add(-1, self.pattern.new_zeros(1), rows @ all_on[..., None])
            total = total + pixels * self.hadamard(patterns.reshape(total.shape))
        return total
