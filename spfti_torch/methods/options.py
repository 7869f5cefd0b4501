"""The options of `reconstruct`, checked once."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..core.errors import InputError, check_choice, check_integer, check_positive
from ..core.settings import setting, settings_of
from ..dyes.spectra import Dyes
from ..instrument.model import Instrument
from ..reconstruction import Reconstruction

WEIGHTINGS = ("noise", "density")
CALIBRATIONS = ("auto", "off")
BACKENDS = ("onnx", "torch")
# The headings of the command line's help.
DYES, INSTRUMENT, NETWORKS = "Dyes and errors", "The instrument", "Networks"
CLASSICAL, PYTHON = "Classical methods", "Python only"

# Called with the iteration and the gap so far. It may raise, to stop the solve.
Progress = Callable[[int, float], None]


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The checked keywords of `reconstruct`. Most are also flags, and settings of the service."""

    dyes: Dyes | None = setting(
        "Low rank: the dyes to map, by name or file. auto finds them, and auto:N finds N.", DYES
    )
    error_map: bool = setting(
        "Low rank: also give each voxel's standard error.", DYES, default=False
    )
    sigma: float | None = setting(
        "The noise of a reading, in place of the file's or an estimate.", INSTRUMENT, "Noise σ"
    )
    calibrate: str = setting(
        "Whether to find and mend the instrument's defects from the readings.",
        INSTRUMENT,
        "Calibrate",
        choices=CALIBRATIONS,
        default="auto",
    )
    calibration: str | os.PathLike[str] | Instrument | None = setting(
        "A calibration to start from, as spfti check --save writes it.", INSTRUMENT
    )
    wavelengths_nm: tuple[float, float] | None = setting(
        "The range in which the sample emits. Where the OPD step undersamples the light, this or "
        "named dyes unfold the spectrum.",
        INSTRUMENT,
    )
    checkpoint: str | os.PathLike[str] | None = setting(
        "An .onnx or .safetensors file, in place of the shipped weights.", NETWORKS
    )
    backend: str | None = setting(
        "What runs the network. By default the checkpoint's kind decides.",
        NETWORKS,
        choices=BACKENDS,
    )
    device: str = setting("The torch device, where a method uses torch.", NETWORKS, default="cpu")
    weighting: str = setting(
        "bpdn: how the residual is weighted. The paper uses density.",
        CLASSICAL,
        "Weighting",
        choices=WEIGHTINGS,
        default="noise",
    )
    epsilon: float | None = setting(
        "bpdn: the bound on the residual. By default the noise's 95th percentile.",
        CLASSICAL,
        "Epsilon",
    )
    wavelet: str = setting(
        "bpdn: an orthogonal PyWavelets name, such as db2.", CLASSICAL, "Wavelet", default="haar"
    )
    nonnegative: bool = setting(
        "bpdn: keep every voxel at 0 or above.", CLASSICAL, "Nonnegative", default=False
    )
    weight: float | None = setting(
        "fista, tv, lowrank-tv: the penalty's weight. By default the readings set it.",
        CLASSICAL,
        "Weight",
    )
    tolerance: float = setting(
        "Where to stop: bpdn's relative duality gap, or another method's relative change in ten "
        "iterations.",
        CLASSICAL,
        "Tolerance",
        default=1e-3,
    )
    max_iterations: int = setting(
        "Stop after this many, with the best cube so far. All but bpdn round it up to a ten.",
        CLASSICAL,
        default=20_000,
    )
    max_seconds: float | None = setting("Stop a classical solve after this long.", CLASSICAL)
    previous: Reconstruction | None = setting(
        "Low rank: the result for an earlier part of this scan. Going on from it is faster. The "
        "diagnostic updated is false if it had to start afresh.",
        PYTHON,
    )
    progress: Progress | None = setting(
        "Called with the iteration and the gap during a BPDN solve.", PYTHON
    )

    def __post_init__(self) -> None:
        check_choice("calibrate", self.calibrate, CALIBRATIONS)
        check_choice("weighting", self.weighting, WEIGHTINGS)
        if (ends := self.wavelengths_nm) is not None:
            if not (isinstance(ends, Sequence | np.ndarray) and len(ends) == 2):
                raise InputError(f"wavelengths must be the two ends of a range, not {ends!s:.60}")
            for end in ends:
                check_positive("wavelengths", end, or_zero=True)
        if self.backend is not None:
            check_choice("backend", self.backend, BACKENDS)
        for name in ("sigma", "epsilon"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name), or_zero=True)
        check_positive("tolerance", self.tolerance)
        if self.tolerance >= 1:
            raise InputError(f"tolerance is a relative gap, below 1, not {self.tolerance}")
        if not isinstance(self.previous, Reconstruction | None):
            kind = type(self.previous).__name__
            raise InputError(f"previous must be an earlier result of reconstruct, not a {kind}")
        check_integer("max_iterations", self.max_iterations, 1)
        for name in ("weight", "max_seconds"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))


SETTINGS = settings_of(Options)
# The options that are a number, a flag or a string, and so are the same in every front end.
PLAIN = {
    name: own
    for name, own in SETTINGS.items()
    if own.kind in (bool, int, float, str, float | None, str | None)
}
