"""What a run shows and leaves behind: progress, the curve, the weights and their card."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from lightning import Callback, Trainer
from lightning.fabric.loggers.tensorboard import TensorBoardLogger

from spfti_torch import __version__
from spfti_torch.core.atomic import write_bytes
from spfti_torch.display.progress import Count
from spfti_torch.formats.own.checkpoints import describe
from spfti_torch.formats.tables.writing import write_csv
from spfti_torch.graphs.weights import save_network

from .module import Training

STATE = "resume.state"
_MEASURES = ("training_rsnr_db", "validation_rsnr_db")
_SECONDS_BETWEEN_LINES = 10


class Records(Callback):
    """Shows progress, and updates every file in `folder` after each validation.

    Weights that are `on_trial` are written only by a call to `write_weights`.
    """

    def __init__(self, folder: Path, settings: dict[str, Any], on_trial: bool = False) -> None:
        self._folder, self._settings, self._on_trial = folder, settings, on_trial
        self._start, self._count = time.monotonic(), Count("steps", _SECONDS_BETWEEN_LINES)
        self._earlier, self._resumed_at = 0.0, 0
        self._tensorboard: Any = None
        with suppress(ModuleNotFoundError):  # A resumed run adds to the same curves.
            self._tensorboard = TensorBoardLogger(
                folder, "tensorboard", "", default_hp_metric=False
            )

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero and self._tensorboard is not None:
            self._tensorboard.finalize("success")

    def _seconds(self) -> float:
        return self._earlier + time.monotonic() - self._start

    def _say(self, trainer: Trainer, news: str) -> None:
        if trainer.is_global_zero:
            self._count.say(f"step {trainer.global_step} of {self._settings['steps']}: {news}")

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._resumed_at = trainer.global_step
        self._earlier = module.curve[-1]["seconds"] if module.curve else 0.0

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        # The count starts here, since the first batch waits for the whole bank.
        if trainer.global_step == self._resumed_at:
            self.on_train_batch_end(trainer)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.is_global_zero:
            self._count(trainer.global_step, self._settings["steps"])

    def on_exception(self, *_: Any) -> None:
        self._count.close()

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if module.curve and module.curve[-1]["step"] == trainer.global_step:
            return  # On resuming, Lightning ends the saved epoch once more.
        point = {name: round(float(trainer.callback_metrics[name]), 3) for name in _MEASURES}
        module.curve.append(
            {"step": trainer.global_step, "seconds": round(self._seconds(), 1), **point}
        )
        self._say(
            trainer, "RSNR {:.2f} dB in training, {:.2f} in validation".format(*point.values())
        )
        if trainer.is_global_zero:
            self._write(module)
        trainer.save_checkpoint(self._folder / STATE, weights_only=False)

    def _write(self, module: Training) -> None:
        rows = [list(point.values()) for point in module.curve]
        write_csv(self._folder / "validation.csv", list(module.curve[0]), rows)
        if self._tensorboard is not None:
            point = module.curve[-1]
            self._tensorboard.log_metrics({key: point[key] for key in _MEASURES}, point["step"])
            self._tensorboard.save()
        if not self._on_trial:
            self.write_weights(module)

    def write_weights(self, module: Training, verdict: str | None = None) -> None:
        weights = self._folder / f"{module.recipe.kind}.safetensors"
        save_network(module.network, weights, module.recipe.kind, module.recipe.network)
        write_bytes(weights.with_suffix(".md"), self._card(module, weights, verdict).encode())

    def _card(self, module: Training, weights: Path, verdict: str | None) -> str:
        last, settings = module.curve[-1], self._settings
        data = (
            "the user's own cubes, dyes or instrument"
            if settings["material"]
            else "synthetic cubes only"
        )
        score = (
            "Mean RSNR on validation scenes drawn like the training ones: "
            f"{last['validation_rsnr_db']:.2f} dB"
        )
        if verdict is not None:
            data, score = "the user's own scans", verdict[0].upper() + verdict[1:]
        start = f"the weights `{settings['start']}`" if settings["start"] else "random weights"
        recipe = yaml.safe_dump(
            module.recipe.model_dump(mode="json"), sort_keys=False, default_flow_style=None
        )
        return (
            f"# Model card: {module.recipe.method}\n\n"
            f"- Weights: `{describe(weights).weights_sha256}`, "
            f"{sum(p.numel() for p in module.parameters()):,} parameters.\n"
            f"- Trained by spfti-torch {__version__} on {data}, from {start}, for "
            f"{last['step']:.0f} steps in {last['seconds'] / 60:.0f} minutes.\n"
            f"- {score}.\n\n"
            f"## Recipe\n\n```yaml\n{recipe}```\n"
        )


def draw_curve(module: Training, folder: Path) -> None:
    from matplotlib.figure import Figure

    from spfti_torch.display.plotting import pen, save_figure

    figure = Figure((6, 3.5), layout="constrained")
    ax = figure.subplots()
    for index, name in enumerate(_MEASURES):
        points = [(point["step"], point[name]) for point in module.curve]
        ax.plot(*zip(*points, strict=True), label=name.partition("_")[0], **pen(index))
    ax.set(xlabel="Step", ylabel="Mean RSNR (dB)")
    ax.legend()
    save_figure(figure, folder / "validation", ["png"])
