"""Checks on a finished cube, whichever method made it."""

from typing import NamedTuple

import numpy as np

from ..calibration.mask_order import order_warning
from ..core.arrays import Array
from ..core.bases import hadamard_2d, spectral_matrix
from ..core.folding import opd_taps
from ..core.ranking import Grave
from ..instrument.acquisition import Acquisition
from ..instrument.detectors import DETECTOR_KINDS
from ..instrument.model import Instrument

# The shares of the cube's energy that may be negative, and in band 0, without a warning. Noise and
# undersampling alone leave less than half of it negative.
_MOST_NEGATIVE, _MOST_IN_BAND_0 = 0.3, 0.2
# From this many bands on, real light has at most this many times as much energy in bands 0 and 1 as
# in bands 2 and 3.
_LEAST_BANDS, _STEEPEST = 32, 3.0
# A cube contradicts its readings once its squared residual is this many times that of a zero cube.
_MOST_MISSED = 1.5
_CHECKED_READINGS, _CHECKED_FREQUENCIES = 20_000, 24
# This many voxels stay in the processor's cache.
_CHUNK = 2**16


class CubeWarning(NamedTuple):
    """A sign of a wrong cube: its warning, or None if it is slight, and the error it implies.

    `error` is a lower bound on the squared error, as a share of the cube's energy.
    """

    message: str | None
    error: float


def cube_warnings(cube: Array, acquisition: Acquisition, bench: Instrument) -> list[CubeWarning]:
    """Check a cube for NaN, misfit, negative light, offsets and scrambled readings."""
    largest = float(max(cube.max(), -cube.min()))
    if not np.isfinite(largest):
        return [
            CubeWarning(Grave("the cube holds NaN or infinite values: the method broke down."), 1.0)
        ]
    if largest == 0:
        return []
    unit, scale = cube, 1.0
    if not 1e-12 < largest < 1e12:  # Its squares would leave float32's range.
        unit, scale = cube / largest, largest
    cautions, energy, negative = [], 0.0, 0.0
    for part in np.split(unit.reshape(-1), max(unit.size // _CHUNK, 1)):
        below = np.minimum(part, 0)
        energy += float(part @ part)
        negative += float(below @ below)
    negative /= energy
    if (miss := _misfit(unit, acquisition, scale, largest / scale)) > _MOST_MISSED:
        message = Grave(
            f"the cube contradicts the readings: it misses them by {np.sqrt(miss):.2g} times their "
            "own size. The method broke down; try another."
        )
        cautions.append(CubeWarning(message, 1.0))
    in_band_0 = float(np.vdot(unit[0], unit[0])) / energy
    if negative > _MOST_NEGATIVE:
        message = Grave(
            f"the cube is implausible: {negative:.0%} of its energy is negative, and light never "
            "is. Check the detector's polarity, the zero path difference and the phase (spfti "
            "check), and that there is enough light."
        )
        cautions.append(CubeWarning(message, max(negative, 0.5)))
    else:  # What is below 0 is error, and there is as much again on the other side.
        cautions.append(CubeWarning(None, 2 * negative))
    if in_band_0 > max(_MOST_IN_BAND_0, 4 / len(cube)):
        is_balanced = bench.detector == "balanced"
        message = Grave(
            f"the cube is implausible: {in_band_0:.0%} of its energy is in band 0, where a "
            "constant level or a dark offset lands. The dark level may be wrong (--dark)"
            + ", or the detector a single port (--detector single-port)" * is_balanced
            + "."
        )
        cautions.append(CubeWarning(message, min(2 * in_band_0, 1)))
    elif len(cube) >= _LEAST_BANDS:  # A drifting level leaves a spike in the lowest two bands.
        lowest = np.einsum("bij,bij->b", unit[:4], unit[:4]) / energy
        cautions.append(CubeWarning(None, float(lowest[:2].sum() - _STEEPEST * lowest[2:].sum())))
    if DETECTOR_KINDS[bench.detector].level:  # Light in band 0 cannot be told from that level.
        cautions.append(CubeWarning(None, in_band_0))
    if (scrambled := order_warning(acquisition, bench.order)) is not None:
        cautions.append(CubeWarning(scrambled, 1.0))
    return cautions


def _misfit(cube: Array, acquisition: Acquisition, scale: float, peak: float) -> float:
    """The squared residual at a sample of OPDs, over 1.5 times the readings' energy and noise."""
    bands, interferogram = len(cube), acquisition.interferogram
    some = slice(None, None, len(acquisition) // _CHECKED_READINGS + 1)
    tap = opd_taps(acquisition.opd[some], bands, interferogram)[0]
    rows = np.unique(tap.row[:: len(tap.row) // _CHECKED_FREQUENCIES + 1])
    matrix = spectral_matrix(bands, interferogram)[rows].astype(cube.dtype)
    grid, at = hadamard_2d(np.tensordot(matrix, cube, 1)), np.isin(tap.row, rows)
    place = np.searchsorted(rows, tap.row[at]), acquisition.row[some][at], acquisition.col[some][at]
    value = acquisition.value.real[some][at] / scale
    noise = np.mean(np.square(acquisition.sigma)) if acquisition.sigma is not None else 0
    size = np.sum(value**2) + 4 * len(value) * noise / scale**2
    return float(np.sum((value - tap.gain[at] * grid[place]) ** 2) / (size + 1e-12 * peak**2))


def unmeasured_detail(acquisition: Acquisition) -> tuple[str, str] | None:
    """Return the resolution that was measured and a warning, or None if it is the full one."""
    side = acquisition.shape[1]
    seen = [1 << int(axis.max()).bit_length() for axis in (acquisition.row, acquisition.col)]
    if seen == [side, side]:
        return None
    covers = f"the scene binned to {seen[0]} x {seen[1]} pixels"
    return covers, (
        f"the finest patterns were never measured, so the cube and its estimate are of {covers}. "
        "Any finer detail is a guess."
    )


def resolution(acquisition: Acquisition, cube: Array) -> dict[str, float | None]:
    """The finest spectral detail that the scan reaches, in bands and in nm at the brightest band.

    Two lines are told apart if the longest path difference holds half a period of their beat.
    """
    if len(cube) == 1:
        return {"resolution_bands": None, "resolution_nm": None}
    reach = max(int(acquisition.opd.max()), -int(acquisition.opd.min()), 1)
    bands, centres = acquisition.n_opd / 2 / reach, acquisition.wavelengths_nm
    if centres is None:
        return {"resolution_bands": bands, "resolution_nm": None}
    peak = int(
        np.clip(cube[:, :: len(cube[0]) // 16 + 1].sum(axis=(1, 2))[1:].argmax(), 0, len(cube) - 2)
    )
    width = centres[peak + 1] ** 2 * (1 / centres[peak + 1] - 1 / centres[peak])
    return {"resolution_bands": bands, "resolution_nm": float(bands * width)}
