"""The movies of a comparison: their settings, and their true cubes."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import islice
from typing import Any

from ..core.arrays import Array
from ..core.errors import InputError, check_integer, check_positive
from ..instrument.movie import check_frame_count
from ..simulation.movies import LIFE, living

# Listed with the densities: a key scan and planned frames, reconstructed jointly as one movie.
POOLED = "pooled"


@dataclass(frozen=True)
class Filming:
    """The settings of a comparison of movies. See `compare` for the fields."""

    frames: int
    key_ratio: float = 0.02
    stops: int | None = None
    crawl: float | None = None
    flashes: float | None = None
    bleaching: float | None = None

    def __post_init__(self) -> None:
        check_integer("frames", self.frames, 1)
        check_frame_count(self.frames)
        check_positive("key_ratio", self.key_ratio)

    @classmethod
    def of(cls, frames: int | None, **settings: Any) -> "Filming | None":
        """Build the settings, or return None without `frames`. None selects a field's default."""
        given = {name: value for name, value in settings.items() if value is not None}
        if frames is None and given:
            raise InputError(f"{next(iter(given))} is for a movie, so it needs frames")
        return None if frames is None else cls(frames, **given)

    @property
    def life(self) -> dict[str, float]:
        """The simulated sample's `crawl`, `flashes` and `bleaching`, where they are set."""
        return {name: value for name in LIFE if (value := getattr(self, name)) is not None}

    @property
    def shown_frame(self) -> int:
        """The frame whose images the report shows."""
        return (self.frames + 1) // 2

    def given(self) -> dict[str, Any]:
        """The settings that are not None, as plain numbers for JSON."""
        kinds = {"frames": int, "stops": int}
        return {k: kinds.get(k, float)(v) for k, v in asdict(self).items() if v is not None}


@dataclass(frozen=True, eq=False)
class Footage:
    """A movie's true cubes: the key scan's, then each frame's. Generated ones are made lazily.

    Attributes:
        source: The cubes themselves if `is_recorded`, or else the dye layers to animate.
    """

    source: Array
    is_recorded: bool
    filming: Filming
    seed: int

    def __iter__(self) -> Iterator[Array]:
        if self.is_recorded:
            return iter(self.source[: 1 + self.filming.frames])
        return living(self.source, self.filming.frames, self.seed, **self.filming.life)

    def frames(self) -> Iterator[Array]:
        return islice(self, 1, None)

    def shown(self) -> Array:
        return next(islice(self, self.filming.shown_frame, None))
