"""Running a recipe."""

import logging
import shutil
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from torch import nn

from spfti_torch.core.errors import InputError, check_choice
from spfti_torch.formats.own.checkpoints import CUSTOM, WEIGHTS, CheckpointInfo, describe, shipped
from spfti_torch.graphs.base import Graph
from spfti_torch.graphs.weights import build_graph, new_graph, with_weights
from spfti_torch.networks.loading import new_module

from . import adapting, bank
from .cluster import environment
from .judging import judge
from .material import Material
from .module import SceneData, Training, make_task
from .own_scans import OwnScans
from .recipe import Recipe
from .records import STATE, Records, draw_curve
from .scenes import Scenes
from .state import StateFile, settings_of_earlier_release


def begun(folder: Path) -> dict[str, Any]:
    """The settings of the run in `folder`, if an earlier release began it."""
    return settings_of_earlier_release(folder / STATE)


def starting_point(method: str, start: str, folder: Path | None = None) -> CheckpointInfo:
    """The weights to fine-tune: `"shipped"`, or a file. `folder` may hold the run to resume."""
    if start == "shipped" and folder and (earlier := begun(folder).get("start")):
        # Those weights are no longer shipped, and the run's state replaces them anyway.
        return replace(describe(folder / f"{method}{WEIGHTS}"), weights_sha256=earlier)
    path = shipped(method, WEIGHTS) if start == "shipped" else Path(start)
    info = describe(path)
    if path.suffix != WEIGHTS or info.method != method:
        raise InputError(f"--from {path} must be a {WEIGHTS} checkpoint of method {method}")
    return info


def _first_network(recipe: Recipe, start: CheckpointInfo | None) -> nn.Module:
    new: Any = new_module if recipe.kind == CUSTOM else new_graph
    make: Callable[[], nn.Module] = partial(new, recipe.method, recipe.network)
    if start is not None:
        return with_weights(make, start).train()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(recipe.seed)
        return make()


def train(
    recipe: Recipe,
    folder: Path,
    *,
    start: CheckpointInfo | None = None,
    material: Material | None = None,
    scans: OwnScans | None = None,
    accelerator: str = "cpu",
    devices: int = 1,
    nodes: int = 1,
    precision: str = "32",
    callbacks: Sequence[Callback] = (),
) -> Path | None:
    """Train, or resume the run in `folder`. The first process returns the weights' path.

    With `scans`, the weights are kept only if they beat those of `start`, and otherwise it
    returns None.
    """
    check_choice("precision", precision, ("32", "bf16-mixed"))
    if start is not None:
        recipe = recipe.model_copy(update={"network": start.architecture})
    network, own = _first_network(recipe, start), scans or material
    settings = recipe.model_dump() | {
        "start": start and start.weights_sha256,
        "material": own and own.digest(),
        "processes": devices * nodes,
    }
    weights, state = folder / f"{recipe.kind}{WEIGHTS}", folder / STATE
    file = StateFile(settings)
    if state.exists():
        file.load_checkpoint(state)
    elif weights.exists():
        raise InputError(f"{weights} exists, with no run to resume; choose another folder")

    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    logging.getLogger("lightning.fabric").setLevel(logging.ERROR)
    scenes = Scenes(recipe, material, folder)
    task = make_task(scenes) if scans is None else adapting.Task(scenes, scans)
    module, records = Training(recipe, task, network), Records(folder, settings, scans is not None)
    with warnings.catch_warnings():
        # Lightning's advice on loaders and loggers concerns choices made here, not by the user.
        warnings.filterwarnings("ignore", module="lightning")
        trainer = _trainer(
            recipe,
            (accelerator, devices, nodes, precision),
            file,
            [records, *callbacks],
        )
        folder.mkdir(parents=True, exist_ok=True)
        trainer.fit(module, SceneData(recipe, task), ckpt_path=state if state.exists() else None)
    if not trainer.is_global_zero:
        return None
    draw_curve(module, folder)
    shutil.rmtree(folder / bank.FOLDER, ignore_errors=True)
    if scans is not None and start is not None and isinstance(network, Graph):
        adapting.draw_back(network.cpu(), before := build_graph(start))
        verdict = judge(recipe.kind, before, network, scans.judging)
        print(verdict, file=sys.stderr)
        if not verdict.is_better:
            print("that is no clear gain, so they are not kept", file=sys.stderr)
            return None
        records.write_weights(module, str(verdict))
    return weights


def _trainer(
    recipe: Recipe,
    hardware: tuple[str, int, int, Any],
    file: StateFile,
    callbacks: list[Callback],
) -> Trainer:
    from lightning.fabric.utilities.exceptions import MisconfigurationException

    accelerator, devices, nodes, precision = hardware
    try:
        return Trainer(
            accelerator=accelerator,
            devices=devices,
            num_nodes=nodes,
            precision=precision,
            strategy="ddp" if devices * nodes > 1 else "auto",
            max_epochs=-1,
            max_steps=recipe.steps,
            gradient_clip_val=1.0,
            callbacks=callbacks,
            plugins=[file, *filter(None, [environment(devices, nodes)])],
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
            num_sanity_val_steps=0,
            reload_dataloaders_every_n_epochs=1,
            use_distributed_sampler=False,
        )
    except InputError:
        raise
    except (MisconfigurationException, ValueError) as error:
        raise InputError(f"cannot train on accelerator {accelerator}: {error}") from None
