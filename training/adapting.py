"""Adapting a network to a user's scans, with no true cubes.

The network learns to predict readings that are held out of each scan. Meanwhile it rehearses two
kinds of simulated scan. Those with much less light are of the scans' own reconstructions, which are
good enough to stand in for the truth there. Those with more light are of generated cells, so that
it does not forget them.
"""

from statistics import median, mode
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spfti_torch.core.bases import hadamard_matrix, spectral_matrix
from spfti_torch.core.subbands import pattern_order
from spfti_torch.graphs.base import Graph, single_precision
from spfti_torch.methods.ista import WALKS
from spfti_torch.methods.lowrank.whitening import whiten
from spfti_torch.operators import Kronecker

from .bank import tensors
from .lowrank_task import prepared, refined
from .material import Material
from .module import Score, make_task
from .own_scans import OwnScans, Quiz, Scan
from .recipe import Recipe
from .scenes import TRAINING, Key, Scenes

# The weights in the loss of the two kinds of rehearsal, where the quizzes have 1.
_REHEARSAL = {"own": 1.0, "generated": 0.5}
# A reconstruction stands in for the truth of scans with this many times fewer readings, and an SNR
# that is up to this many dB lower.
_POORER, _NOISIER = 3.0, 6.0
# The weights keep this share of their change. Less is safer for other scans, and gains less
# (M. Wortsman et al., "Robust fine-tuning of zero-shot models", CVPR 2022).
_KEPT = 0.7
# Fewer bands than this hold no spectra to plan a scan for.
_LEAST_BANDS = 16


class Question(NamedTuple):
    """A quiz on a scan. `lowrank` runs `rounds_before` times before the round that counts."""

    scan: Scan
    quiz: Quiz
    rounds_before: int


def _rehearsals(recipe: Recipe, scans: list[Scan]) -> dict[str, Scenes]:
    """Split the recipe's range of ratios between the two kinds of rehearsal."""
    bands, (low, high) = mode(scan.slots.bands for scan in scans), recipe.ratio
    alike = [scan for scan in scans if scan.slots.bands == bands]
    split = min(median(scan.ratio for scan in alike) / _POORER, high)
    denser = recipe.model_copy(update={"ratio": (max(low, split), high)})
    if split <= max(low, (recipe.least_readings or 0) / (2 * bands)) or bands < _LEAST_BANDS:
        return {"generated": Scenes(denser)}
    snr = median(scan.snr for scan in alike)
    poorer: dict[str, Any] = {"ratio": (low, split), "snr": (snr - _NOISIER, snr)}
    poorer |= {"benches": None, "frames": None}
    if recipe.kind == "lowrank":  # It gains more from whole fields, which take ISTA too long.
        poorer["shapes"] = [(bands, min(scan.cube.shape[1] for scan in alike))]
    own = Material(bands, [scan.cube for scan in alike], [])
    return {"generated": Scenes(denser), "own": Scenes(recipe.model_copy(update=poorer), own)}


class Task:
    """Quizzes on the user's scans, with the method's usual task on the rehearsed scenes."""

    def __init__(self, scenes: Scenes, scans: OwnScans) -> None:
        self._scenes, self._scans = scenes, scans
        rehearsals = _rehearsals(scenes.recipe, scans.training)
        self._tasks = {kind: make_task(own) for kind, own in rehearsals.items()}

    def batch(self, keys: list[Key]) -> tuple[list[Key], dict[str, Any]]:
        """A quiz holds no tensors, so it is drawn from its key where it is scored."""
        tasks = self._tasks if keys[0].stream == TRAINING else {}
        return keys, {kind: task.batch(keys) for kind, task in tasks.items()}

    def score(self, network: Graph, batch: tuple[list[Key], dict[str, Any]]) -> Score:
        (keys, rehearsed), errors = batch, []
        for question in map(self._question, keys):
            miss = self._missed(network, question)
            errors.append((miss.new_tensor(question.quiz.worth) * miss.square()).sum())
        losses = (
            _REHEARSAL[kind] * self._tasks[kind].score(network, scenes).loss
            for kind, scenes in rehearsed.items()
        )
        return Score(torch.stack(errors), sum(losses))

    def _question(self, key: Key) -> Question:
        """Draw a quiz. Most thin their scan out, so that a rich scan teaches about poor ones."""
        rng, trains = self._scenes.generator(key, 1), key.stream == TRAINING
        scans = self._scans.training if trains else self._scans.judging
        scan = scans[key.number % len(scans)]
        quiz = scan.quiz(rng, share=scan.least_share ** max(rng.uniform(-0.5, 1), 0))
        return Question(scan, quiz, int(rng.integers(2)) if trains else 1)

    def _missed(self, network: Graph, question: Question) -> Tensor:
        """The held-out slots, less the network's prediction of them."""
        like = next(network.parameters())
        predict = _by_ista if self._scenes.recipe.kind == "ista" else _by_lowrank
        return like.new_tensor(question.quiz.held.mean) - predict(network, question, like)


@torch.no_grad()
def draw_back(network: Graph, start: Graph) -> None:
    """Move the adapted weights a part of the way back to those of `start`."""
    for new, old in zip(network.parameters(), start.parameters(), strict=True):
        new.lerp_(old, 1 - _KEPT)


def _by_lowrank(network: Graph, question: Question, like: Tensor) -> Tensor:
    scan, quiz, side = question.scan, question.quiz, question.scan.slots.side
    folded = scan.subspace.spectra.folded
    inputs, colour = whiten(quiz.images, scan.subspace.prior, folded)
    spectra = colour.T @ folded @ spectral_matrix(scan.slots.bands, scan.interferogram)
    example = prepared(tensors(inputs | {"spectra": spectra}))
    feed = {name: tensor[None].to(like) for name, tensor in example.items()}
    correction = refined(network, feed, question.rounds_before)[0, :, 0]
    with single_precision(like):
        patterns = Kronecker([feed["hadamard"][0]] * 2)(correction).flatten(1)
        change = patterns[:, pattern_order(side)[quiz.held.pattern]]
        change = (change * like.new_tensor(colour.T @ folded[:, quiz.held.frequency])).sum(0)
    predicted: Tensor = like.new_tensor(quiz.held.sample(quiz.images.mean, folded)) + change
    return predicted


def _by_ista(network: Graph, question: Question, like: Tensor) -> Tensor:
    kind, held = question.scan.interferogram, question.quiz.held
    folded, hadamard = question.quiz.shown.folded(kind), hadamard_matrix(held.side)
    mean, weight = (
        like.new_tensor(folded.by_pattern(values)).view(1, held.side, held.side, -1)
        for values in (folded.mean, folded.weight)
    )
    with single_precision(like):
        cube = WALKS[network.version](network, mean, weight, kind, like.new_tensor)[0]
        matrices = hadamard, hadamard, spectral_matrix(held.bands, kind)
        grid: Tensor = Kronecker([*map(like.new_tensor, matrices)])(cube).flatten(0, 1)
    return grid[pattern_order(held.side)[held.pattern], held.frequency]
