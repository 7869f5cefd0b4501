"""The settings of a comparison of movies."""

from dataclasses import asdict, dataclass
from typing import Any

from ..core.errors import InputError, check_integer, check_positive
from ..instrument.movie import check_frame_count
from ..simulation.movies import LIFE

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
