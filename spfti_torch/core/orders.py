"""The orders in which instruments number their Hadamard patterns.

Each order applies to the two axes of a pattern alike. So pattern number `n` of a Sylvester matrix
of order `side²`, reshaped row by row, is row `n // side` and column `n % side` in Sylvester order.
"""

import numpy as np

from .arrays import Indices
from .errors import check_choice

ORDERS = ("paley", "sylvester", "sequency")


def to_paley(order: str, side: int) -> Indices:
    """The Paley index of each index of `order`.

    >>> to_paley("sylvester", 4).tolist(), to_paley("sequency", 4).tolist()
    ([0, 2, 1, 3], [0, 1, 3, 2])
    """
    check_choice("order", order, ORDERS)
    index, bits = np.arange(side), side.bit_length() - 1
    if order == "sylvester":  # The bits in reverse.
        return sum(((index >> n & 1) << (bits - 1 - n) for n in range(bits)), 0 * index)
    return index ^ (index >> 1) if order == "sequency" else index


def from_paley(order: str, side: int) -> Indices:
    """The index in `order` of each Paley index."""
    return np.argsort(to_paley(order, side))
