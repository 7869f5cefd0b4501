"""The error that remains after the readout's defects are corrected, and advice for the user."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...instrument.stream import Stream
from .halves import HalfLightFit

# Masks whose half-light level is this far from ideal are far from the model, too.
_FAR_OFF = 0.1
_BETTER = {
    False: "Split masks would help most, and alternate ones a little (--patterns).",
    True: "Split masks would help (--patterns split).",
}


class Verdict(NamedTuple):
    """The readout stage's warnings, and the remaining squared `error` over the cube's energy.

    Attributes:
        covers: What the cube is of, if that is not the scene itself.
    """

    warnings: tuple[str, ...] = ()
    error: float = 0.0
    covers: str | None = None


def _white_share(stream: Stream, halves: HalfLightFit) -> float:
    """The image's relative squared error, if the finest patterns hold only a white error."""
    level, power = stream.level[halves.first], halves.level[halves.visit] ** 2
    each = np.bincount(level, power * halves.residual**2 * (halves.weight > 0))
    each = each / (np.bincount(level, power**2 * (halves.weight > 0)) + 1e-300)
    patterns = 0.75 * 4.0 ** np.arange(len(each))
    return float(each[-1] * patterns[-1] / 0.75 / (1 + each[1:] @ patterns[1:]))


def verdict(stream: Stream, halves: HalfLightFit | None, figures: Mapping[str, Any]) -> Verdict:
    warnings, error, covers, alone = [], 0.0, None, stream.masks.count == 1
    better = _BETTER[stream.masks.alternates]
    if "clipped" in figures:
        warnings.append(
            f"the detector saturates: {figures['clipped']:,} readings are clipped at "
            f"{figures['clipping_level']:.4g}, and were left out. They are the brightest, so the "
            "cube may be worse than estimated. Lower the gain or the light."
        )
    if blur := figures.get("blur_pixels"):
        covers = f"the scene blurred by {blur:.2f} pixels"
        warnings.append(
            f"the masks are blurred by {blur:.2f} pixels, so the cube and its estimate are of the "
            "blurred scene. Focus the masks, or make their pixels larger."
        )
    if halves is not None and alone and (blur or "throughput_fine" in figures):
        error = _white_share(stream, halves)
        warnings.append(
            "the masks do not each pass half the light, and single masks cannot tell that from "
            f"the image. The cube may be worse than estimated. {better}"
        )
    if abs(figures.get("throughput_coarse", 1) - 1) > _FAR_OFF:
        warnings.append(
            f"half the light reads {figures['throughput_coarse'] / 2:.0%} of all-on, so the "
            "detector is far from linear or there is stray light. The image's contrast is not to "
            "be trusted."
        )
    if "wander" in figures and alone:
        warnings.append(
            f"the lamp wanders by {figures['wander']:.1%}, and with single masks that cannot be "
            f"removed whole. The cube may be worse than estimated. {better}"
        )
    return Verdict(tuple(warnings), error, covers)
