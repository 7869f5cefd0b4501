"""How much light a scan takes, and what its readings gain when the total is held fixed."""

import math

# The dB of SNR that a reading gains from ten times the light, by the dominant noise. Detector
# noise is constant, while the variance of shot noise grows with the light.
NOISE_LIMITS = {"detector": 20, "shot": 10}


def light_share(readings: int, n_opd: int, side: int) -> float:
    """A scan's exposure as a share of a full scan's, with one all-on per OPD as in the paper."""
    return (readings + n_opd) / (n_opd * side**2 + n_opd)


def gain_db(share: float, noise_limit: str) -> float:
    """The SNR gained when a scan that takes `share` of a full scan's light is given all of it."""
    return -NOISE_LIMITS[noise_limit] * math.log10(share)
