"""Differentiable linear operators of the instrument and of the Haar basis.

Each is an `nn.Module` with `forward` and `adjoint`. Both take any leading batch axes, and compute
in the precision of their input. This is the only torch code that applies a transform.
"""

from .base import LinearOperator, dot_test
from .folded import LevelSensing, Unfolding
from .instrument import InstrumentSensing
from .sensing import FusedSensing, Interferometer, Restriction, Sensing
from .transforms import Hadamard, HadamardHaar, Kronecker, SpatialHaar, SpectralHaar

__all__ = [
    "FusedSensing",
    "Hadamard",
    "HadamardHaar",
    "InstrumentSensing",
    "Interferometer",
    "Kronecker",
    "LevelSensing",
    "LinearOperator",
    "Restriction",
    "Sensing",
    "SpatialHaar",
    "SpectralHaar",
    "Unfolding",
    "dot_test",
]
