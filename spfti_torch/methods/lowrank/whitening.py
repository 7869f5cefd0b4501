"""Whitening the Gaussian posterior of the images, to make the inputs of the learned prior."""

from math import isqrt
from typing import NamedTuple

import numpy as np

from ...core.algebra import congruent, inverse, power, roots
from ...core.arrays import Array
from ...core.bases import hadamard_2d, hadamard_matrix
from ...core.subbands import level_slices, pattern_order, pattern_places
from ...subspace.images import Images

# The network gets two data-consistency steps, with the prior's precision scaled by these factors.
FIRMNESS = (1.0, 10.0)
# Smaller images have no neighbourhoods for the learned prior to look at.
LEAST_SIDE = 4
_LEVELS_SHOWN = 4


class Whitened(NamedTuple):
    """The network's `inputs`, in components whose errors are uncorrelated and of unit variance.

    `colour` takes such components back to the model's.
    """

    inputs: dict[str, Array]
    colour: Array

    def corrected(self, images: Images, correction: Array) -> Array:
        """The mean of `images` plus the network's output."""
        patterns = hadamard_2d(correction).reshape(len(correction), -1)
        return np.asarray(
            images.mean + self.colour @ patterns[:, pattern_order(correction.shape[1])]
        )


def on_grid(values: Array, side: int) -> Array:
    """Rearrange a last axis in `pattern_order` into float32 `(..., side, side)`."""
    return (
        values.astype(np.float32)
        .take(pattern_places(side), -1)
        .reshape(*values.shape[:-1], side, side)
    )


def whiten(images: Images, prior: Array, folded: Array) -> Whitened:
    """Build the network's inputs. `prior` is each level's covariance, and `folded` the spectra."""
    levels = level_slices(side := isqrt(images.mean.shape[1]))
    root, white = roots(images.covariance.mean(axis=2))
    axes = np.linalg.eigh(white @ prior[-2:].sum(axis=0) @ white)[1]
    turn, colour = axes.T @ white, root @ axes
    mean, covariance = turn @ images.mean, congruent(turn, images.covariance)
    spread = turn @ prior @ turn.T

    # From images z, the exact step is (N + Q)⁻¹ (b − N z), with N and b the normal equations and Q
    # the prior's precision. It is written for z − mean, where float32 suffices.
    firm = congruent(colour.T, images.normal)
    precision = power(spread, -1)
    for at, matrix in zip(levels, precision, strict=True):
        firm[..., at] += FIRMNESS[1] * matrix[..., None]
    pulls, gains = np.empty((2, *mean.shape)), np.empty((2, *covariance.shape))
    for step, (step_covariance, factor) in enumerate(
        zip((covariance, inverse(firm)), FIRMNESS, strict=True)
    ):
        for at, matrix in zip(levels, precision, strict=True):
            kept = matrix @ step_covariance[..., at]
            pulls[step, :, at] = np.einsum("rsp,sp->rp", kept, mean[:, at])
            gains[step, ..., at] = np.eye(len(mean))[..., None] - factor * kept

    shown = np.maximum(np.arange(-_LEVELS_SHOWN, 0) + len(levels), 0)
    light = np.sum((colour.T @ folded) ** 2, axis=1) + 1e-100
    context = [
        *(np.diag(spread[level]) for level in shown),
        *(np.diag(covariance[..., levels[level]].mean(axis=2)) for level in shown),
        light / light.sum(),
    ]
    inputs = {
        "start": hadamard_2d(on_grid(mean, side)),
        "pull": on_grid(pulls, side),
        "gain": on_grid(gains, side),
        "hadamard": hadamard_matrix(side).astype(np.float32),
        "context": np.log(np.clip(context, 1e-4, 1e8)).T.astype(np.float32) / 3,
    }
    return Whitened(inputs, colour)
