"""One round of the learned prior on a Gaussian belief about the images."""

from math import isqrt
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.bases import hadamard_2d
from ...subspace.fit import Subspace
from ...subspace.images import Images
from ...subspace.slots import Slots
from ..runtime import Runtime
from .variation import Variation
from .whitening import LEAST_SIDE, on_grid, whiten

# A network of version 1 does not say what share of the Gaussian fit's error it leaves.
USUAL_SHARE = 0.5
# Nor does total variation, which leaves about this share.
_VARIATION_SHARE = 0.7
# With fewer slots than this for each pattern, two more rounds are worth their time: about 0.2 dB.
_SCARCE = 4

# What improves the images: the network, total variation, or nothing.
Prior = Runtime | Variation | None


class Refined(NamedTuple):
    """The images' Hadamard coefficients `mean`, as `(components, patterns)`, and their error.

    Attributes:
        folded: The spectra that `mean` goes with.
        doubt: The network's features of that name, in the components of `doubt_spectra`. If it has
            none, or did not run, they are one number for all pixels.
        share: The share of the Gaussian fit's squared error that `doubt` expects to be left.
        guess: The correction that the network went on from, if any.
    """

    mean: Array
    folded: Array
    doubt: Array
    doubt_spectra: Array
    share: float
    guess: Array | None


def with_guess(version: int, inputs: dict[str, Array], guess: Array | None) -> dict[str, Array]:
    """All inputs of a graph of this version."""
    if version == 1:
        return inputs
    return inputs | {
        "guess": np.zeros_like(inputs["start"]) if guess is None else guess,
        "warm": np.full(1, guess is not None, np.float32),
    }


def mirrored_round(
    network: Runtime, inputs: dict[str, Array], guess: Array, transposed: bool
) -> Array:
    """A round on the mirrored scene, whose errors partly differ. The result is mirrored back."""

    def turn(array: Array) -> Array:
        return array.swapaxes(-2, -1) if transposed else array

    # Mirroring an image changes only the signs of its Hadamard coefficients.
    mirrored = {
        "start": turn(inputs["start"])[..., ::-1],
        "pull": turn(inputs["pull"]) * np.sign(inputs["hadamard"][-1]),
        "gain": turn(inputs["gain"]),
    }
    feed = with_guess(network.version, inputs | mirrored, turn(guess)[..., ::-1])
    feed = {name: np.ascontiguousarray(array) for name, array in feed.items()}
    return turn(network.run(**feed)[:, 0, :, ::-1])


def refine(
    subspace: Subspace,
    slots: Slots,
    images: Images,
    network: Prior,
    earlier: tuple[Array, Array] | None = None,
) -> Refined:
    """It goes on from the `mean` and `folded` of an `earlier` round, whose spectra may differ."""
    scarce = len(slots) < _SCARCE * slots.side**2
    return refine_images(images, subspace.prior, subspace.spectra.folded, network, earlier, scarce)


def refine_images(
    images: Images,
    prior: Array,
    folded: Array,
    network: Prior,
    earlier: tuple[Array, Array] | None = None,
    scarce: bool = False,
) -> Refined:
    """`refine`, for images under this `prior` of each level. `scarce` readings get more rounds."""
    side, guess = isqrt(images.mean.shape[1]), None
    if isinstance(network, Variation):
        root = np.linalg.cholesky(images.covariance.mean(axis=2))
        even = np.full((len(folded), 1, 1, 1), _VARIATION_SHARE**0.5, np.float32)
        mean = network(images, prior, folded)
        return Refined(mean, folded, even, root.T @ folded, _VARIATION_SHARE, None)
    if network is None or side < LEAST_SIDE:
        root = np.linalg.cholesky(images.covariance.mean(axis=2))
        even = np.ones((len(folded), 1, 1, 1), np.float32)
        return Refined(images.mean, folded, even, root.T @ folded, 1.0, None)
    whitened = whiten(images, prior, folded)
    spectra = whitened.colour.T @ folded
    if earlier is not None and network.version > 1:
        change = np.linalg.lstsq(folded.T, earlier[1].T, 1e-6)[0] @ earlier[0] - images.mean
        guess = hadamard_2d(on_grid(np.linalg.solve(whitened.colour, change), side))
    output = network.run(**with_guess(network.version, whitened.inputs, guess))
    if network.version == 1:
        even = np.full((len(folded), 1, 1, 1), USUAL_SHARE**0.5, np.float32)
        return Refined(whitened.corrected(images, output), folded, even, spectra, USUAL_SHARE, None)
    correction, doubt, gram = output[:, 0], output[:, 1:], spectra @ spectra.T
    if earlier is not None and scarce:
        again = mirrored_round(network, whitened.inputs, correction, transposed=False)
        correction = (again + mirrored_round(network, whitened.inputs, again, transposed=True)) / 2
    factors = doubt[:, 1:].reshape(len(doubt), -1)
    left = np.diag(gram) @ np.sum(doubt[:, 0] ** 2, (1, 2)) + np.sum(gram * (factors @ factors.T))
    share = float(left / (np.trace(gram) * side**2))
    return Refined(whitened.corrected(images, correction), folded, doubt, spectra, share, guess)
