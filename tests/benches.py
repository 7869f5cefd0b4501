"""An imperfect instrument, written out from its formula. It shares no code with the simulator."""

from dataclasses import replace

import numpy as np
import oracles

from spfti_torch import Acquisition
from spfti_torch.sampling.plans import make_plan
from spfti_torch.simulation.cubes import stain_images

BANDS, SIDE, STEP = 128, 32, 100.0
ANGLES = np.pi * (np.arange(BANDS) + 0.5) / BANDS
DYES = np.exp(-0.5 * ((np.arange(BANDS) - np.array([[36], [42], [52]])) / [[2], [2.5], [4]]) ** 2)
CUBE = np.einsum("db,dij->bij", DYES, stain_images(np.random.default_rng(5), 3, SIDE))


def read(
    cube=CUBE,
    ratio=0.1,
    snr=20,
    seed=0,
    *,
    zpd=0.0,
    phase=0.0,
    shift=0.0,
    gain=lambda time: 1,
    last_dye_gain=None,
    level=0.0,
    dark=0.0,
    spikes=0,
    flicker=0.0,
    first=-BANDS,
    shuffled=False,
):
    """`phase` is one angle or one for each band, and `shift` one or one for each OPD sample."""
    plan, rng = make_plan(SIDE, 2 * BANDS, ratio=ratio, seed=seed), np.random.default_rng(seed + 50)
    rows = np.flatnonzero(plan.opd >= first)
    rows = np.random.default_rng(1).permutation(rows) if shuffled else rows
    opd, row, col = plan.opd[rows], plan.row[rows], plan.col[rows]
    sigma = np.sqrt(np.sum(cube**2) / (2 * cube.size)) * 10 ** (-snr / 20)
    noise, time = rng.standard_normal(len(opd)), np.linspace(-0.5, 0.5, len(opd))
    waves = np.cos(np.outer(np.arange(-BANDS, BANDS) - zpd + shift, ANGLES) + phase) + level

    def values(part):
        patterns = oracles.paley(SIDE) @ part @ oracles.paley(SIDE)
        return np.tensordot(waves, patterns, 1)[opd + BANDS, row, col] / np.sqrt(BANDS)

    value = values(cube)
    if last_dye_gain is not None:
        last = DYES[2, :, None, None] * np.tensordot(np.linalg.pinv(DYES.T)[2], cube, 1)
        value += values(last) * (last_dye_gain(time) - 1)
    value *= gain(time) * (1 + flicker * rng.standard_normal(len(opd)))
    value[rng.choice(len(opd), spikes, replace=False)] += sigma * rng.uniform(50, 300, spikes)
    return Acquisition(
        shape=cube.shape,
        opd=opd,
        row=row,
        col=col,
        value=value + sigma * (noise + dark),
        probability=plan.probability[rows],
        sigma=sigma,
        opd_step_nm=STEP,
    )


def jitter(steps, seed=3):
    return steps * np.random.default_rng(seed).standard_normal(2 * BANDS)


def subset(acquisition, kept):
    names = ("opd", "row", "col", "value", "probability")
    return replace(acquisition, **{name: getattr(acquisition, name)[kept] for name in names})


def write_table(path, **columns):
    """A column's title may be given as `titles={name: title}`."""
    titles = columns.pop("titles", {})
    header = ",".join(titles.get(name, name) for name in columns)
    np.savetxt(
        path,
        np.column_stack([*columns.values()]),
        "%.12g",
        ",",
        header=header,
        comments="",
        encoding="utf-8",
    )
