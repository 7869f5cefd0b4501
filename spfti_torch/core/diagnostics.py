"""The keys and types of a result's `diagnostics`, which is a plain dictionary, ready for JSON."""

from typing import Any, TypedDict, cast


class Diagnostics(TypedDict, total=False):
    """Numbers that describe a reconstruction. Which keys are present depends on the method.

    Attributes:
        estimated_rsnr: Low rank: the RSNR to expect, in dB. None if the fit could not be checked.
        estimate_covers: The level of detail that this estimate applies to, in words.
        rank: Low rank: the number of spectra that were kept.
        misfit: The squared error on held-out readings over their noise variance.
        ista_share: How much of `lowrank`'s cube is ISTA's.
        bpdn_share: How much of `lowrank`'s cube is BPDN's.
        updated: Whether the result is an update of `previous`.
        dyes: For each dye: its `name`, `peak_nm`, `amount`, whether it was `detected`, and more.
        unexplained_light: The share of the energy that the dyes do not explain.
        calibration: Its `status`, the corrected defects (`mended`), and the size of each.
        sigma: The standard deviation of one reading's noise.
        sigma_source: Where `sigma` came from.
        ratio: The readings, as a share of a full scan.
        estimated_snr: The SNR of a full scan, in dB.
        resolution_bands: The finest spectral detail that the scan resolves, in bands.
        resolution_nm: The spectral resolution in nm, at the brightest band.
        converged: Classical methods: whether they reached their tolerance.
        iterations: Classical methods: the number of iterations.
        gap: BPDN: the relative duality gap.
        epsilon: BPDN: the bound on the residual.
        residual: The norm of the weighted residual.
        l1: BPDN: the ℓ1 norm of the wavelet coefficients.
        weight: FISTA and total variation: the penalty's weight.
        change: The solver's last relative change. For a frame, the share of its energy that is new.
        frames: A movie: each frame's own diagnostics.
        interval_s: A movie: the time from frame to frame.
        frame: A frame's number. The key scan's is 0.
        amounts: A frame's mean amount of each dye.
        motion_pixels: How far the sample moved since the frame before.
        source: The scan's file, in a time stack.
    """

    estimated_rsnr: float | None
    estimate_covers: str
    rank: int
    misfit: float | None
    ista_share: float
    bpdn_share: float
    updated: bool
    dyes: list[dict[str, Any]]
    unexplained_light: float
    calibration: dict[str, Any]
    sigma: float
    sigma_source: str
    ratio: float
    estimated_snr: float | None
    resolution_bands: float | None
    resolution_nm: float | None
    converged: bool
    iterations: int
    gap: float
    epsilon: float
    residual: float
    l1: float
    weight: float
    change: float
    frames: list[dict[str, Any]]
    interval_s: float | None
    frame: int
    amounts: dict[str, float]
    motion_pixels: float
    source: str


def joined(*parts: Any) -> Diagnostics:
    """One set of diagnostics from several dictionaries. A later one overrides an earlier."""
    return cast(Diagnostics, {key: value for part in parts for key, value in part.items()})
