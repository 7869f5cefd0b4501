"""What a bright scan showed of the instrument, kept for use on dim ones."""

from dataclasses import dataclass

import numpy as np

from ..core.acquisition import Acquisition
from ..core.arrays import Array
from ..core.errors import InputError
from .instrument import band_angles

# A saved position error is used for readings within this many steps of where it was found.
_SAME_STOP = 0.25


@dataclass(frozen=True, eq=False, kw_only=True)
class SavedCalibration:
    """The defects that belong to the instrument. Drift, dark and spikes belong to one scan.

    Attributes:
        phase: Of each band, in radians, with the OPD counted from `opd_origin`.
        polarity: −1 if the burst points down.
        stops, shift: The position error at each stop, both in steps from `opd_origin`.
    """

    opd_step_nm: float | None
    opd_origin: float
    phase: Array
    polarity: int
    stops: Array
    shift: Array

    def check(self, acquisition: Acquisition) -> None:
        """Refuse an acquisition on another grid."""
        ours, theirs = self.opd_step_nm, acquisition.opd_step_nm
        if acquisition.interferogram != "real":
            raise InputError("a saved calibration needs a real interferogram, not a complex one")
        if len(self.phase) != acquisition.shape[0]:
            raise InputError(
                f"the calibration was made for another grid: it has {len(self.phase)} bands, and "
                f"the acquisition has {acquisition.shape[0]}"
            )
        if ours is not None and theirs is not None and abs(ours / theirs - 1) > 1e-6:
            raise InputError(
                f"the calibration was made for another grid: its opd_step_nm is {ours:g}, and the "
                f"acquisition's is {theirs:g}"
            )
        if abs(self.opd_origin - acquisition.opd_origin) > len(self.phase) / 2:
            raise InputError(
                f"the calibration was made for another grid: it has ZPD near OPD index "
                f"{self.opd_origin:g}, and the acquisition near {acquisition.opd_origin:g}"
            )

    def phase_from(self, origin: float) -> Array:
        """`phase`, with the OPD counted from another origin."""
        return self.phase + band_angles(len(self.phase)) * (origin - self.opd_origin)

    def shift_at(self, position: Array, origin: float) -> Array:
        if len(self.stops) == 0:
            return np.zeros(len(position))
        position = position + (origin - self.opd_origin)
        nearest = np.searchsorted((self.stops[1:] + self.stops[:-1]) / 2, position)
        return np.where(np.abs(self.stops[nearest] - position) < _SAME_STOP, self.shift[nearest], 0)
