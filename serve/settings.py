"""The settings of a request, from its query and its form. None of them is ever a path."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model

from spfti_torch.core.errors import InputError, check_choice
from spfti_torch.core.settings import settings_of
from spfti_torch.formats.cubes.contents import CONTENTS, OutputOptions
from spfti_torch.formats.cubes.writing import CUBE_FORMATS, DYE_FORMATS, formats_for
from spfti_torch.methods.options import PLAIN
from spfti_torch.methods.table import METHODS
from spfti_torch.readings.raw import Setup

_FORMATS = [*CUBE_FORMATS | DYE_FORMATS]


def _field(text: str, title: str | None = None, choices: Any = None) -> Any:
    """Declare an optional setting. One with a `title` gets a control on the web page."""
    extra: Any = {"enum": list(choices)} if choices else None
    return Field(None, title=title, description=text, json_schema_extra=extra)


# The library's own options. The service chooses the backend and the device.
_SHARED: dict[str, Any] = {
    name: (own.kind | None, _field(own.text, own.title, own.choices))
    for name, own in (settings_of(OutputOptions) | PLAIN | settings_of(Setup)).items()
    if name not in ("backend", "device")
}


class _Request(BaseModel):
    """The settings that only the service has, or that differ in form from the library's."""

    model_config = ConfigDict(extra="forbid")

    method: str | None = _field("By default the model's, or lowrank.", choices=METHODS)
    model: str | None = _field("A name from /v1/models, in place of the shipped network.")
    content: str | None = _field("What the reply holds; the cube by default.", choices=CONTENTS)
    format: str | None = _field("By default npy, and npz for dyes.", choices=_FORMATS)
    wavelengths: str | None = _field(
        "LOW,HIGH: keep this range of nm, ascending.", "Keep nm (low,high)"
    )
    dyes: list[str] = Field([], description="lowrank: a dye's name, auto or auto:N. Repeatable.")


class Settings(create_model("Shared", __base__=_Request, **_SHARED)):  # type: ignore[misc]
    """A request's settings. The library checks their values, so errors match the command line's."""

    @classmethod
    def parse(cls, pairs: list[tuple[str, str]]) -> Self:
        values: dict[str, Any] = {}
        for key, value in pairs:
            name = key.replace("-", "_")
            check_choice("a setting", name, cls.model_fields)
            if name == "dyes":
                values.setdefault(name, []).extend(part for part in value.split(",") if part)
            elif values.setdefault(name, value) != value:
                raise InputError(f"{name} is given twice, with different values")
        try:
            settings: Self = cls.model_validate(values)
        except ValidationError as error:
            fault = error.errors()[0]
            raise InputError(f"{fault['loc'][0]}: {fault['msg']}") from None
        for name, choices in (("method", METHODS), ("content", CONTENTS)):
            if name in values:
                check_choice(name, values[name], choices)
        if "format" in values:
            check_choice("format", values["format"], formats_for(settings.content or "cube"))
        settings.shaping()
        return settings

    def shaping(self) -> OutputOptions:
        ends: Any = None
        if self.wavelengths is not None:
            try:
                ends = tuple(map(float, self.wavelengths.replace(",", " ").split()))
            except ValueError:
                raise InputError(
                    f"wavelengths must be LOW,HIGH, not {self.wavelengths!r:.40}"
                ) from None
        return OutputOptions(
            wavelengths_nm=ends, pixel_size_um=self.pixel_size_um, float32=bool(self.float32)
        )
