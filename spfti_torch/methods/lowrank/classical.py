"""The method `lowrank-tv`: the spectra of `lowrank`, with total variation and nothing learned."""

from functools import partial

from ..options import Options
from ..table import Solver
from .method import low_rank


def prepare(options: Options) -> Solver:
    return partial(low_rank, None, options)
