"""The public `calibrate` function."""

import os
import warnings

from ..core.errors import InputError, ReconstructionWarning
from ..formats.own.acquisitions import load_acquisition
from ..formats.own.instruments import load_instrument
from ..instrument.acquisition import Acquisition
from ..instrument.model import Instrument
from . import driver


def calibrate(
    acquisition: Acquisition | str | os.PathLike[str],
    *,
    start: Instrument | str | os.PathLike[str] | None = None,
) -> Instrument:
    """Fit the instrument that took an acquisition, from its readings alone.

    `reconstruct` does this by itself. Call it to keep the instrument: to save it, to simulate it,
    or to give it to `reconstruct` as the `calibration` of a dimmer scan.

    Args:
        start: An earlier calibration of the same bench, or its file, to start from.

    Raises:
        InputError: The scan does not determine the instrument; the message says why.

    Warns:
        ReconstructionWarning: The result may be unreliable, for example if a misfit remains.

    >>> from spfti_torch import simulate, synthetic_cube
    >>> bench = calibrate(simulate(synthetic_cube(64, 16, seed=1), ratio=0.3, defects="zpd=0.3"))
    >>> [(defect.name, defect.values.round(2).tolist()) for defect in bench.defects]
    [('zpd', [0.3])]
    """
    if not isinstance(acquisition, Acquisition):
        acquisition = load_acquisition(acquisition)
    if not isinstance(start, Instrument | None):
        start = load_instrument(start)
    found = driver.calibrate(acquisition, saved=start)
    if found.instrument is None:
        raise InputError(f"the instrument cannot be calibrated: {found.report.get('reason')}")
    for message in found.warnings:
        warnings.warn(message, ReconstructionWarning, stacklevel=2)
    return found.instrument
