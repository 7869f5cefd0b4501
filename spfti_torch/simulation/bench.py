"""A real instrument's raw readings: masks, a single port, photon noise and defects."""

import warnings
from dataclasses import replace

import numpy as np

from ..core.arrays import Array, Indices
from ..core.errors import InputError, check_integer, check_positive
from ..core.geometry import check_cube
from ..instrument.defects.phase import Polarity
from ..instrument.defects.wander import Wander
from ..instrument.detectors import DETECTOR_KINDS
from ..instrument.masks import MASKS
from ..instrument.model import Instrument, light_of, response_of, signs_of, visits_on, with_defects
from ..instrument.visits import Visits
from ..readings.raw import Raw
from ..sampling.plans import Plan
from .defects import Defects, defects_rng
from .ideal import noise_sigma

_MOST_PHOTONS = 1e15
# A spike is this many sigmas, times an exponential draw.
_SPIKE_SIGMAS = 100.0
# Up to this share of a cube's energy may be negative, as after subtracting a background.
_SLIGHTLY_NEGATIVE = 0.05


def as_light(cube: Array) -> tuple[Array, list[str]]:
    """Return the cube clipped at 0 for photon noise, and a note if that changed it."""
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
    instrument: Instrument | None = None,
    seed: int = 0,
    span: tuple[float, float] = (0.0, 1.0),
    usual: Array | None = None,
) -> Raw:
    """Simulate the raw readings that a plan takes of a cube.

    Args:
        snr: The SNR of signed patterns on a balanced detector. Every instrument has the same
            detector noise in each sum over pixels, so masks and a single port lose against it.
        photons: The mean count when all pixels are lit, at zero path difference.
        zpd: The OPD index that zero path difference is recorded as.
        instrument: A bench with defects of its own, to which `defects` are added.
        span: The part of the whole measuring time that this pass takes. Passes of one seed share
            their stage's errors, and not their noise, flicker or spikes.
        usual: The cube that sets the noise and the size of the defects, if it is not `cube`.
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
    usual = cube if usual is None else usual
    masks, sigma = MASKS[plan.patterns], noise_sigma(usual, "real", snr)
    sigma *= masks.scale(plan.side)
    per_photon, usual_noise = 0.0, sigma
    if photons is not None:
        check_positive("photons", photons)
        if photons > _MOST_PHOTONS or not usual.any():
            raise InputError(
                f"photons must be at most {_MOST_PHOTONS:g}, and needs a cube that holds light"
            )
        per_photon = usual.sum(dtype=np.float64) / np.sqrt(len(cube)) / photons
        shot = per_photon * np.sqrt(photons) * masks.scale(plan.side) / plan.side
        usual_noise = np.hypot(sigma, shot)
    defects = defects or Defects()
    bench = defects.added_to(instrument or plan.instrument, usual, usual_noise, seed)

    # `rng` differs from the random stream that drew the plan from the same seed.
    later = round(1000 * span[0]) or plan.after
    rng, own_rng = np.random.default_rng([seed, 1 + later]), defects_rng(seed, later)
    own_rng.standard_normal(2 * plan.bands + 1)  # Skip the draws used for the stage's errors.
    lamp = np.maximum(1 + bench.flicker * own_rng.standard_normal(len(plan.opd)), 0)
    visits, sign = visits_on(bench, plan, span), signs_of(bench, plan)
    lamp = np.broadcast_to(lamp, (masks.count, len(lamp)))
    for defect in bench.defects:
        if isinstance(defect, Wander):
            lamp = lamp * defect.drawn(lamp.size, rng).reshape(-1, masks.count).T
    if photons is None:
        readings = lamp * defects.moving(
            lambda x: light_of(bench, x, visits, sign).T, cube, visits, seed
        )
    else:
        light = defects.moving(lambda x: _at_ports(bench, x, visits), cube, visits, seed)
        readings = _counted(bench, light * (lamp / per_photon), sign, rng) * per_photon
    noise = dark + sigma * rng.standard_normal(readings.shape)
    if bench.spikes:
        struck = own_rng.random(readings.shape) < bench.spikes
        noise += usual_noise * _SPIKE_SIGMAS * struck * own_rng.exponential(size=readings.shape)
    readings = response_of(bench, visits).detected(readings.T, noise.T)
    return Raw(
        opd=plan.opd + zpd,
        row=plan.row,
        col=plan.col,
        readings=defects.triggered(readings),
        sign=plan.sign,
        probability=plan.probability,
    )


def _at_ports(bench: Instrument, cube: Array, visits: Visits) -> Array:
    """The light at each port of the interferometer, through the positive and the negative mask."""
    first = replace(bench, patterns="split", detector="single-port")
    ports = (first, with_defects(first, [Polarity(np.ones(1))]))
    return np.stack([light_of(port, cube, visits).T for port in ports])


def _counted(
    bench: Instrument, light: Array, sign: Indices | int, rng: np.random.Generator
) -> Array:
    """Draw `(masks, rows)` readings with Poisson noise, from the ports' mean photon counts."""
    counts = np.tensordot(DETECTOR_KINDS[bench.detector].signs, rng.poisson(light.clip(0)), 1)
    masks = MASKS[bench.patterns]
    mix = np.array(masks.shown) @ [[1, 1], [1, -1]] * masks.scale(bench.side) / bench.side
    return np.asarray(mix @ np.where(sign < 0, counts[::-1], counts))
