"""From one frame's posterior to its cube, dye maps, errors and estimated RSNR."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.diagnostics import joined
from ...core.nonnegative import nonnegative_least_squares
from ...core.quality import POOR_RSNR
from ...core.result import rescaled
from ...core.subbands import as_pixels, level_of
from ...reconstruction import Reconstruction
from ...subspace.images import Images
from ..lowrank.error_map import stated_variance
from ..lowrank.refining import Refined, refine_images
from ..runtime import Runtime
from .filtering import FramePosterior
from .flow import moved, rms_pixels
from .key import Key

# The network overstates its gain on pooled frames, so only this share of it in dB is counted.
_GAIN_KEPT = 0.25
# Readings are unexplained once their squares exceed the noise's by this many standard errors.
_SURE = 6.0
# Light that the spectra lack leaks into all of them, so it costs several times its own energy.
_LEAK = 3.0
# The network runs again once the images have changed by this share of their expected error.
# That saves most of its runs in a slow movie, and costs about 0.2 dB.
_STALE = 0.4
# A frame is treated like a single scan once this share of its finest detail is new.
_MOSTLY_NEW = 0.5
NEW_LIGHT = (
    "the key scan's spectra do not explain these readings, so the maps may be wrong. A new dye has "
    "appeared, or the instrument has changed. Take a new key scan."
)
POOR = f"the estimated RSNR is below {POOR_RSNR:.0f} dB. More light in each frame would help."


def unexplained(belief: FramePosterior) -> float:
    """The share of the frame's energy outside the spectra's span, or 0 if it is insignificant.

    It is measured on the patterns that were read at every stop, since one stop is redundant.
    """
    rows, place = belief.rows, belief.rows.measured[1]
    _, first, repeats = np.unique(rows.slot, return_index=True, return_counts=True)
    stops = np.bincount(place[first])
    spare = stops[place] == stops.max()
    squares, weight = rows.missed_by(belief.mean)[spare] ** 2, 1 / rows.variance[spare]
    if weight @ squares <= spare.sum() + _SURE * math.sqrt(2 * spare.sum()):
        return 0.0
    # The residual has one dimension for each pattern, where the readings have one for each stop.
    each = (weight > 1e-3 * np.median(weight)) / repeats[rows.slot][spare]
    whole = np.sum(belief.mean[:, np.unique(rows.pattern[spare])] ** 2)
    return float(max(each @ (squares - 1 / weight), 0) / whole / np.mean(rows.table[0] ** 2))


def as_images(belief: FramePosterior) -> Images:
    """Convert a frame's posterior to `Images`, counting other frames as further readings."""
    precision = np.linalg.inv(belief.prior).transpose(1, 2, 0)
    normal = belief.precision - precision.take(level_of(np.arange(belief.mean.shape[1])), 2)
    return Images(belief.mean, belief.covariance, normal)


def refined(key: Key, belief: FramePosterior, network: Runtime) -> Refined:
    """Apply the learned prior to a frame. One that is mostly new gets a scan's extra rounds."""
    fit = as_images(belief), belief.prior, key.spectra, key.spectra, network
    first = refine_images(*fit)
    if belief.change[-1] < _MOSTLY_NEW:
        return first
    return refine_images(*fit, (first.mean, first.folded), further=2)


def refining(
    key: Key, beliefs: Iterable[FramePosterior], network: Runtime
) -> Iterator[tuple[FramePosterior, Refined]]:
    """Yield each posterior with its refinement, running the network only when needed.

    The network takes as long as all the rest of a frame. So its last correction is moved along the
    flow and reused, until the images have changed too much.
    """
    last, before, number = None, key.mean, 0
    for belief in beliefs:
        if last is not None:
            both = moved(np.vstack([before, last.mean]), belief.flow).reshape(2, *before.shape)
            before, after = belief.gain @ both
            last = last._replace(mean=after)
        stale = np.sum((belief.mean - before) ** 2) > _STALE * np.einsum("rrp->", belief.covariance)
        if last is None or stale or belief.parent != number:
            before, last = belief.mean, refined(key, belief, network)
        number = belief.number
        yield belief, last._replace(mean=last.mean + belief.mean - before)


def frame_result(
    key: Key,
    first: Reconstruction,
    belief: FramePosterior,
    last: Refined,
    outside: float,
    error_map: bool,
) -> Reconstruction:
    """Build a frame's result. `first` is the key scan's, and `outside` the unexplained share."""
    pixels, side = as_pixels(last.mean).astype(np.float32), key.bench.side
    energy, kept = float(np.sum(last.mean**2)) or 1e-30, last.share**_GAIN_KEPT
    beyond = key.lasting_error + _LEAK * outside
    error = kept * float(np.einsum("rrp->", belief.covariance)) + beyond * energy
    estimate = min(10 * math.log10(1 + energy / error), 300)

    def errors(spectra: Array, values: Array) -> Array:
        """Standard errors of `spectra @ pixels`. Unmodelled error is spread like the light."""
        own = (spectra @ key.spectra @ last.error_spectra.T * (kept / last.share) ** 0.5).astype(
            np.float32
        )
        squares = values**2
        spread = beyond / 2 * (squares + squares.mean(axis=(1, 2), keepdims=True))
        return rescaled(np.sqrt(stated_variance(own, last.error_factors) + spread), key.scale)

    cube = np.tensordot(key.spectra.T.astype(np.float32), pixels, 1)
    fields: dict[str, Any] = {"error_map": errors(key.spectra.T, cube) if error_map else None}
    figures: dict[str, Any] = {
        "frame": belief.number,
        "estimated_rsnr": estimate,
        "unexplained_light": outside,
        "change": float(np.sum((belief.mean - belief.predicted) ** 2) / energy),
        "motion_pixels": rms_pixels(belief.flow) / (belief.number - belief.parent),
    }
    maps = nonnegative_least_squares(key.dyes.T, pixels.reshape(len(pixels), -1))
    maps = maps.reshape(-1, side, side).astype(np.float32)
    amounts = key.unmixing @ last.mean[:, 0] * key.scale / side
    fields["abundances"] = dict(zip(first.spectra, rescaled(maps, key.scale), strict=True))
    fields["abundance_errors"] = dict(zip(first.spectra, errors(key.unmixing, maps), strict=True))
    # A spectrum that is off by an angle moves about half that share of the light between maps.
    lengths = np.linalg.norm(key.dyes, axis=1)[:, None, None]
    light = np.linalg.norm(lengths * maps, axis=0) * key.scale
    for dye, length in zip(first.diagnostics["dyes"], lengths, strict=True):
        own, angle = fields["abundance_errors"][dye["name"]], dye.get("uncertainty_deg") or 0
        own[:] = np.hypot(own, math.radians(angle) / 2 * light / length)
    figures["amounts"] = dict(zip(first.spectra, amounts.tolist(), strict=True))
    notable = outside > max(key.lasting_error, error / energy / _LEAK / 4)
    return Reconstruction(
        cube=rescaled(cube, key.scale, in_place=True),
        method=first.method,
        diagnostics=joined(figures),
        warnings=(*[NEW_LIGHT] * notable, *[POOR] * (estimate < POOR_RSNR and not notable)),
        wavelengths_nm=first.wavelengths_nm,
        spectra=first.spectra,
        **fields,
    )
