"""The image stack that every cube reader returns, and checks that the readers share."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ...core.arrays import Array
from ...core.errors import InputError, LimitError

MAX_VALUES = 2**28


class Stack(NamedTuple):
    """An image stack as read from a file, with its axes in the file's order.

    `axes` spells the order of bands, rows and columns as `b`, `y` and `x`, if the file says.
    `about` is the provenance in our own files, and `notes` say what was assumed or done in reading.
    """

    array: Array
    axes: str | None
    wavelengths_nm: Array | None
    about: dict[str, Any]
    notes: Sequence[str] = ()


def check_size(name: object, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_VALUES:
        raise LimitError(f"{name} declares the shape {shape}, past the limit of {MAX_VALUES:,}")


def image_number(name: object, count: int, variable: str | None) -> tuple[int, list[str]]:
    """The index from 0 of the image that `--variable` picks, with a note if it is by default."""
    if variable is None:
        note = f"took the first of {count} images; --variable 2 takes the second"
        return 0, [note] * (count > 1)
    if variable not in map(str, range(1, count + 1)):
        raise InputError(f"{name} holds {count} image(s), so --variable must be from 1 to {count}")
    return int(variable) - 1, []
