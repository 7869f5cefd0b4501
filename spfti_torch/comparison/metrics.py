"""Quality metrics of an estimate against the true cube. None depends on the cube's units."""

import math

import numpy as np
from scipy.ndimage import uniform_filter

from ..core.arrays import Array
from ..core.quality import rsnr

# For each column of the results: its label, and the format of its numbers.
MEASURES = {
    "rsnr_db": ("RSNR (dB)", ".1f"),
    "psnr_db": ("PSNR (dB)", ".1f"),
    "ssim": ("SSIM", ".3f"),
    "spectral_angle_deg": ("Spectral angle (°)", ".1f"),
    "seconds": ("Time (s)", ".2f"),
}
_WINDOW = 7


def score(truth: Array, estimate: Array) -> dict[str, float]:
    """Return the RSNR, PSNR, SSIM and spectral angle. The true cube must not be all zero."""
    truth, estimate = truth.astype(np.float64), estimate.astype(np.float64)
    span = np.ptp(truth) or np.abs(truth).max()
    truth /= span
    estimate /= span
    error = float(np.mean((truth - estimate) ** 2))
    return {
        "rsnr_db": rsnr(truth, estimate),
        "psnr_db": float(-10 * np.log10(error)) if error else math.inf,
        "ssim": float(np.mean([_ssim(*pair) for pair in zip(truth, estimate, strict=True)])),
        "spectral_angle_deg": _spectral_angle(truth, estimate),
    }


def _ssim(truth: Array, estimate: Array) -> float:
    """SSIM (Wang et al., 2004) of a band of range 1, with a flat window and sample covariances."""
    window = min(_WINDOW, len(truth) - 1)
    if window < 3:
        return math.nan
    inner = slice(window // 2, -(window // 2))
    products = np.stack([truth, estimate, truth**2 + estimate**2, truth * estimate])
    x, y, squares, cross = uniform_filter(products, (1, window, window))[:, inner, inner]
    unbiased = window**2 / (window**2 - 1)
    power = x**2 + y**2
    luminance = (2 * x * y + 0.01**2) / (power + 0.01**2)
    contrast = (2 * unbiased * (cross - x * y) + 0.03**2) / (unbiased * (squares - power) + 0.03**2)
    return float(np.mean(luminance * contrast))


def _spectral_angle(truth: Array, estimate: Array) -> float:
    """The mean spectral angle in degrees over nonzero true pixels. A zero estimate gives 90°."""
    true_norm, norm = np.linalg.norm(truth, axis=0), np.linalg.norm(estimate, axis=0)
    lit = true_norm > 0
    cosine = np.sum(truth * estimate, axis=0)[lit] / (true_norm * np.where(norm, norm, 1))[lit]
    return float(np.degrees(np.arccos(np.clip(cosine, -1, 1))).mean())
