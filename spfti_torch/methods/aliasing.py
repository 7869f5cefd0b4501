"""Unfolding the spectrum when the OPD step undersamples the light (bandpass sampling).

A step `d` cannot tell the wavenumber `ν` from `n / d ± ν`. So the wavenumbers fall into Nyquist
*zones* of width `1 / 2d`, each of which is folded onto the bands, every other one backwards. That
is no loss if all the light lies in one zone, but only the user can say which.
"""

import os
from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.geometry import band_wavenumbers
from ..core.printable import listed
from ..dyes.spectra import entries_of, find_dyes, is_auto
from ..formats.spectra.reading import Dye
from ..instrument.acquisition import Acquisition
from ..sampling.designed import VISIBLE_NM
from .options import Options

# Light outside the chosen zone is worth a warning from this share on.
_NOTABLE = 0.05
_SAMPLES = 1000


def _known_light(options: Options) -> list[tuple[str, Array, Array]]:
    """The name, wavenumbers and weights of each named dye, or else of the range that was given."""
    entries = [] if options.dyes is None else entries_of(options.dyes)
    named = (e for e in entries if isinstance(e, str | os.PathLike | Dye) and not is_auto(e))
    light = []
    for dye in (dye for entry in named for dye in find_dyes(entry)):
        order = np.argsort(dye.wavenumbers)
        even = np.linspace(dye.wavenumbers.min(), dye.wavenumbers.max(), _SAMPLES)
        light.append((dye.name, even, np.interp(even, dye.wavenumbers[order], dye.emission[order])))
    if not light and options.wavelengths_nm is not None:
        first, last = 1 / np.maximum(options.wavelengths_nm, 1)
        even = np.linspace(first, last, _SAMPLES)
        light.append(("the range", even, np.ones(_SAMPLES)))
    return light


class Zone:
    """The Nyquist zone with most of the light of the given dyes or range. Zone 0 is unaliased."""

    def __init__(self, scan: Acquisition, options: Options) -> None:
        self.scan, self.number, self._warnings = scan, 0, []
        plain = scan.interferogram == "real" and scan.band_wavelengths_nm is None
        self.step = scan.opd_step_nm if plain else None
        self.is_known = self.step is None or bool(light := _known_light(options))
        if self.step is None or not self.is_known:
            return
        zones = [np.floor(2 * self.step * wavenumbers) for _, wavenumbers, _ in light]
        shares = [weights / (weights.sum() or 1) for *_, weights in light]
        numbers, which = np.unique(np.concatenate(zones), return_inverse=True)
        held = np.bincount(which, np.concatenate(shares)) / len(light)
        self.number = int(numbers[held.argmax()]) * bool(held.max() > 0.5)
        outside = [
            f"{lost:.0%} of {name}"
            for (name, *_), zone, share in zip(light, zones, shares, strict=True)
            if (lost := share[zone != self.number].sum()) > _NOTABLE
        ]
        if outside:
            self._warnings.append(
                f"an OPD step of {self.step:g} nm aliases the light. The cube covers {self._span}, "
                f"and {listed(outside)} lies outside that. Any light there is folded into the cube "
                "at wrong wavelengths; a smaller step would avoid it."
            )
        if self.number and scan.position is not None:
            self._warnings.append(
                "the recorded positions were applied as if the step did not alias the light, so "
                "the cube may be worse than estimated."
            )

    @property
    def _span(self) -> str:
        nyquist = 2 * (self.step or 0)
        longest = f"to {nyquist / self.number:.0f} nm" if self.number else "nm and more"
        return f"{nyquist / (self.number + 1):.0f} {longest}"

    @property
    def wavelengths_nm(self) -> Array | None:
        if not (self.number and self.step):
            return self.scan.wavelengths_nm
        folded = band_wavenumbers(self.scan.shape[0], "real", self.step)
        return np.asarray(1 / (folded + self.number / (2 * self.step)))

    def unfolded(self, ideal: Acquisition) -> Acquisition:
        """Unfold a scan into this zone. In odd zones, negating odd samples reverses the bands."""
        if not self.number:
            return ideal
        value = np.where(ideal.opd * self.number % 2, -ideal.value, ideal.value)
        return replace(ideal, value=value, band_wavelengths_nm=self.wavelengths_nm)

    def warnings(self, cube: Array) -> list[str]:
        if self.is_known or self.step is None or 2 * self.step <= VISIBLE_NM[0]:
            return self._warnings
        light = np.square(cube.sum(axis=(1, 2), dtype=np.float64))
        seen = band_wavenumbers(len(cube), "real", self.step)
        alias = 1 / (1 / self.step - seen)
        light, total = light * (alias >= VISIBLE_NM[0]), light.sum()
        if not light.sum() > _NOTABLE * total:
            return []
        return [
            f"an OPD step of {self.step:g} nm aliases light below {2 * self.step:g} nm, so what "
            f"shows at {1 / seen[light.argmax()]:.0f} nm may be at {alias[light.argmax()]:.0f} nm. "
            "Give the light's range (--wavelengths) or name the dyes, to unfold the spectrum."
        ]
