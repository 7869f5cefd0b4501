"""Lightning's resumable state as safetensors and JSON, so that resuming never unpickles."""

import json
from pathlib import Path
from typing import Any

from lightning.pytorch.plugins.io import CheckpointIO
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from spfti_torch.core.atomic import write_bytes
from spfti_torch.core.errors import InputError

FORMAT_VERSION = 1


def _pack(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, Tensor):
        name = str(len(tensors))
        tensors[name] = value.detach().cpu().contiguous().clone()
        return {"tensor": name}
    if isinstance(value, dict):  # As pairs, because JSON would turn number keys into text.
        return {"pairs": [[key, _pack(item, tensors)] for key, item in value.items()]}
    return [_pack(item, tensors) for item in value] if isinstance(value, list | tuple) else value


def _unpack(value: Any, stored: Any) -> Any:
    if isinstance(value, list):
        return [_unpack(item, stored) for item in value]
    if not isinstance(value, dict):
        return value
    if "tensor" in value:
        return stored.get_tensor(value["tensor"]).clone()
    return {key: _unpack(item, stored) for key, item in value["pairs"]}


def _read(path: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The run's settings, and its state."""
    opener: Any = safe_open
    try:
        with opener(path, "pt") as stored:
            about = json.loads(stored.metadata()["spfti_training"])
            version, settings = about["format_version"], dict(about["settings"])
            state = dict(_unpack(about["state"], stored))
    except (SafetensorError, KeyError, TypeError, ValueError):
        raise InputError(f"{path} is cut off or damaged, so the run cannot resume") from None
    if version != FORMAT_VERSION:
        raise InputError(f"{path}: format_version {version!r:.40} is unknown to this release")
    return settings, state


def settings_of_earlier_release(path: Path) -> dict[str, Any]:
    """The settings of a run that an earlier release began. For any other run they are empty."""
    settings = _read(path)[0] if path.is_file() else {}
    return {} if "cultures" in settings else settings


class StateFile(CheckpointIO):
    """Stores `settings` with the state, and resumes only a run that had the same."""

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__()
        self._settings = json.loads(json.dumps(settings))

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        tensors: dict[str, Tensor] = {}
        about = {
            "format_version": FORMAT_VERSION,
            "settings": self._settings,
            "state": _pack(checkpoint, tensors),
        }
        write_bytes(path, save(tensors, {"spfti_training": json.dumps(about)}))

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        settings, state = _read(path)
        if changed := [
            k for k in settings | self._settings if settings.get(k) != self._settings.get(k)
        ]:
            raise InputError(
                f"{Path(path).parent} holds a run with other settings ({', '.join(changed)}); "
                "choose another folder"
            )
        return state

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)
