"""Random cell cultures that resemble micrographs, as one image for each stain.

The networks train on these. Cells are drawn on a finer grid and binned, as a camera does, so their
edges are sharp. `python -m benchmarks realism` compares their statistics with real cells'.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import expit

from ..core.arrays import Array
from .cells import smooth_field
from .spectra import log_uniform

# The oversampling: fine-grid samples across one pixel.
_FINE = 2
# The odds of each stain, after the nuclei and one stain of the cell's body.
_STAINS = {
    "nuclei": 1.0,
    "reticulum": 2.0,
    "actin": 2.0,
    "cytosol": 1.5,
    "mitochondria": 2.0,
    "membrane": 1.5,
    "nucleoli": 1.0,
    "vesicles": 1.5,
    "few cells": 1.5,
}
_BODY_STAINS = ("reticulum", "actin", "cytosol", "membrane")


@dataclass(frozen=True)
class Culture:
    """The geometry of a cell culture, as maps on the fine grid. Lengths are in its samples.

    Attributes:
        radius: The radius of a typical nucleus.
        owner: The number of the nearest cell.
        cover: How many cells lie over a place.
        edge: The distance to the nearest outline or junction.
        depth: From 0 at a cell's outline to 1 at its centre.
        nucleus: The distance from the nearest nucleus's centre, which is 1 on its outline.
        fibres: Streaks along each cell's long axis, of unit variance.
        rounded: For each cell, whether it is dividing, and so small and bright.
    """

    radius: float
    owner: Array
    cover: Array
    edge: Array
    depth: Array
    nucleus: Array
    fibres: Array
    rounded: Array


def culture_images(rng: np.random.Generator, count: int, side: int) -> Array:
    """`(count, side, side)` abundances of dyes that label different parts of the same cells."""
    culture = _grow(rng, side * _FINE)
    odds = np.array([*_STAINS.values()])
    names = [*rng.choice([*_STAINS], count, p=odds / odds.sum())]
    if rng.random() < 0.8:
        names[:2] = rng.permutation(["nuclei", rng.choice(_BODY_STAINS)])[:count]
    shared = _texture(rng, culture), rng.standard_normal(len(culture.rounded))
    stains = np.stack([_stain(rng, culture, name, *shared) for name in names])
    stains /= _brightness(stains)
    if rng.random() < 0.5:  # No label binds to one structure alone.
        stains += np.tensordot(rng.random((count, count)) ** 4 * rng.uniform(0, 0.3), stains, 1)
    amounts = np.exp(rng.uniform(np.log(0.3), 0, (count, 1, 1)))
    if count > 1 and rng.random() < 0.2:
        stains[-1] = _spots(rng, np.ones_like(culture.cover), log_uniform(rng, 1e-4, 2e-3), 1.4)
        stains[-1] /= stains[-1].max()
        amounts[-1] = log_uniform(rng, 0.04, 0.8)
    return np.asarray(_photographed(rng, stains) * amounts)


def _brightness(images: Array) -> Array:
    high = np.quantile(images, 0.97, axis=(1, 2), keepdims=True)
    peak = images.max(axis=(1, 2), keepdims=True) + 1e-30
    return np.asarray(np.sqrt(peak * np.maximum(high, 0.1 * peak)))


def _centres(rng: np.random.Generator, side: int, nucleus: float, reach: float) -> Array:
    """Draw cell centres as complex numbers, scattered or in colonies, so no nuclei overlap."""
    span = side + 2 * reach
    count = int(np.clip(log_uniform(rng, 0.25, 2.0) * span**2 / (np.pi * reach**2), 2, 4000))
    tries = (rng.uniform(0, span, (3 * count, 2)) - reach) @ [1, 1j]
    if rng.random() < 0.4:
        seeds = tries[rng.integers(max(count // 10, 1), size=len(tries))]
        tries = seeds + rng.normal(0, 1.6 * reach, (len(tries), 2)) @ [1, 1j]
    kept = [rng.uniform(0.1 * side, 0.9 * side, 2) @ [1, 1j]]
    apart = max(2.1 * nucleus, rng.uniform(0.6, 1.4) * reach)
    for centre in tries:
        if len(kept) < count and np.abs(np.array(kept) - centre).min() > apart:
            kept.append(centre)
    return np.array(kept)


def _outline(rng: np.random.Generator, angle: Array, spread: float) -> Array:
    """A cell's radius at each angle: round at a `spread` of 0, and at 1 taut between anchors."""
    turns = np.cumsum(rng.uniform(0.5, 1.5, rng.integers(5, 9)))
    anchors = np.append(0, turns) / turns[-1] * 2 * np.pi - np.pi
    lengths = rng.lognormal(0.15, 0.3, len(turns))
    table = np.linspace(-np.pi, np.pi, 97)
    along = np.interp(table, anchors, np.arange(len(anchors))) % 1
    taut = 1 / np.interp(table, anchors, 1 / np.append(lengths, lengths[0]))
    taut *= 1 - rng.uniform(0.1, 0.4) * np.sin(np.pi * along)
    return np.interp(angle, table, taut**spread)


def _grow(rng: np.random.Generator, side: int) -> Culture:
    radius = _FINE * log_uniform(rng, 1.6, min(max(side / _FINE / 4, 2), 9))
    spread = rng.choice([rng.uniform(0, 0.35), rng.uniform(0.6, 1.1)], p=[0.35, 0.65])
    reach = radius * (rng.uniform(1.3, 1.9) + spread * rng.uniform(0.3, 1.8))
    centres = _centres(rng, side, radius, reach)
    rounded = rng.random(len(centres)) < rng.uniform(0, 0.15)
    rows, cols = np.mgrid[:side, :side]
    warp = smooth_field(rng, side, radius) + 1j * smooth_field(rng, side, radius)
    place = rows + 1j * cols + rng.uniform(0.02, 0.14) * radius * warp
    ruffles = 1 + rng.uniform(0.01, 0.07) * smooth_field(rng, side, radius / 4)
    first, second, nucleus = np.full((3, side, side), 9.0)
    cover, fibres, size = np.zeros((3, side, side))
    owner, streaks = np.zeros((side, side), int), gaussian_filter(rng.normal(size=(64, 64)), 1.0)
    heading, disorder = rng.uniform(0, np.pi), log_uniform(rng, 0.2, 3)
    for index, (centre, divides) in enumerate(zip(centres, rounded, strict=True)):
        near = tuple(
            slice(max(int(c - 3 * reach), 0), max(int(c + 3 * reach), 0))
            for c in (centre.real, centre.imag)
        )
        offset = (place[near] - centre) * np.exp(1j * rng.normal(heading, disorder))
        scale, own = rng.lognormal(0, 0.13), 0.1 if divides else spread
        length = scale * (1.4 * radius if divides else reach)
        stretch = np.exp(abs(rng.normal(0.3 * own, 0.08 + 0.22 * own)))
        body = offset + rng.normal(0, 0.25, 2) @ [1, 1j] * (length - radius)
        body = body.real / stretch + 1j * body.imag * stretch
        oval = stretch**0.25 * rng.uniform(1, 1.25)
        core = np.hypot(offset.real / oval, offset.imag * oval) / (scale * radius)
        distance = np.abs(body) / (length * _outline(rng, np.angle(body), own)) * ruffles[near]
        distance = np.minimum(distance, core / 1.2)
        closest = distance < first[near]
        second[near] = np.minimum(second[near], np.maximum(first[near], distance))
        first[near] = np.minimum(first[near], distance)
        nucleus[near] = np.minimum(nucleus[near], core * (1.4 if divides else 1))
        cover[near] += expit((1 - distance) * length * 2)
        owner[near][closest], size[near][closest] = index, length
        along, across = offset.real[closest] / 7, offset.imag[closest] / 1.2
        fibres[near][closest] = streaks[
            (along + 7 * index).astype(int) % 64, across.astype(int) % 64
        ]
    edge = np.minimum(np.abs(1 - first), np.where(first < 1, (second - first) / 2, 9))
    cover = np.minimum(cover, 1) + rng.choice([0, rng.random()]) * np.maximum(cover - 1, 0)
    edge, depth = edge * np.maximum(size, radius), np.maximum(1 - first, 0)
    return Culture(radius, owner, cover, edge, depth, nucleus, fibres / streaks.std(), rounded)


def _texture(rng: np.random.Generator, culture: Culture) -> Array:
    """Detail at two scales, of unit variance."""
    side, mix = len(culture.cover), rng.uniform(0.2, 1.3)
    fine = smooth_field(rng, side, rng.uniform(0.5, 1.4))
    coarse = smooth_field(rng, side, culture.radius * rng.uniform(0.25, 0.8))
    return np.asarray(np.cos(mix) * fine + np.sin(mix) * coarse)


def _spots(rng: np.random.Generator, where: Array, density: float, size: float) -> Array:
    chance, count = where.ravel() + 1e-9, 2 + int(where.sum() * density)
    places = rng.choice(where.size, count, p=chance / chance.sum())
    spots = np.bincount(places, rng.lognormal(0, 0.5, count), where.size).reshape(where.shape)
    return np.asarray(gaussian_filter(spots, size * rng.uniform(0.6, 1.5)) * 2 * np.pi * size**2)


def _stain(
    rng: np.random.Generator, culture: Culture, name: str, texture: Array, expression: Array
) -> Array:
    """Draw one stain's image. It mixes the shared `texture` and `expression` with its own."""
    cover, radius = culture.cover, culture.radius
    nuclei = expit((1 - culture.nucleus) * radius * rng.uniform(1.2, 3.5))
    around = np.exp(-((np.maximum(culture.nucleus - 1, 0) / rng.uniform(0.3, 1.4)) ** 1.4))
    thickness = cover * (rng.uniform(0.1, 0.9) + culture.depth ** rng.uniform(0.6, 1.6))
    rim, grain = np.exp(-0.5 * (culture.edge / rng.uniform(0.7, 2)) ** 2), rng.uniform(0.07, 0.26)
    if name in ("nuclei", "few cells"):
        dome = np.sqrt(np.maximum(1 - rng.uniform(0, 0.9) * culture.nucleus**2, 0.1))
        image = nuclei * dome + log_uniform(rng, 0.002, 0.05) * thickness
        grain *= 0.7
    elif name in ("reticulum", "mitochondria"):
        image = (
            thickness * (around + rng.uniform(0.02, 0.3)) * (1 - rng.uniform(0.6, 0.95) * nuclei)
        )
        grain *= 1.2 if name == "reticulum" else 2.6
    elif name in ("actin", "membrane"):
        patches = np.exp(rng.uniform(0.2, 1) * smooth_field(rng, len(cover), radius))
        inner = rng.uniform(0.5, 1) * cover + rng.uniform(0, 0.7) ** 2 * thickness
        inner *= np.exp(rng.uniform(0, 0.25) * culture.fibres) * (
            1 - rng.uniform(-0.1, 0.6) * nuclei
        )
        edges = log_uniform(rng, 0.1, 0.8) if name == "actin" else log_uniform(rng, 0.7, 5)
        image = inner + edges * rim * patches * np.minimum(2 * cover, 1)
    elif name == "vesicles":
        where = cover * (around + 0.2) * (1 - rng.choice([0, 0.95]) * nuclei)
        image = _spots(rng, where, log_uniform(rng, 0.003, 0.04), 1.1)
        image += log_uniform(rng, 0.02, 0.4) * thickness
    else:
        image = thickness * (1 - rng.uniform(-0.3, 0.7) * nuclei)
        if name == "nucleoli":
            image += _spots(rng, 1.0 * (culture.nucleus < 0.7), 1.5 / radius**2, radius / 6)
    share = rng.uniform(0, 1.2)
    texture = np.sin(share) * texture + np.cos(share) * _texture(rng, culture)
    levels = np.sin(share) * expression + np.cos(share) * rng.standard_normal(len(expression))
    levels = np.exp(rng.uniform(0.08, 0.4) * levels + rng.uniform(0.2, 1.1) * culture.rounded)
    if name == "few cells":
        levels *= np.where(rng.random(len(levels)) < 0.15, 1, log_uniform(rng, 0.01, 0.15))
    level = gaussian_filter(levels[culture.owner], rng.uniform(0.3, 2))
    return np.asarray(image * np.exp(grain * texture) * level)


def _photographed(rng: np.random.Generator, stains: Array) -> Array:
    """Add blur, haze and a background, bin to pixels, and add each pixel's grain."""
    count, side = len(stains), stains.shape[1] // _FINE
    blur, haze = _FINE * log_uniform(rng, 0.12, 0.7), rng.uniform(1, 4)
    sharp = gaussian_filter(stains, (0, blur, blur))
    images = sharp.reshape(count, side, _FINE, side, _FINE).mean(axis=(2, 4))
    images += log_uniform(rng, 0.02, 0.35) * gaussian_filter(images, (0, haze, haze))
    if rng.random() < 0.6:
        uneven = np.exp(rng.uniform(0, 0.2) * smooth_field(rng, side, side / 3))
        images += log_uniform(rng, 0.005, 0.15) * rng.lognormal(0, 0.6, (count, 1, 1)) * uneven
    grain = log_uniform(rng, 0.002, 0.08) * np.sqrt(images + rng.uniform(0, 0.3) ** 2)
    images += grain * rng.standard_normal(images.shape)
    ceiling = images.max(axis=(1, 2), keepdims=True) * min(rng.uniform(0.7, 2.2), 1)
    return np.asarray(np.clip(images, 0, ceiling))
