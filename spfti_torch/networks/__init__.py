"""The networks as ordinary torch modules. `load` gives one."""

from ..methods.ista.module import Ista
from ..methods.lowrank.module import LowRank
from .loading import load

__all__ = ["Ista", "LowRank", "load"]
