"""Differentiable linear operators of the instrument and of the Haar basis.

Each is an `nn.Module` with `forward` and `adjoint`. Both take any leading batch axes, and
compute in the precision of their input.
"""

from .base import LinearOperator, dot_test
from .haar import SpatialHaar, SpectralHaar
from .hadamard import Hadamard, HadamardHaar
from .sensing import FusedSensing, Interferometer, Restriction, Sensing

__all__ = [
    "FusedSensing",
    "Hadamard",
    "HadamardHaar",
    "Interferometer",
    "LinearOperator",
    "Restriction",
    "Sensing",
    "SpatialHaar",
    "SpectralHaar",
    "dot_test",
]
