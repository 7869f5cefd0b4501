"""Batches and errors for the low-rank network."""

from collections import defaultdict
from functools import cache, cached_property, lru_cache
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from spfti_torch.core.algebra import power
from spfti_torch.core.arrays import Array
from spfti_torch.core.quality import COVERAGE, INTERVAL
from spfti_torch.graphs.base import Graph, single_precision
from spfti_torch.graphs.lowrank import ChannelPrior
from spfti_torch.methods.lowrank.channels import Channels

from .bank import Example, example_of, load_bank, tensors
from .beliefs import fitted
from .module import Score
from .scenes import TRAINING, Key, Scenes

_PER_PATTERN = ("pull", "gain")
# The chances that the network has been round 0, 1 or 2 times before the round that it learns from.
_ROUNDS_BEFORE = (0.5, 0.38, 0.12)
# The error is learned in this many bands, and along this many mixtures of bands, as a dye's map is.
_BANDS, _MIXTURES = 8, 4
# This many scenes in a row have one shape, so that they go through the network together.
_RUN = 6
# This share of the scenes is shifted by a constant, so that some are not dark or not positive.
_SHIFTED = 0.1
# The weight of each channel's own error in dB beside the cube's, which a dim dye hardly shows in.
_FAIRNESS = 0.25


class Task:
    def __init__(self, scenes: Scenes) -> None:
        self._scenes = scenes
        self._validation = cache(lambda key: example_of(fitted(scenes, key)))
        self._order = lru_cache(maxsize=2)(self._shuffled)

    @cached_property
    def _groups(self) -> list[list[Example]]:
        groups = defaultdict(list)
        for example in load_bank(self._scenes):
            groups[example["start"].shape].append(example)
        return [*groups.values()]

    def _shuffled(self, epoch: int) -> list[list[Example]]:
        """The whole bank, in runs of one shape."""
        rng, runs = self._scenes.generator(Key(TRAINING, epoch), 5), []
        for group in self._groups:
            places = np.resize(rng.permutation(len(group)), (-(-len(group) // _RUN), _RUN))
            runs += [[group[place] for place in run] for run in places]
        return [runs[place] for place in rng.permutation(len(runs))]

    def batch(self, keys: list[Key]) -> list[tuple[Example, int]]:
        """Each example, with the number of rounds that come before the one that counts."""
        batch = []
        for key in keys:
            rng, before = self._scenes.generator(key, 2), 1
            if key.stream == TRAINING:
                run, member = divmod(key.number, _RUN)
                epoch, place = divmod(run, sum(-(-len(group) // _RUN) for group in self._groups))
                example = turned(self._order(epoch)[place][member], rng)
                if rng.random() < _SHIFTED:
                    level = example["start"].mean((1, 2), keepdim=True)
                    example["start"] = example["start"] + rng.uniform(-1.2, 2) * level
                chance = self._scenes.generator(Key(TRAINING, run), 6)
                before = int(chance.choice(len(_ROUNDS_BEFORE), p=_ROUNDS_BEFORE))
            else:
                example = self._validation(key)
            measures = _measures(example["spectra"].double().numpy(), rng)
            batch.append((prepared(example) | measures, before))
        return batch

    def score(self, network: Graph, batch: list[tuple[Example, int]]) -> Score:
        errors, extra = [], batch[0][0]["floor"].new_zeros(())
        for (_, before), run in groupby(batch, lambda pair: (pair[0]["start"].shape, pair[1])):
            examples = [example for example, _ in run]
            scenes = {name: torch.stack([own[name] for own in examples]) for name in examples[0]}
            output = refined(network, scenes, before)
            with single_precision(output):
                miss = (output[:, :, 0] - scenes["target"]).flatten(2)
                errors.append((scenes["metric"] @ miss).square().sum((1, 2)) + scenes["floor"])
                extra = extra + len(examples) / len(batch) * _further_loss(scenes, miss, output)
        return Score(torch.cat(errors), extra)


def prepared(example: Example) -> Example:
    """Replace an example's spectra, whose size differs between scenes, by its channels."""
    channels = Channels.of(example["start"].numpy(), example["spectra"].double().numpy())
    context = channels.inputs(example["context"].numpy())["context"]
    arrays = channels._asdict() | {"channel_context": context}
    return {name: tensor for name, tensor in example.items() if name != "spectra"} | tensors(arrays)


def _measures(spectra: Array, rng: np.random.Generator) -> Example:
    """What the losses need of a scene's spectra."""
    light = np.linalg.norm(spectra, axis=0) + 1e-30
    bands = rng.choice(len(light), _BANDS, p=light / light.sum())
    mixtures = spectra @ rng.standard_normal((len(light), _MIXTURES))
    probes = np.hstack([spectra[:, bands], mixtures]).T
    probes /= np.linalg.norm(probes, axis=1, keepdims=True) + 1e-30
    return tensors({"probes": probes, "metric": power(spectra @ spectra.T, 0.5)})


def refined(network: Graph, scenes: Example, rounds_before: int) -> Tensor:
    """The output after some rounds, as `(scenes, components, features, side, side)`."""

    def run(guess: Tensor, warm: float) -> Tensor:
        feed = scenes | {"guess": guess, "warm": guess.new_full((len(guess), 1), warm)}
        if isinstance(network, ChannelPrior):
            feed |= {"hadamard": feed["hadamard"][0], "context": feed["channel_context"]}
            return network.forward(*(feed[name] for name in network.inputs))
        each = zip(*(feed[name] for name in network.inputs), strict=True)
        output = torch.stack([network(*inputs) for inputs in each])
        return output if "guess" in network.inputs else output[:, :, None]

    guess, warm = torch.zeros_like(scenes["start"]), 0.0
    with torch.no_grad():
        for _ in range(rounds_before * ("guess" in network.inputs)):
            guess, warm = run(guess, warm)[:, :, 0], 1.0
    # Mixed precision has cached the weights that it cast, with no gradient.
    torch.clear_autocast_cache()
    return run(guess, warm)


def _further_loss(scenes: Example, miss: Tensor, output: Tensor) -> Tensor | float:
    probes, stated = scenes["probes"], output[:, :, 1:].flatten(3).unbind(2)
    if len(stated) < 4:  # The networks of versions 1 and 2.
        return len(stated) and interval_loss(probes @ miss.detach(), _variance(probes, *stated))
    variance = _variance(probes @ scenes["back"].mT, stated[0], *stated[2:])
    variance = variance + _variance(probes @ scenes["even"].mT, stated[1])
    each = 10 * ((scenes["view"] @ miss).square().mean(2) + 1e-4).log10().mean()
    return interval_loss(probes @ miss.detach(), variance) + _FAIRNESS * each


def _variance(probes: Tensor, own: Tensor, *factors: Tensor) -> Tensor:
    return sum(((probes @ factor).square() for factor in factors), probes.square() @ own.square())


def interval_loss(miss: Tensor, variance: Tensor) -> Tensor:
    """Least where `INTERVAL` standard errors hold `COVERAGE` of the errors."""
    excess = (miss.square() + 1e-12).log() - (INTERVAL**2 * variance + 1e-12).log()
    return torch.maximum(COVERAGE * excess, (COVERAGE - 1) * excess).mean()


def turned(example: Example, rng: np.random.Generator) -> Example:
    """The same scene and scan, mirrored and transposed at random."""
    result, hadamard = dict(example), example["hadamard"]
    for axis in (-2, -1):
        if rng.random() < 0.5:
            # Mirroring an image changes only the signs of its Hadamard coefficients.
            signs = hadamard[-1].sign()
            result["pull"] = result["pull"] * (signs if axis == -1 else signs[:, None])
            result |= {name: result[name].flip(axis) for name in ("start", "target")}
    if rng.random() < 0.5:
        result |= {name: result[name].mT for name in ("start", "target", *_PER_PATTERN)}
    return result
