"""A real instrument's raw readings: masks, a single port, photon noise and defects."""

import warnings

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError, check_integer, check_positive
from ..core.geometry import check_cube
from ..readings.raw import Raw
from ..sampling.plans import Plan
from .defects import SPIKE_SIGMAS, Defects
from .ideal import noise_sigma, noiseless_values

_MOST_PHOTONS = 1e15
# Up to this share of a cube's energy may be negative, as after subtracting a background.
_SLIGHTLY_NEGATIVE = 0.05


def as_light(cube: Array) -> tuple[Array, list[str]]:
    """The cube with no voxel below 0, as photon noise needs it, and a note if that changed it."""
    if cube.min() >= 0:
        return cube, []
    clipped = np.maximum(cube, 0)
    unit = cube / np.abs(cube).max()
    share = float(np.sum(np.minimum(unit, 0) ** 2, dtype=float) / np.sum(unit**2, dtype=float))
    if share > _SLIGHTLY_NEGATIVE:
        raise InputError(
            f"photons needs a cube of light, but {share:.0%} of this one's energy is negative"
        )
    count, least = np.count_nonzero(cube < 0), cube.min()
    return clipped, [f"set {count:,} negative voxel(s), down to {least:.2g}, to 0 for photon noise"]


def simulate_raw(
    cube: Array,
    plan: Plan,
    *,
    snr: float = 20.0,
    photons: float | None = None,
    dark: float = 0.0,
    zpd: int = 0,
    defects: Defects | None = None,
    seed: int = 0,
    span: tuple[float, float] = (0.0, 1.0),
) -> Raw:
    """Run a plan on a cube.

    Args:
        snr: That of signed patterns on a balanced detector. Every instrument has the same
            detector noise in each sum over pixels, so masks and a single port lose against it.
        photons: The mean count when all pixels are lit, at zero path difference.
        zpd: The OPD index that zero path difference is recorded as.
        span: The part of the whole measuring time that this pass takes. Passes of one seed share
            their stage's errors, and not their noise.
    """
    cube = check_cube(cube)
    check_integer("seed", seed, 0)
    if photons is not None:
        cube, notes = as_light(cube)
        for note in notes:
            warnings.warn(note, stacklevel=3)
    if cube.shape != (plan.bands, plan.side, plan.side):
        raise InputError(
            f"the cube has shape {cube.shape}, but the plan has {plan.bands} bands "
            f"and side {plan.side}"
        )
    if not np.isfinite(dark):
        raise InputError(f"dark must be a finite number, not {dark}")
    # Not the stream that drew the plan from the same seed.
    rng, zero = np.random.default_rng([seed, 1 + round(1000 * span[0])]), np.zeros_like(plan.opd)
    defects, own_rng = defects or Defects(), np.random.default_rng([seed, 2])
    if defects.given():
        values = defects.values(cube, plan, own_rng, span)
    else:
        slots = [(k, *p) for k in (zero, plan.opd) for p in ((zero, zero), (plan.row, plan.col))]
        values = noiseless_values(cube, "real", *np.concatenate(slots, axis=1)).reshape(2, 2, -1)
    halves = np.array([[1, 1], [1, -1]]) / 2
    # The light at each port of the interferometer, through the positive and the negative mask.
    light = plan.side * np.einsum("pk,mw,kwn->pmn", halves, halves, values)
    if photons is not None:
        check_positive("photons", photons)
        if photons > _MOST_PHOTONS or not cube.any():
            raise InputError(
                f"photons must be at most {_MOST_PHOTONS:g}, and needs a cube that holds light"
            )
        per_photon = plan.side * values[0, 0, len(zero) // 2] / photons
        light = rng.poisson(np.maximum(light, 0) / per_photon) * per_photon
    masks = light[0] if plan.detector == "single-port" else light[0] - light[1]
    sigma = noise_sigma(cube, "real", snr)
    if plan.patterns == "hadamard":
        readings = (masks[:1] - masks[1:]) / plan.side
    else:
        readings, sigma = masks[: 2 if plan.patterns == "split" else 1], sigma * plan.side
    readings = readings + dark + sigma * rng.standard_normal(readings.shape)
    if defects.dark or defects.spikes:
        if photons is not None:  # With no detector noise, the photons' own sets the size.
            sigma = np.hypot(
                sigma,
                per_photon * np.sqrt(photons) / (plan.side if plan.patterns == "hadamard" else 1),
            )
        struck = own_rng.random(readings.shape) < defects.spikes
        spikes = SPIKE_SIGMAS * struck * own_rng.exponential(size=readings.shape)
        readings = readings + sigma * (defects.dark + spikes)
    return Raw(
        opd=plan.opd + zpd,
        row=plan.row,
        col=plan.col,
        readings=readings.T,
        probability=plan.probability,
    )
