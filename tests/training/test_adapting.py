import copy
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from spfti_torch.training.adapting import _rehearsals
from spfti_torch.training.judging import judge
from spfti_torch.training.own_scans import FOLDS, load_scans
from spfti_torch.training.recipe import load_recipe

from spfti_torch import reconstruct, rsnr, save_acquisition, simulate, synthetic_cube
from spfti_torch.formats.own.checkpoints import describe, shipped
from spfti_torch.graphs.weights import build_graph, new_graph, save_network

POOR = {
    "ista": {"layers": 1, "width": 4, "rounds": 1},
    "lowrank": {"steps": 2, "width": 8, "filters": 8},
}


def scene(seed):
    cube = synthetic_cube(32, 16, seed=seed, dyes=2)
    return cube, simulate(cube, ratio=0.06, snr=30, seed=seed, density="designed")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scans")
    for seed in range(4):
        save_acquisition(scene(seed)[1], folder / f"{seed}.npz")
    return folder


@pytest.fixture(autouse=True)
def no_fallback(monkeypatch):
    """Otherwise ISTA would make up for a poor low-rank network."""
    monkeypatch.setattr("spfti_torch.methods.lowrank.fallback._CLEAR_LEAD", {"ista": 0, "bpdn": 0})


def small(method):
    """A recipe whose generated scenes are quick to rehearse."""
    sizes = "batch: 2, validate_every: 100, validation_batches: 1, bank: 6, shapes: [[16, 8]]"
    Path("small.yaml").write_text(f"{{method: {method}, steps: 1, learning_rate: 0.1, {sizes}}}")
    return "small.yaml"


def poor(method, path):
    torch.manual_seed(0)
    save_network(new_graph(method, POOR[method]), path, method, POOR[method])
    return path


def test_the_folds_hold_out_every_fine_slot_once_and_never_show_it(folder):
    scans = load_scans(folder, "lowrank")
    assert (len(scans.training), len(scans.judging)) == (3, 1)
    scan = scans.judging[0]
    quizzes = [scan.quiz(np.random.default_rng(1), fold) for fold in range(FOLDS)]
    held = np.sort(np.concatenate([quiz.places for quiz in quizzes]))
    assert np.array_equal(held, np.flatnonzero(scan.slots.pattern >= 16))
    for quiz in (*quizzes, scan.quiz(np.random.default_rng(1), share=scan.least_share)):
        both = np.append(quiz.shown.index, quiz.held.index)
        assert np.array_equal(np.sort(both), scan.slots.index)


@pytest.mark.parametrize("method", POOR)
def test_the_verdict_agrees_with_the_true_cube(folder, tmp_path, method):
    paths = poor(method, tmp_path / "poor.safetensors"), shipped(method, ".safetensors")
    bad, good = (build_graph(describe(path)) for path in paths)
    scans, (cube, scan) = load_scans(folder, method).judging, scene(3)
    low, high = (rsnr(cube, reconstruct(scan, method, checkpoint=path).cube) for path in paths)
    verdict = judge(method, bad, good, scans)
    assert verdict.is_better
    assert (high - low) / 2 < verdict.gain_db < (high - low) * 2
    assert not judge(method, good, bad, scans).is_better


def test_a_reconstruction_is_rehearsed_only_with_far_less_light_than_made_it(folder):
    recipe, scans = load_recipe("lowrank"), load_scans(folder, "lowrank").training
    own, generated = (_rehearsals(recipe, scans)[kind] for kind in ("own", "generated"))
    assert own.recipe.ratio[1] == generated.recipe.ratio[0] == pytest.approx(0.02, rel=0.05)
    assert own.recipe.snr[1] == pytest.approx(30, abs=1)
    assert rsnr(scene(0)[0], own.material.cubes[0]) > 15
    assert generated.material is None
    assert [*_rehearsals(recipe, [replace(scans[0], ratio=0.0025)])] == ["generated"]


def test_no_change_is_no_gain(folder):
    graph = build_graph(describe(shipped("lowrank", ".safetensors")))
    scans = load_scans(folder, "lowrank").judging
    assert not judge("lowrank", graph, copy.deepcopy(graph), scans).is_better


@pytest.mark.parametrize("method", POOR)
def test_poor_weights_learn_from_scans_alone(spfti, folder, tmp_path, monkeypatch, method):
    monkeypatch.setattr("spfti_torch.training.adapting._REHEARSAL", {"own": 0, "generated": 0})
    start, unseen = poor(method, tmp_path / "poor.safetensors"), [*map(scene, range(4, 10))]
    flags = "--scans", folder, "--steps", 25, "--learning-rate", 0.02
    run = spfti("train", small(method), "-o", "run", "--from", start, *flags)
    assert "the new weights gain" in run.err, run.err
    assert "own scans" in Path(f"run/{method}.md").read_text()
    low, high = (
        np.mean([rsnr(c, reconstruct(scan, method, checkpoint=path).cube) for c, scan in unseen])
        for path in (start, f"run/{method}.safetensors")
    )
    assert high > low + 0.1


def test_weights_that_got_worse_are_not_kept(spfti, folder):
    flags = "--scans", folder, "--steps", 2, "--learning-rate", 0.05
    run = spfti("train", small("lowrank"), "-o", "run", "--from", "shipped", *flags)
    assert (run.code, "the new weights lose" in run.err, "not kept" in run.err) == (0, True, True)
    assert not [*Path("run").glob("lowrank.*")]


@pytest.mark.parametrize(
    ("files", "flags", "message"),
    [
        ("01", [], "add --from shipped"),
        ("01", ["--from", "shipped", "--cubes", "own"], "cannot be combined"),
        ("0", ["--from", "shipped"], "at least two acquisitions"),
        ("010", ["--from", "shipped"], "the same readings as"),
    ],
)
def test_scans_that_cannot_judge_are_refused(spfti, folder, tmp_path, files, flags, message):
    (tmp_path / "own").mkdir()
    for number, name in enumerate(files):
        shutil.copy(folder / f"{name}.npz", f"own/{number}.npz")
    run = spfti("train", "lowrank", "-o", "run", "--scans", "own", *flags)
    assert (run.code, message in run.err) == (1, True), run.err
    assert not Path("run").exists()
