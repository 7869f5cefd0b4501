"""Cutting the continuous trace of a data acquisition card (DAQ) into one reading for each mask."""

from collections.abc import Iterator
from functools import partial
from typing import IO

import numpy as np

from ..core.arrays import Array, Indices
from ..core.errors import InputError
from ..core.variances import MEDIAN_OF_CHI_SQUARE, fit_variance
from ..formats.tables.long import Column, long_columns
from ..formats.tables.reading import Table, plain
from ..sampling.plans import Plan
from . import layouts
from .columns import is_header
from .raw import Raw, Setup
from .slips import planned

# The most samples that are in memory at a time, and that one mask may use.
_AT_ONCE = 2**20
# A trigger switches only this share of its range beyond the middle, so that noise cannot switch it.
_HYSTERESIS = 0.15
# A sample has settled if its squared deviation is at most this multiple of a mask's late samples'.
_SETTLED = 1.1


def read_trace(stream: IO[bytes], name: str, setup: Setup, plan: Plan, notes: list[str]) -> Raw:
    """Average a trace into one reading for each mask, cut by `trigger` or `samples_per_mask`."""
    names = ",".join(filter(None, (setup.column, setup.trigger)))
    header, masks = partial(is_header, column=names), len(plan.opd) * plan.masks
    with long_columns(stream, name, header, setup.decimal, partial(_channels, setup)) as columns:
        signal = columns[0]
        if setup.samples_per_mask is None:
            starts = _edges(columns[1], setup.trigger_edge or "rising", masks, name)
        else:
            starts = _even_starts(len(signal), setup.samples_per_mask, masks, name)
            if (lacking := int(masks * setup.samples_per_mask) - len(signal)) > 0:
                notes.append(f"the trace is {lacking:,} sample(s) short, presumably at its end")
        # The stage's moves leave longer gaps, of which only the usual length is taken.
        gaps = np.diff(starts, append=len(signal))
        length = min(int(np.median(gaps)), _AT_ONCE)
        if gaps.min() < 0.75 * length:
            short = int(gaps.argmin())
            raise InputError(
                f"{name}: mask {short + 1:,} has {gaps[short]:,} samples, where most have "
                f"{length:,}. A trigger may be false, or the trace cut off"
            )
        window = _window(signal, starts, length := min(length, int(gaps.min())), setup)
        means, variance = _means(signal, starts + window.start, len(window))
    notes.append(
        f"cut {len(signal):,} samples into {masks:,} masks, and averaged samples "
        f"{window.start + 1} to {window.stop} of each"
    )
    sigma = None if variance is None else np.sqrt(variance.reshape(-1, plan.masks).mean(axis=1))
    return planned(plan, means, sigma=sigma, time=1.0 * starts[:: plan.masks])


def _channels(setup: Setup, table: Table) -> list[int]:
    """The column indices of the signal and, if there is one, of the trigger."""
    trigger = layouts.picked(table, setup.trigger, 1, "--trigger") if setup.trigger else []
    if setup.column is not None:
        signal = layouts.picked(table, setup.column, 1)
    elif table.width == 1 + len(trigger):
        signal = [n for n in range(table.width) if n not in trigger]
    else:
        aside = [
            n for n, x in enumerate(table.names or ()) if plain(x).startswith(("time", "trig"))
        ]
        signal = [layouts.only_signal(table, aside + trigger, _AT_ONCE**2)]
    if signal == trigger:
        raise InputError("--column and --trigger name the same column")
    return signal + trigger


def _edges(trigger: Column, edge: str, masks: int, name: str) -> Indices:
    """The sample at which each mask starts. A pulse that is on from the first sample counts."""
    middle, margin = (trigger.high + trigger.low) / 2, _HYSTERESIS * (trigger.high - trigger.low)
    found, count, state = [np.zeros(0, np.int64)], 0, 0
    for first in range(0, len(trigger), _AT_ONCE):
        level = (trigger.read(first, _AT_ONCE) - middle) * (-1 if edge == "falling" else 1)
        clear = np.flatnonzero(np.abs(level) > margin)
        states = np.append(state, np.sign(level[clear]))
        change = np.diff(states)
        at = first + clear[change != 0 if edge == "both" else change > 0]
        state, count = states[-1], count + len(at)
        found += [at] * (count <= masks + 1)
    starts = np.concatenate(found)
    if count == masks + 1 and starts[0] == 0:  # The first is only the trigger's idle level.
        return starts[1:]
    if count != masks:
        raise InputError(
            f"{name} has {count:,} triggers, but the plan has {masks:,} masks. Check --trigger, "
            "--trigger-edge and the plan"
        )
    return starts


def _even_starts(samples: int, each: float, masks: int, name: str) -> Indices:
    if not masks - 0.25 <= samples / each < masks + 1:
        raise InputError(
            f"{name} has {samples:,} samples, which is {samples / each:,.10g} masks of {each:g}, "
            f"but the plan has {masks:,} masks"
        )
    return np.asarray(np.ceil(np.arange(masks) * each), np.int64)


def _batches(signal: Column, starts: Indices, length: int) -> Iterator[Array]:
    """The samples of each mask, as `(masks, length)`."""
    for some in np.split(starts, np.flatnonzero(np.diff(starts // _AT_ONCE)) + 1):
        samples = signal.read(int(some[0]), int(some[-1] - some[0]) + length)
        yield samples[(some - some[0])[:, None] + np.arange(length)]


def _window(signal: Column, starts: Indices, length: int, setup: Setup) -> range:
    """The samples of a mask that have settled: the longest run that stays at the mask's level."""
    if (skipped := setup.settle_samples) is not None:
        if skipped >= length:
            raise InputError(f"--settle-samples {skipped} leaves none of a mask's {length} samples")
        return range(skipped, length)
    strays, late = np.zeros(length), slice(length // 2, length - length // 8)
    for batch in _batches(signal, starts, length):
        strays += np.sum((batch - np.median(batch[:, late], axis=1, keepdims=True)) ** 2, axis=0)
    # The late samples set the level, so they deviate less from it. Allow the early ones more.
    room = (_SETTLED + 5 / np.sqrt(len(starts))) * np.where(
        np.arange(length) < late.start, 1 + 4 / length, 1
    )
    settled = np.pad(strays <= room * np.median(strays[late]), 1)
    first, last = np.flatnonzero(np.diff(settled)).reshape(-1, 2).T
    best = np.argmax(last - first)
    return range(first[best], last[best])


def _means(signal: Column, starts: Indices, length: int) -> tuple[Array, Array | None]:
    """Each mask's mean, and the variance of that mean if there are enough samples."""
    half, parts = max(length // 2, 1), []
    for batch in _batches(signal, starts, length):
        apart = batch[:, :half].mean(axis=1) - batch[:, -half:].mean(axis=1)
        parts.append([batch.mean(axis=1), batch.var(axis=1), apart**2 * half / 2])
    means, scatter, slow = np.hstack(parts)
    if length < 2 or not scatter.any():
        return means, None
    own, freedom = scatter * length / (length - 1), length - 1
    shapes = np.stack([np.ones(len(means)), np.abs(means)])
    usual = fit_variance(own, shapes) @ shapes
    # Shrink each mask's noisy variance towards the fitted one (empirical Bayes).
    real = max(np.var(np.minimum(own / usual, 25)) - 2 / freedom, 0)
    variance = usual + (own - usual) * real / (real + 2 / freedom)
    # Noise that is correlated from sample to sample averages out less, as the two halves show.
    factor = max(np.median(slow / variance) / MEDIAN_OF_CHI_SQUARE, 1)
    return means, variance * factor / length
