"""Adapting a network to a user's scans, with no true cubes.

The network learns to predict readings that are held out of each scan. Two things keep it good for
scans unlike those: it rehearses generated scenes meanwhile, and it ends halfway between its old and
its new weights (M. Wortsman et al., "Robust fine-tuning of zero-shot models", CVPR 2022).
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from spfti_torch.core.bases import hadamard_matrix, spectral_matrix
from spfti_torch.core.subbands import pattern_order
from spfti_torch.graphs.base import Graph, single_precision
from spfti_torch.methods.ista import WALKS
from spfti_torch.methods.lowrank.whitening import whiten
from spfti_torch.operators import Kronecker

from .lowrank_task import prepared, refined
from .module import Score, make_task
from .own_scans import OwnScans, Quiz, Scan
from .scenes import TRAINING, Key, Scenes

# The weight of the generated scenes in the loss. More would forget less, and learn less.
_REHEARSAL = 0.5


class Question(NamedTuple):
    """A quiz on a scan. `lowrank` runs `rounds_before` times before the round that counts."""

    scan: Scan
    quiz: Quiz
    rounds_before: int


class Task:
    """Quizzes on the user's scans, and the method's usual task beside them."""

    def __init__(self, scenes: Scenes, scans: OwnScans) -> None:
        self._scenes, self._scans, self._rehearsal = scenes, scans, make_task(scenes)

    def batch(self, keys: list[Key]) -> tuple[list[Key], Any]:
        """A quiz holds no tensors, so it is drawn from its key where it is scored."""
        return keys, self._rehearsal.batch(keys) if keys[0].stream == TRAINING else None

    def score(self, network: Graph, batch: tuple[list[Key], Any]) -> Score:
        (keys, generated), errors = batch, []
        for question in map(self._question, keys):
            miss = self._missed(network, question)
            errors.append((miss.new_tensor(question.quiz.worth) * miss.square()).sum())
        if generated is None:
            return Score(torch.stack(errors))
        return Score(
            torch.stack(errors), _REHEARSAL * self._rehearsal.score(network, generated).loss
        )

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
def move_halfway_back(network: Graph, start: Graph) -> None:
    for new, old in zip(network.parameters(), start.parameters(), strict=True):
        new.lerp_(old, 0.5)


def _by_lowrank(network: Graph, question: Question, like: Tensor) -> Tensor:
    scan, quiz, side = question.scan, question.quiz, question.scan.slots.side
    folded = scan.subspace.spectra.folded
    inputs, colour = whiten(quiz.images, scan.subspace.prior, folded)
    spectra = colour.T @ folded @ spectral_matrix(scan.slots.bands, scan.interferogram)
    example = prepared(
        {name: torch.tensor(a) for name, a in (inputs | {"spectra": spectra}).items()}
    )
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
