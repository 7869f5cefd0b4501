"""Exception and warning classes, and the checks on single values that all entry points share."""

import math
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from numbers import Integral, Real

from .printable import printable


class InputError(ValueError):
    """Input that is refused. The message names the cause, and is fit to show to a user."""

    def __str__(self) -> str:
        return printable(super().__str__(), lines=True)


class LimitError(InputError):
    """Input that is refused because it is past a stated size limit."""


class ReconstructionWarning(UserWarning):
    """A cube was returned, but it may be unreliable."""

    def __str__(self) -> str:
        return printable(super().__str__())


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r:.60}")


def check_version(version: object, known: int, name: object = None) -> None:
    """Refuse any version but 1 to `known`."""
    if version not in range(1, known + 1):
        readable = " and ".join(map(str, range(1, known + 1)))
        cause = f"format_version {version!r:.40} is unknown; this release reads {readable}"
        raise InputError(cause if name is None else f"{name}: {cause}")


def check_positive(name: str, value: object, *, or_zero: bool = False) -> None:
    valid = isinstance(value, Real) and math.isfinite(value) and float(value) >= 0
    if not valid or (value == 0 and not or_zero):
        bound = "0 or more" if or_zero else "above 0"
        raise InputError(f"{name} must be a finite number, {bound}, not {_shown(value)}")


def check_integer(name: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {_shown(value)}")


def _shown(value: object) -> str:
    """Format a value for a message. Text keeps its quotes, so that it cannot pass for a number."""
    return f"{value!r:.60}" if isinstance(value, str) else f"{value!s:.60}"


@contextmanager
def in_python_words() -> Iterator[None]:
    """Rewrite the command-line flags in an `InputError` as the names of Python arguments."""

    def argument(flag: re.Match[str]) -> str:
        return {"wavelengths": "wavelengths_nm"}.get(flag[1], flag[1].replace("-", "_"))

    try:
        yield
    except InputError as error:
        raise type(error)(re.sub(r"(?<= )--([a-z][a-z-]+)", argument, f" {error}")[1:]) from None
