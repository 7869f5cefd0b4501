"""A training recipe: everything that shapes the weights."""

import os
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import yaml
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from spfti_torch.core.errors import InputError, LimitError, check_choice
from spfti_torch.core.geometry import check_shape
from spfti_torch.formats.own.checkpoints import CUSTOM, NETWORKS
from spfti_torch.formats.text import decode
from spfti_torch.sampling.densities import DENSITIES, TWO_PASSES

_MAX_BYTES = 2**16
# What the shipped recipes change when they start from trained weights.
_FINE_TUNING = {"steps": 300, "learning_rate": 5e-4, "bank": 600}
# And what they change when they adapt those weights to scans.
_ADAPTING = {
    "steps": 300,
    "batch": 2,
    "learning_rate": 5e-4,
    "validate_every": 100,
    "validation_batches": 4,
    "bank": 150,
}
_Count = Annotated[int, Field(ge=1, le=10**9)]
_Ratio = Annotated[float, Field(gt=0, le=2)]
_Share = Annotated[float, Field(ge=0, le=1)]
_Odds = Annotated[float, Field(gt=0, le=1e6)]
_Decibels = Annotated[float, Field(ge=-20, le=100)]


class Recipe(BaseModel):
    """The fields of a recipe file.

    Attributes:
        method: `ista`, `lowrank`, or your own module as `FILE.py:Class`.
        network: The arguments of its constructor.
        batch: Scenes per step, in each process.
        learning_rate: The peak of a schedule that warms up, then falls along a cosine.
        validate_every: Steps between validations. A run resumes from its last validation.
        shapes: The `(bands, side)` that scenes are drawn from.
        ratio, snr: The ranges of the acquisitions. The ratio is drawn on a logarithmic scale.
        bank: `lowrank` fits the spectra of this many scenes once, and then goes round them.
        plans: The odds of each density, and of `two-pass`. By default the paper's family is drawn.
        least_readings: The ratio is raised to give each pattern this many readings on average.
        benches: The share of real scans that pass through photon noise, masks or defects, and are
            calibrated. Half as large a share of the others gets very uneven noise.
        cultures: The share of generated cubes that hold the lifelike cells of `cultures`.
        drifting: The share of those whose lines shift far across the field. By default 0.08.
        frames: The share of `lowrank`'s scenes that are a frame of a movie.
        optimizer: `adam`, which is the default, or `soap`.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    method: str
    network: dict[str, int | float | bool | str] = Field(default_factory=dict)
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    steps: _Count
    batch: Annotated[int, Field(ge=1, le=4096)]
    learning_rate: Annotated[float, Field(gt=0, le=1)]
    validate_every: _Count
    validation_batches: Annotated[int, Field(ge=1, le=4096)]
    shapes: Annotated[list[tuple[int, int]], Field(min_length=1)]
    ratio: tuple[_Ratio, _Ratio] = (0.01, 1.0)
    snr: tuple[_Decibels, _Decibels] = (5.0, 40.0)
    bank: _Count = 4000
    # A run stores its recipe, and must find it unchanged. So later fields are None by default.
    plans: Annotated[dict[str, _Odds], Field(min_length=1)] | None = None
    least_readings: Annotated[float, Field(gt=0, le=8)] | None = None
    benches: _Share | None = None
    cultures: _Share | None = None
    drifting: Annotated[float, Field(gt=0, le=1)] | None = None
    frames: _Share | None = None
    optimizer: Literal["adam", "soap"] | None = None

    @property
    def kind(self) -> str:
        """What its checkpoints name as their method."""
        return self.method if self.method in NETWORKS else CUSTOM

    @field_validator("network")
    @classmethod
    def _read_sizes(cls, network: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        """Our networks take whole numbers, which may be quoted as in any other field."""
        if info.data.get("method") not in NETWORKS:
            return network  # A user's module may want text.
        return TypeAdapter(dict[str, int]).validate_python(network)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.method not in NETWORKS and ":" not in self.method:
            raise InputError(f"method must be {', '.join(NETWORKS)} or FILE.py:Class")
        for bands, side in self.shapes:
            check_shape((bands, side, side))
        for plan in self.plans or ():
            check_choice("plans", plan, (*DENSITIES, TWO_PASSES))
        if self.ratio[0] > self.ratio[1] or self.snr[0] > self.snr[1]:
            raise InputError("ratio and snr must each go from low to high")
        return self


def load_recipe(
    source: str | os.PathLike[str],
    tuning: bool = False,
    begun: dict[str, Any] | None = None,
    adapting: bool = False,
    **overrides: Any,
) -> Recipe:
    """A shipped recipe by its method's name, or a YAML file. An override of None is not given.

    `begun` holds the settings of a run to resume, which take the place of a shipped recipe's.
    """
    defaults: dict[str, Any] = _FINE_TUNING if tuning and source in NETWORKS else {}
    if adapting and source in NETWORKS:
        defaults = _ADAPTING
    if begun and begun.get("method") == source:
        defaults = {name: begun.get(name) for name in Recipe.model_fields}
    if source in NETWORKS:
        content = (files(__package__) / "recipes" / f"{source}.yaml").read_bytes()
    elif not Path(source).is_file():
        raise InputError(f"the recipe {source} is neither a file nor one of {', '.join(NETWORKS)}")
    elif Path(source).stat().st_size > _MAX_BYTES:
        raise LimitError(f"the recipe {source} is past the limit of {_MAX_BYTES:,} bytes")
    else:
        content = Path(source).read_bytes()
    try:
        fields = yaml.safe_load(decode(content, str(source)))
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"the recipe {source} is not valid YAML: {error}") from None
    if not isinstance(fields, dict):
        raise InputError(f"the recipe {source} must be a mapping of names to values")
    given = {name: value for name, value in overrides.items() if value is not None}
    try:
        return Recipe.model_validate(fields | defaults | given)
    except ValidationError as error:
        faults = (
            ": ".join([*map(str, fault["loc"]), fault["msg"].removeprefix("Value error, ")])
            for fault in error.errors()[:3]
        )
        raise InputError(f"the recipe {source}: {'; '.join(faults)}") from None
