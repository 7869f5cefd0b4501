"""Serialising tasks for Dask, so that workers and schedulers unpickle them without this package."""

import hashlib
import pickle
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from ..core.errors import InputError


@cache
def code_digest() -> str:
    """A hash of the package's code, data and weights. Many commits share a version number."""
    digest = hashlib.sha256()
    for package in ("spfti_torch", "spfti_torch.checkpoints"):
        root = Path(str(files(package)))
        kinds = (".py", ".csv") if package == "spfti_torch" else (".onnx", ".safetensors")
        # These are inside the package once it is installed, and beside it in a checkout.
        apart = ("checkpoints", "serve", "training")
        names = sorted(
            path.relative_to(root).as_posix() for path in root.rglob("*") if path.suffix in kinds
        )
        for name in (name for name in names if name.partition("/")[0] not in apart):
            digest.update(name.encode() + (root / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


def packed(function: Callable[[Any], Any], task: object) -> Callable[[], Any]:
    """Wrap a task as a call that first checks the worker's code. `unpacked` reads its result."""
    import cloudpickle

    payload, ours = cloudpickle.dumps((function, task)), code_digest()

    # A nested function is pickled with its code, and not as a name in this package.
    def spfti_task() -> Any:
        import socket

        try:
            import spfti_torch.cluster.remote as there
        except ImportError as error:
            return f"the worker on {socket.gethostname()} lacks this spfti-torch ({error})"
        if (theirs := there.code_digest()) != ours:
            return f"the worker on {socket.gethostname()} has other code ({theirs}, not {ours})"
        return there.perform(payload)

    return spfti_task


def perform(payload: bytes) -> bytes:
    """Run a pickled task on the worker, and return the pickled `(result, exception)`."""
    import traceback

    import cloudpickle

    try:
        function, task = pickle.loads(payload)
        return bytes(cloudpickle.dumps((function(task), None)))
    except Exception as error:  # noqa: BLE001 - the client raises it
        if not isinstance(error, InputError):
            error.add_note(f"On the worker:\n{traceback.format_exc()}")
        return bytes(cloudpickle.dumps((None, error)))


def unpacked(outcome: str | bytes) -> Any:
    """Return the task's result, or raise its exception. The pickle is from the user's cluster."""
    if isinstance(outcome, str):
        raise InputError(f"scheduler: {outcome}; install the same commit there as here")
    result, error = pickle.loads(outcome)
    if error is not None:
        raise error
    return result
