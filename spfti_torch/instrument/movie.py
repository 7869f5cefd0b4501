"""A key scan and the frames that follow it."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..core.errors import InputError, LimitError, check_positive
from .acquisition import Acquisition, check_alike

MAX_FRAMES = 100_000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Movie:
    """A time-lapse: a key scan, from which the dyes and defects are found, then short frames.

    Attributes:
        key: The key scan, which is frame 0 of the result.
        frames: The readings of each later frame, on the key scan's grid. Those of `load_movie`
            are read from their file as they are needed.
        interval_s: The time from one frame to the next, where it is known.

    >>> from spfti_torch import simulate, synthetic_cube
    >>> scan = simulate(synthetic_cube(32, 8))
    >>> Movie(key=scan, frames=[scan, scan], interval_s=0.2)
    Movie(a key scan and 2 frames, shape=(32, 8, 8))
    """

    key: Acquisition
    frames: Sequence[Acquisition]
    interval_s: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.key, Acquisition) or not isinstance(self.frames, Sequence):
            raise InputError(
                "a Movie takes an Acquisition as its key, and a list of them as frames"
            )
        check_key(self.key)
        check_frame_count(len(self.frames))
        if self.interval_s is not None:
            check_positive("the frame interval", self.interval_s)
        if isinstance(self.frames, list | tuple):
            for number, frame in enumerate(self.frames, 1):
                check_frame(self.key, frame, number)

    def __repr__(self) -> str:
        return f"Movie(a key scan and {len(self.frames)} frames, shape={self.key.shape})"


def check_key(key: Acquisition) -> None:
    if key.interferogram != "real" or key.shape[0] == 1:
        raise InputError("frames need a key scan with a real interferogram, and several bands")


def check_frame_count(count: int) -> None:
    if count < 1:
        raise InputError(f"a movie needs 1 frame or more, not {count}")
    if count > MAX_FRAMES:
        raise LimitError(f"{count:,} frames are past the limit of {MAX_FRAMES:,}")


def check_frame(key: Acquisition, frame: Acquisition, number: int) -> None:
    if not isinstance(frame, Acquisition):
        raise InputError(f"frame {number} must be an Acquisition, not {type(frame).__name__}")
    check_alike(key, frame, f"the key scan and frame {number}")
