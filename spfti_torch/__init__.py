"""Hyperspectral reconstruction for single-pixel Fourier transform interferometry.

The names below and those of the packages `operators`, `networks` and `theory` are the public
interface. They load on first use, so importing the package does not import torch.
"""

import os
from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .calibration.public import calibrate as calibrate
    from .comparison.sweep import compare as compare
    from .core.errors import InputError as InputError
    from .core.errors import ReconstructionWarning as ReconstructionWarning
    from .core.quality import rsnr as rsnr
    from .core.result import Reconstruction as Reconstruction
    from .formats.acquisitions import load_acquisition as load_acquisition
    from .formats.acquisitions import save_acquisition as save_acquisition
    from .formats.cube_output import save_cube as save_cube
    from .formats.instruments import load_instrument as load_instrument
    from .formats.instruments import save_instrument as save_instrument
    from .formats.movies import load_movie as load_movie
    from .formats.movies import save_movie as save_movie
    from .formats.picture import plot as plot
    from .instrument.acquisition import Acquisition as Acquisition
    from .instrument.model import Instrument as Instrument
    from .instrument.movie import Movie as Movie
    from .methods.movie.method import reconstruct_frames as reconstruct_frames
    from .methods.table import reconstruct as reconstruct
    from .sampling.plans import Plan as Plan
    from .simulation.cubes import synthetic_cube as synthetic_cube
    from .simulation.instrument import simulate as simulate
    from .simulation.movies import synthetic_movie as synthetic_movie
    from .tasks.acquiring import acquire as acquire
    from .tasks.filming import simulate_movie as simulate_movie
    from .tasks.frames import plan_frames as plan_frames
    from .tasks.notebook import load_cube as load_cube
    from .tasks.notebook import load_frames as load_frames
    from .tasks.notebook import load_readings as load_readings
    from .tasks.notebook import make_plan as make_plan
    from .tasks.notebook import save_plan as save_plan

__version__ = version("spfti-torch")

# ONNX Runtime reports to Microsoft unless this is set before it loads. Child processes inherit it.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

_HOMES = {
    "Acquisition": "instrument.acquisition",
    "InputError": "core.errors",
    "Instrument": "instrument.model",
    "Movie": "instrument.movie",
    "Plan": "sampling.plans",
    "Reconstruction": "core.result",
    "ReconstructionWarning": "core.errors",
    "acquire": "tasks.acquiring",
    "calibrate": "calibration.public",
    "compare": "comparison.sweep",
    "load_acquisition": "formats.acquisitions",
    "load_cube": "tasks.notebook",
    "load_frames": "tasks.notebook",
    "load_instrument": "formats.instruments",
    "load_movie": "formats.movies",
    "load_readings": "tasks.notebook",
    "make_plan": "tasks.notebook",
    "plan_frames": "tasks.frames",
    "plot": "formats.picture",
    "reconstruct": "methods.table",
    "reconstruct_frames": "methods.movie.method",
    "rsnr": "core.quality",
    "save_acquisition": "formats.acquisitions",
    "save_cube": "formats.cube_output",
    "save_instrument": "formats.instruments",
    "save_movie": "formats.movies",
    "save_plan": "tasks.notebook",
    "simulate": "simulation.instrument",
    "simulate_movie": "tasks.filming",
    "synthetic_cube": "simulation.cubes",
    "synthetic_movie": "simulation.movies",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("networks", "operators", "theory"):
        return import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted([*_HOMES, "__version__"])
