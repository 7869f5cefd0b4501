"""The Lightning module and its data."""

import math
from importlib import import_module
from typing import Any, NamedTuple, Protocol

import torch
from lightning import LightningDataModule, LightningModule
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor, nn
from torch.utils.data import DataLoader

from .recipe import Recipe
from .scenes import TRAINING, VALIDATION, Key, Scenes
from .soap import Soap

_WARM_UP_SHARE = 0.03
# Past 60 dB a scene is as good as solved, and must not outweigh the others.
_NEGLIGIBLE = 1e-6


class Score(NamedTuple):
    """Each scene's squared error as a share of its energy, and any further loss."""

    errors: Tensor
    further_loss: Tensor | float = 0.0

    @property
    def rsnr(self) -> Tensor:
        return -10 * (self.errors + _NEGLIGIBLE).log10().mean()

    @property
    def loss(self) -> Tensor:
        return self.further_loss - self.rsnr


class Task(Protocol):
    """How one kind of network gets its batches and is scored. See `<method>_task.py`."""

    def batch(self, keys: list[Key]) -> Any: ...

    def score(self, network: Any, batch: Any) -> Score: ...


def make_task(scenes: Scenes) -> Task:
    task: Task = import_module(f".{scenes.recipe.kind}_task", __package__).Task(scenes)
    return task


class SceneData(LightningDataModule):
    """Gives each process scenes of its own. An epoch is the steps between two validations."""

    def __init__(self, recipe: Recipe, task: Task) -> None:
        super().__init__()
        self._recipe, self._task = recipe, task

    def keys(self, stream: int, step: int) -> list[Key]:
        assert self.trainer is not None
        first = (step * self.trainer.world_size + self.trainer.global_rank) * self._recipe.batch
        return [Key(stream, first + member) for member in range(self._recipe.batch)]

    def _loader(self, stream: int, steps: range) -> DataLoader[Any]:
        numbers: Any = steps

        def batch(step: Any) -> Any:
            return self._task.batch(self.keys(stream, step))

        return DataLoader(numbers, None, collate_fn=batch)

    def train_dataloader(self) -> DataLoader[Any]:
        assert self.trainer is not None
        first = self.trainer.global_step
        last = min(first + self._recipe.validate_every, self._recipe.steps)
        return self._loader(TRAINING, range(first, last))

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader(VALIDATION, range(self._recipe.validation_batches))


class Training(LightningModule):
    """Maximises the mean RSNR in dB, so that easy and hard scenes count alike."""

    def __init__(self, recipe: Recipe, task: Task, network: nn.Module) -> None:
        super().__init__()
        self.recipe, self.task, self.network = recipe, task, network
        self.curve: list[dict[str, float]] = []

    def _loss(self, name: str, batch: Any) -> Tensor:
        score = self.task.score(self.network, batch)
        self.log(name, score.rsnr, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        return score.loss

    def training_step(self, batch: Any) -> Tensor:
        return self._loss("training_rsnr_db", batch)

    def validation_step(self, batch: Any) -> None:
        self._loss("validation_rsnr_db", batch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["curve"] = self.curve

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.curve = checkpoint["curve"]

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        optimizer: torch.optim.Optimizer = (
            Soap(self.parameters(), self.recipe.learning_rate)
            if self.recipe.optimizer == "soap"
            else torch.optim.Adam(self.parameters(), self.recipe.learning_rate, (0.9, 0.98))
        )

        def rate(step: int) -> float:
            warm = min((step + 1) / (_WARM_UP_SHARE * self.recipe.steps), 1)
            return warm * (1 + math.cos(math.pi * step / self.recipe.steps)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, rate)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
