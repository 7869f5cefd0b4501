"""The available models. A name from a client is only looked up, never joined to a path."""

from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

from pydantic import BaseModel, Field

from spfti_torch.core.errors import InputError, check_choice
from spfti_torch.formats.own.checkpoints import NETWORKS, CheckpointInfo, describe, shipped

# No file's name holds a slash, so an export cannot take a shipped model's name.
_SHIPPED = "shipped/"
_LONGEST_CARD = 200_000


class Model(BaseModel):
    """A network that `model=` can name."""

    name: str
    method: str
    shipped: bool
    format_version: int
    weights_sha256: str = Field(description="As in the settings of every cube that it makes.")
    file_sha256: str
    card: str | None = Field(description="The model card, in Markdown.")


class Listing(BaseModel):
    """The models that can be used now."""

    models: list[Model]
    unusable: dict[str, str] = Field(description="Why each of the others cannot, by name.")


@lru_cache(maxsize=256)
def _describe_version(path: Path, *version: int) -> CheckpointInfo:
    return replace(describe(path), content=b"")


def _describe(path: Path) -> CheckpointInfo:
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"cannot read the checkpoint {path}: {error.strerror}") from None
    return _describe_version(path, status.st_ino, status.st_ctime_ns, status.st_size)


def _card(path: Path) -> str | None:
    try:
        with path.with_suffix(".md").open(encoding="utf-8-sig", errors="replace") as stream:
            return stream.read(_LONGEST_CARD)
    except OSError:
        return None


@dataclass(frozen=True)
class Catalogue:
    """The shipped networks and the ONNX exports in `folder`, which is listed anew on each call."""

    folder: Path | None = None

    def exports(self) -> dict[str, Path]:
        paths = sorted(self.folder.glob("*.onnx")) if self.folder else []
        # Hidden files are exports still being written. A name must also be fit for JSON.
        return {p.stem: p for p in paths if not p.name.startswith(".") and p.stem.isprintable()}

    def names(self) -> list[str]:
        return [*(_SHIPPED + method for method in NETWORKS), *self.exports()]

    def find(self, name: str) -> tuple[Path, CheckpointInfo]:
        paths = {_SHIPPED + method: method for method in NETWORKS} | self.exports()
        check_choice("model", name, paths)
        entry = paths[name]
        path = entry if isinstance(entry, Path) else shipped(entry, ".onnx")
        return path, _describe(path)

    def check(self) -> None:
        """Refuse a folder that is missing or holds a damaged export."""
        if self.folder is not None and not self.folder.is_dir():
            raise InputError(f"--models {self.folder} is not a folder")
        for name in self.exports():
            self.find(name)

    def hide_folder(self, message: str) -> str:
        """Remove the models folder from the paths in `message`, so that clients do not see it."""
        return message.replace(str(self.folder / "_")[:-1], "") if self.folder else message

    def listing(self) -> Listing:
        listing = Listing(models=[], unusable={})
        for name in self.names():
            try:
                path, info = self.find(name)
            except InputError as error:
                listing.unusable[name] = self.hide_folder(str(error))
                continue
            model = Model(
                name=name,
                method=info.method,
                shipped=name.startswith(_SHIPPED),
                format_version=info.format_version,
                weights_sha256=info.weights_sha256,
                file_sha256=info.file_sha256,
                card=_card(path),
            )
            listing.models.append(model)
        return listing
