"""Improving the Gaussian posterior of the images with the learned prior or total variation."""

from math import isqrt
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.bases import hadamard_2d, spectral_matrix
from ...subspace.fit import Subspace
from ...subspace.images import Images
from ...subspace.slots import Slots
from ..runtime import Runtime
from .channels import Channels
from .variation import Variation
from .whitening import LEAST_SIDE, Whitened, on_grid, whiten

# The share of the Gaussian fit's squared error that a network is assumed to leave, if it gives no
# estimate of its own, as in version 1.
USUAL_SHARE = 0.5
# The same share for total variation.
_VARIATION_SHARE = 0.7
# With fewer slots than this for each pattern, further rounds are worth their time: 0.2 to 0.5 dB.
_SCARCE = 4
# Each further round sees the scene in another of these ways: transposed, upside down and mirrored.
_TURNS = ((0, 0, 1), (1, 0, 1), (0, 1, 0), (1, 1, 1), (1, 0, 0), (0, 1, 1), (1, 1, 0))

# What improves the images: the network, total variation, or nothing.
Prior = Runtime | Variation | None


class Refined(NamedTuple):
    """The images' Hadamard coefficients `mean`, as `(components, patterns)`, and their error.

    Attributes:
        folded: The spectra that `mean` goes with.
        error_factors: Each pixel's error covariance as standard errors and factors, in the
            components of `error_spectra`. It is the same for all pixels unless the network
            estimates it.
        share: The share of the Gaussian fit's squared error that is expected to be left.
        guess: The correction that the network was warm-started from, if any.
    """

    mean: Array
    folded: Array
    error_factors: Array
    error_spectra: Array
    share: float
    guess: Array | None


def graph_inputs(
    version: int, whitened: Whitened, spectra: Array, guess: Array | None
) -> tuple[dict[str, Array], Channels | None]:
    """All inputs of a graph of this version, for the model's `spectra` on the band grid."""
    inputs, channels = dict(whitened.inputs), None
    if version > 1:
        inputs["guess"] = np.zeros_like(inputs["start"]) if guess is None else guess
        inputs["warm"] = np.full(1, guess is not None, np.float32)
    if version > 2:
        channels = Channels.of(inputs["start"], whitened.colour.T @ spectra)
        inputs |= channels.inputs(inputs["context"])
    return inputs, channels


def turned_rounds(network: Runtime, inputs: dict[str, Array], guess: Array, count: int) -> Array:
    """The mean correction of `count` further rounds, each on the scene turned in another way.

    Each goes on from the one before, and their errors partly differ.
    """
    # Mirroring an image changes only the signs of its Hadamard coefficients.
    signs, total = np.sign(inputs["hadamard"][-1]), np.zeros_like(guess)
    for transposed, down, across in _TURNS[:count]:
        axes, flip = (-1, -1 - transposed), np.s_[..., :: 1 - 2 * down, :: 1 - 2 * across]
        turned = {
            "start": inputs["start"].swapaxes(*axes)[flip],
            "pull": inputs["pull"].swapaxes(*axes) * np.outer(signs**down, signs**across),
            "gain": inputs["gain"].swapaxes(*axes),
            "guess": guess.swapaxes(*axes)[flip],
            "warm": np.ones(1, np.float32),
        }
        feed = {name: np.ascontiguousarray(array) for name, array in (inputs | turned).items()}
        total += (guess := network.run(**feed)[:, 0][flip].swapaxes(*axes))
    return total / count


def refine(
    subspace: Subspace,
    slots: Slots,
    interferogram: str,
    images: Images,
    network: Prior,
    earlier: tuple[Array, Array] | None = None,
) -> Refined:
    """Apply the image prior, warm-started from an `earlier` round's images and folded spectra."""
    folded = subspace.spectra.folded
    further = len(_TURNS) * (earlier is not None and len(slots) < _SCARCE * slots.side**2)
    spectra = folded @ spectral_matrix(slots.bands, interferogram)
    return refine_images(images, subspace.prior, folded, spectra, network, earlier, further)


def refine_images(
    images: Images,
    prior: Array,
    folded: Array,
    spectra: Array,
    network: Prior,
    earlier: tuple[Array, Array] | None = None,
    further: int = 0,
) -> Refined:
    """Like `refine`, given each level's `prior` covariance. It runs `further` more rounds.

    `spectra` are the components on the band grid, and `folded` the same in any orthonormal basis.
    """
    side, guess = isqrt(images.mean.shape[1]), None

    def evenly(mean: Array, share: float) -> Refined:
        root = np.linalg.cholesky(images.covariance.mean(axis=2))
        even = np.full((len(folded), 1, 1, 1), share**0.5, np.float32)
        return Refined(mean, folded, even, root.T @ folded, share, None)

    if isinstance(network, Variation):
        return evenly(network(images, prior, folded), _VARIATION_SHARE)
    if network is None or side < LEAST_SIDE:
        return evenly(images.mean, 1.0)
    whitened = whiten(images, prior, folded)
    if earlier is not None and network.version > 1:
        change = np.linalg.lstsq(folded.T, earlier[1].T, 1e-6)[0] @ earlier[0] - images.mean
        guess = hadamard_2d(on_grid(np.linalg.solve(whitened.colour, change), side))
    inputs, channels = graph_inputs(network.version, whitened, spectra, guess)
    output = network.run(**inputs)
    if network.version == 1:
        return evenly(whitened.corrected(images, output), USUAL_SHARE)
    correction, error_factors = output[:, 0], output[:, 1:]
    if further:  # A checkpoint of version 2 was released with two, and keeps giving the same cubes.
        count = further if network.version > 2 else min(further, 2)
        correction = turned_rounds(network, inputs, correction, count)
    white = rows = whitened.colour.T @ folded
    if channels is not None:
        # The second standard error is along other directions, which share no factors.
        rows = np.vstack([channels.back, channels.even]) @ white
        second = np.pad(error_factors[:, 1:2], ((0, 0), (0, 2), (0, 0), (0, 0)))
        error_factors = np.concatenate([error_factors[:, [0, 2, 3]], second])
    factors, gram = error_factors[:, 1:].reshape(len(error_factors), -1), rows @ rows.T
    left = np.diag(gram) @ np.sum(error_factors[:, 0] ** 2, (1, 2)) + np.sum(
        gram * (factors @ factors.T)
    )
    share = float(left / (np.vdot(white, white) * side**2))
    return Refined(
        whitened.corrected(images, correction), folded, error_factors, rows, share, guess
    )
