"""Finds the constants of the density `designed`, on synthetic scenes alone.

An evolution strategy raises the mean RSNR of the default method. Each trial measures one scene with
two opposite changes of the constants. A scene with a drifting line counts only while it does worse
than under `paper`, and then counts more. It takes about 10 minutes on two cores.
"""

import multiprocessing

import numpy as np

from spfti_torch import Acquisition, rsnr, simulate
from spfti_torch.core.arrays import Array
from spfti_torch.methods.table import prepare
from spfti_torch.sampling import designed
from spfti_torch.simulation.cells import smooth_field
from spfti_torch.simulation.cubes import imperfect_cube, stain_images
from spfti_torch.simulation.ideal import noise_sigma, noiseless_values
from spfti_torch.simulation.spectra import log_uniform, random_spectra

from .measuring import show

BANDS, SIDE, STEPS, TRIALS = 256, 64, 45, 24
_START = np.array([
    [0.2, 0.45], [2.5, 0.0], [0.65, 0.1], [3.0, 0.0], [1.0, 0.0], [0.1, -0.3],
    [3.5, 0.0], [2.5, 0.2], [2.0, 0.0], [0.3, 0.3], [1.2, 0.0], [1.0, 0.0],
])  # fmt: skip
# How far a trial moves the logarithm of each value.
_SPREAD = np.array([0.3, 0.2, 0.3, 0.25, 0.8, 0.5, 0.2, 0.4, 0.25, 0.6, 0.25, 0.2])
# One trial in four has a drifting line, which may lose this many dB before it counts this much.
_ALLOWED_LOSS, _PENALTY = 0.3, 3.0


def few_dyes(rng: np.random.Generator) -> Array:
    """Dyes in and around the visible bands."""
    spectra = random_spectra(rng, BANDS // 2, int(rng.choice([2, 3, 3, 4, 5])))
    return imperfect_cube(rng, np.pad(spectra, [(0, 0), (24, BANDS // 2 - 24)]), SIDE)


def drifting_line(rng: np.random.Generator) -> Array:
    centre = 82 + rng.uniform(4, 12) * smooth_field(rng, SIDE, SIDE * rng.uniform(0.1, 0.5))
    offset = (np.arange(BANDS)[:, None, None] - centre) / rng.uniform(1, 3)
    return np.asarray(stain_images(rng, 1, SIDE) * np.exp(-0.5 * offset**2))


def _measured(cube: Array, count: int, snr: float, tuned: Array, seed: int) -> Acquisition:
    rng, shape = np.random.default_rng(seed), designed.shape_for(count, SIDE, tuned)
    table = designed.expected_counts(count, SIDE, BANDS, designed.Light(), shape)
    pattern, k = designed.draw_systematically(*table, count, rng)
    (row, col), sigma = np.divmod(pattern, SIDE), noise_sigma(cube, "real", snr)
    value = noiseless_values(cube, "real", k, row, col) + sigma * rng.standard_normal(count)
    return Acquisition(shape=(BANDS, SIDE, SIDE), opd=k, row=row, col=col, value=value, sigma=sigma)


def trial(tuned: Array, seed: int) -> Array:
    """One estimate of the gradient, in units of `_SPREAD`."""
    rng, drifts = np.random.default_rng([12, seed]), seed % 4 == 0
    cube, snr = drifting_line(rng) if drifts else few_dyes(rng), rng.uniform(14, 26)
    ratio = log_uniform(rng, 0.004 if drifts else 0.001, 0.12)
    count, change = round(ratio * 2 * BANDS * SIDE**2), rng.choice([-1, 1], len(tuned))
    # What the default method falls back on for such a scene, without the cost of finding that out.
    solve = prepare("ista" if drifts else "lowrank", calibrate="off")
    scores = []
    for sign in (1, -1):
        moved = tuned * np.stack([np.exp(sign * change * _SPREAD), np.ones(len(tuned))], 1)
        scores.append(rsnr(cube, solve(_measured(cube, count, snr, moved, seed)).cube))
    if drifts:
        paper = rsnr(cube, solve(simulate(cube, ratio=ratio, snr=snr, seed=seed)).cube)
        scores = [_PENALTY * min(score, paper - _ALLOWED_LOSS) for score in scores]
    slope = np.clip(scores[0] - scores[1], -2, 2) * change
    return np.outer(slope, [1, np.log(count / SIDE**2 / 5) / 1.4])


def main() -> None:
    tuned, late = _START.copy(), []
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        for step in range(STEPS):
            seeds = range(step * TRIALS, (step + 1) * TRIALS)
            gradient = np.mean(pool.starmap(trial, [(tuned, seed) for seed in seeds], 1), axis=0)
            move = (1 - 0.7 * step / STEPS) * gradient * _SPREAD[:, None]
            tuned = np.stack([tuned[:, 0] * np.exp(move[:, 0]), tuned[:, 1] + move[:, 1] / 3], 1)
            late.append(tuned)
            print(step, tuned.round(2).tolist(), flush=True)
    found = zip(designed.Shape._fields, np.mean(late[-STEPS // 3 :], axis=0), strict=True)
    rows = [[name, f"{value:.3g}", f"{power:.2f}"] for name, (value, power) in found]
    show("The density designed", ["Constant", "Value", "Power of the light"], rows)
