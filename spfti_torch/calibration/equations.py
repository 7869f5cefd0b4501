"""The normal equations that `joint_step` solves, summed over the readings of each stop."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from .images import Images
from .instrument import Fringes, Instrument, gain_basis
from .scan import Scan
from .terms import FADING, WARP, Terms


class Prediction(NamedTuple):
    """The fit at each reading.

    Attributes:
        signal: The fitted reading, without the dark offset.
        base: The part of it that a 0/1 mask adds.
        doubt: Its variance from the images' uncertainty.
    """

    signal: Array
    base: Array
    doubt: Array
    gains: Array
    weight: Array


class Equations(NamedTuple):
    """For a change `ΔF` of the components' interferograms at each stop, and of the terms.

    Attributes:
        normal, gradient: Of `ΔF`, as `(stops, rank, rank)` and `(stops, rank)`.
        cross: `(stops, rank, terms)`, between `ΔF` and the terms.
    """

    normal: Array
    gradient: Array
    cross: Array
    terms_normal: Array
    terms_gradient: Array


def normal_equations(
    scan: Scan,
    prediction: Prediction,
    images: Images,
    spectra: Array,
    instrument: Instrument,
    fringes: Fringes,
    terms: Terms,
) -> Equations:
    """The fading terms are included if they are allowed, and count from no fading at all."""
    signal, _, doubt, gains, weight = prediction
    mean, covariance = images.mean, images.covariance
    residual, own = scan.value - instrument.dark - signal, mean.take(scan.pattern, axis=0)
    second = mean[:, :, None] * mean[:, None] + covariance
    fades, clock = terms.allowed[FADING].any(), instrument.clock(scan)
    if fades and instrument.fading is not None:
        faded = fringes.of(spectra @ instrument.fading).T[scan.stop]
        residual = residual + gains * clock * np.einsum("mr,mr->m", own, faded)

    # The gain and the dark offset differ from reading to reading.
    jacobian, shapes = _gain_and_dark(scan, prediction)
    own_gradient = (weight * residual) @ jacobian
    own_gradient[:-1] -= (weight * doubt) @ shapes
    own_normal = (jacobian.T * weight) @ jacobian
    own_normal[:-1, :-1] += (shapes.T * (weight * doubt)) @ shapes

    def summed(factor: Array, matrices: Array) -> Array:
        table = scan.table(weight * gains**2 * factor).T
        return np.asarray(table @ matrices.reshape(len(mean), -1)).reshape(-1, *matrices.shape[1:])

    def at_stops(factor: Array) -> tuple[Array, Array, Array]:
        """The equations of a change that each reading sees times `factor`."""
        scale = weight * gains * factor
        gradient = scan.by_stop(scale * residual) @ own
        gradient -= np.einsum("jrs,sj->jr", summed(factor, covariance), fringes.of(spectra))
        cross = np.stack([scan.by_stop(scale * one) @ jacobian for one in own.T], axis=1)
        return summed(factor, second), gradient, cross

    normal, gradient, cross = at_stops(np.ones(len(scan)))
    optical = terms.optical_shapes(fringes, spectra)
    cross = np.dstack([normal @ optical, cross])
    top = _total(optical, cross)
    terms_normal = np.block([[top], [top[:, WARP.stop :].T, own_normal]])
    terms_gradient = np.append(_total(optical, gradient), own_gradient)
    if fades:
        fading = terms.fading_shapes(fringes, spectra)
        mixed, timed_gradient, timed_cross = at_stops(clock)
        side = _total(fading, np.dstack([mixed @ optical, timed_cross]))
        corner = _total(fading, summed(clock**2, second) @ fading)
        terms_normal = np.block([[terms_normal, side.T], [side, corner]])
        terms_gradient = np.append(terms_gradient, _total(fading, timed_gradient))
        cross = np.dstack([cross, mixed @ fading])
    return Equations(normal, gradient, cross, terms_normal, terms_gradient)


def _gain_and_dark(scan: Scan, prediction: Prediction) -> tuple[Array, Array]:
    """Their Jacobian, and the gain's shapes less their mean within each pattern.

    A gain that is constant within a pattern is that pattern's own brightness.
    """
    shapes, own = (
        gain_basis(scan.time, scan.position, scan.bands),
        prediction.signal - prediction.base,
    )
    within = scan.by_pattern(prediction.weight * own**2)
    means = ((within @ shapes) / (within.sum(axis=1)[:, None] + 1e-300))[scan.pattern]
    jacobian = prediction.signal[:, None] * shapes - own[:, None] * means
    return np.column_stack([jacobian, np.ones(len(scan))]), shapes - means


def _total(left: Array, right: Array) -> Array:
    """The sum of products over the stops and the components."""
    return np.asarray(np.tensordot(left, right, ((0, 1), (0, 1))))
