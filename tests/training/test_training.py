import io
import json
import shutil
from unittest.mock import patch

import numpy as np
import pytest
import torch
import yaml
from lightning import Callback
from processes import start
from safetensors.numpy import load_file
from services import encoded, serving
from spfti_torch.training import bank, ista_task, lowrank_task
from spfti_torch.training.lowrank_task import Task, turned
from spfti_torch.training.material import load_material
from spfti_torch.training.recipe import Recipe, load_recipe
from spfti_torch.training.run import train
from spfti_torch.training.scenes import Key, Layout, Scenes
from spfti_torch.training.soap import Soap

from spfti_torch import InputError, Instrument, reconstruct, rsnr, save_instrument, synthetic_cube
from spfti_torch.calibration.driver import calibrate
from spfti_torch.core.errors import check_integer
from spfti_torch.formats.own.checkpoints import describe, shipped
from spfti_torch.graphs.weights import build_graph
from spfti_torch.instrument.defects.zpd import Zpd
from spfti_torch.methods.movie.filtering import smoothed
from spfti_torch.networks import export as exporting

NETWORKS = {
    "ista": {"layers": 1, "width": 4, "rounds": 1},
    "lowrank": {"steps": 2, "width": 4, "filters": 4},
}


def tiny(method="ista", **changes):
    fields = {"method": method, "network": NETWORKS[method], "shapes": [[16, 8]], "bank": 5}
    fields |= {"steps": 7, "batch": 2, "learning_rate": 0.02, "optimizer": "soap"}
    return Recipe(**fields | {"validate_every": 3, "validation_batches": 2} | changes)


def written(path, recipe):
    path.write_text(yaml.safe_dump(recipe.model_dump(mode="json")))
    return path


def digest(path):
    return describe(path).weights_sha256


class Crash(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 5:
            raise MemoryError


@pytest.mark.parametrize("method", NETWORKS)
def test_a_resumed_run_equals_an_uninterrupted_one(tmp_path, capsys, method):
    whole = train(tiny(method), tmp_path / "whole")
    with pytest.raises(MemoryError):
        train(tiny(method), tmp_path / "parts", callbacks=[Crash()])
    assert digest(tmp_path / "parts" / whole.name) != digest(whole)
    assert digest(train(tiny(method), tmp_path / "parts")) == digest(whole)
    assert "resuming: 3 of 7 steps" in capsys.readouterr().err
    curves = [
        np.loadtxt(tmp_path / n / "validation.csv", delimiter=",", skiprows=1)
        for n in ("whole", "parts")
    ]
    assert curves[0][:, 0].tolist() == [3, 6, 7]
    assert np.array_equal(curves[0][:, 2:], curves[1][:, 2:])
    assert digest(train(tiny(method), tmp_path / "parts")) == digest(whole)
    assert digest(train(tiny(method, seed=1), tmp_path / "other")) != digest(whole)


def test_a_folder_with_another_run_or_a_damaged_state_is_refused(tmp_path):
    train(tiny(steps=1), tmp_path)
    with pytest.raises(InputError, match=r"other settings \(seed\)"):
        train(tiny(steps=1, seed=1), tmp_path)
    torch.save({"pickled": 1}, tmp_path / "resume.state")
    with pytest.raises(InputError, match="damaged"):
        train(tiny(steps=1), tmp_path)


@pytest.mark.parametrize("method", NETWORKS)
def test_training_raises_the_validation_score(tmp_path, method):
    train(tiny(method, steps=40, validate_every=2, bank=40, learning_rate=0.01), tmp_path)
    curve = np.loadtxt(tmp_path / "validation.csv", delimiter=",", skiprows=1)[:, 3]
    assert curve[-1] > curve[0] + 0.1


@pytest.mark.parametrize("method", NETWORKS)
def test_train_export_and_serve(spfti, tmp_path, acquisition, method):
    assert spfti("train", written(tmp_path / "r.yaml", tiny(method)), "-o", "run").code == 0
    (tmp_path / "models").mkdir()
    # An older export under the same name must not linger in any cache.
    shutil.copy(shipped(method, ".onnx"), "models/mine.onnx")
    weights, request = f"run/{method}.safetensors", "/v1/reconstruct?model=mine"
    with serving(tmp_path, "--models", "models") as service:
        old = service.http.post(request, content=encoded(acquisition))
        assert "agrees with torch" in spfti("export", weights, "-o", "models/mine.onnx").err
        new = service.http.post(request, content=encoded(acquisition))
        card = service.http.get("/v1/models").json()["models"][-1]["card"]
    assert new.content != old.content
    assert digest(weights) in card
    assert json.loads(new.headers["spfti-diagnostics"])["settings"]["weights_sha256"] == digest(
        weights
    )
    expected = reconstruct(acquisition, method, checkpoint=weights).cube
    assert rsnr(expected, np.load(io.BytesIO(new.content))) > 80


def test_a_graph_that_disagrees_with_torch_is_not_kept(tmp_path, monkeypatch):
    import onnx

    weights = train(tiny(steps=1), tmp_path)
    monkeypatch.setattr(exporting, "_trace", lambda *_: onnx.load(shipped("ista", ".onnx")))
    with pytest.raises(InputError, match="nothing was written"):
        exporting.export(weights, tmp_path / "stale.onnx")
    assert not (tmp_path / "stale.onnx").exists()


def test_two_processes_draw_different_cubes(tmp_path):
    # With the bank's scenes taken one by one, two processes must match one with twice the batch.
    small = {"steps": 3, "bank": 3, "learning_rate": 1e-3, "optimizer": "adam"}
    recipe = written(tmp_path / "r.yaml", tiny("lowrank", batch=1, **small))
    with start("train", recipe, "-o", tmp_path / "two", "--devices", 2) as process:
        log = process.communicate(timeout=300)[1]
    assert process.returncode == 0, log
    both = load_file(tmp_path / "two" / "lowrank.safetensors")

    def distance(batch):
        recipe = tiny("lowrank", batch=batch, **small)
        alone = load_file(train(recipe, tmp_path / str(batch)))
        return sum(np.abs(both[name] - alone[name]).sum() for name in both)

    assert distance(2) < 0.01 * distance(1)


@pytest.mark.parametrize("flag", ["--cubes", "--dyes"])
def test_fine_tuning_starts_from_the_shipped_weights(spfti, tmp_path, flag):
    (tmp_path / "own").mkdir()
    if flag == "--cubes":
        np.save("own/one.npy", synthetic_cube(32, 16))
    else:
        (tmp_path / "own" / "dye.csv").write_text("nm,emission\n500,0\n530,1\n600,0")
    recipe = written(
        tmp_path / "r.yaml", tiny("lowrank", steps=2, learning_rate=1e-4, optimizer="adam")
    )
    run = spfti("train", recipe, "-o", "run", "--from", "shipped", flag, "own", "--bands", 32)
    assert run.code == 0, run.err
    tuned, first = (
        load_file("run/lowrank.safetensors"),
        load_file(shipped("lowrank", ".safetensors")),
    )
    assert 0 < max(np.abs(tuned[name] - first[name]).max() for name in first) < 3e-4
    assert "the user's own" in (tmp_path / "run" / "lowrank.md").read_text()


def test_training_measures_its_scenes_on_the_users_instrument(spfti, tmp_path):
    bench = Instrument(bands=32, side=4, patterns="split", defects=(Zpd(np.array([0.3])),))
    save_instrument(bench, tmp_path / "bench.json")
    recipe = tiny(shapes=[[16, 16]], ratio=[0.5, 0.5], snr=[30, 30], steps=1)
    run = spfti(
        "train", written(tmp_path / "r.yaml", recipe), "-o", "run", "--instrument", "bench.json"
    )
    assert run.code == 0, run.err
    scenes = Scenes(recipe, load_material(None, None, None, None, tmp_path / "bench.json"))
    with patch("spfti_torch.training.scans.calibrate", wraps=calibrate) as spy:
        scenes.measured(Key(0, 1), scenes.layout(Key(0, 1)))
    (scan,) = spy.call_args.args
    assert (scan.shape, scan.patterns) == ((32, 16, 16), "split")
    assert calibrate(scan).report["zpd"] == pytest.approx(0.3, abs=0.02)


def test_ista_is_trained_on_the_error_of_its_cube():
    scenes, key = Scenes(tiny(shapes=[[16, 16]], ratio=[0.3, 0.3], snr=[30, 30])), Key(0, 1)
    task, (cube, scan) = ista_task.Task(scenes), scenes.measured(key, scenes.layout(key))
    batch, graph = task.batch([key]), build_graph(describe(shipped("ista", ".safetensors")))
    score = rsnr(cube, reconstruct(scan, "ista", calibrate="off").cube)
    assert -10 * task.score(graph, batch).errors.log10().item() == pytest.approx(score, abs=0.01)


def test_mirroring_a_scene_mirrors_what_data_consistency_does():
    task, rng = Task(Scenes(tiny("lowrank"))), np.random.default_rng(3)
    ((example, _),) = task.batch([Key(1, 0)])

    def pull_towards_truth(scene):
        hadamard = scene["hadamard"]
        moved = (scene["gain"] * (hadamard @ scene["target"] @ hadamard)).sum(2)
        return float((scene["pull"] - moved).norm())

    for _ in range(6):
        assert pull_towards_truth(turned(example, rng)) == pytest.approx(
            pull_towards_truth(example), 1e-4
        )


@pytest.mark.parametrize("method", NETWORKS)
def test_the_shipped_weights_are_those_of_the_shipped_recipe(method):
    recipe, card = load_recipe(method), shipped(method, ".md").read_text()
    assert describe(shipped(method, ".safetensors")).architecture == recipe.network
    assert Recipe(**yaml.safe_load(card.split("```yaml")[1].split("```")[0])) == recipe


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("- a list", "must be a mapping"),
        ("method: [", "not valid YAML"),
        ("method: !!python/name:os.getcwd", "not valid YAML"),
        ("method: ista\nstep: 3", "Field required"),
        ("method: ista\nnetwork: {layers: two}", "network: layers: .* a valid integer"),
    ],
)
def test_a_bad_recipe_is_refused(tmp_path, text, message):
    (tmp_path / "r.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_recipe(tmp_path / "r.yaml")


def test_a_quoted_number_in_a_recipe_is_that_number(tmp_path):
    def read(method, network, quote):
        text = (
            "{method: METHOD, network: NETWORK, steps: <3>, batch: <1>, learning_rate: <1e-3>, "
            "validate_every: <1>, validation_batches: <1>, shapes: [[<16>, <8>]], snr: [<5>, <9>]}"
        )
        text = text.replace("METHOD", method).replace("NETWORK", network)
        (tmp_path / "r.yaml").write_text(text.replace("<", quote).replace(">", quote))
        return load_recipe(tmp_path / "r.yaml")

    network = "{layers: <2>, width: <4>}"
    assert read("ista", network, "'") == read("ista", network, "")
    own = read("'mine.py:Mine'", "{name: <2>, layers: 2}", "'")
    assert own.network == {"name": "2", "layers": 2}
    with pytest.raises(InputError, match="not '2'"):
        check_integer("layers", "2", 1)


def test_scenes_follow_the_recipes_plans_and_benches():
    def scans(**changes):
        scenes = Scenes(tiny(shapes=[[64, 16]], ratio=[0.001, 0.1], **changes))
        return [scenes.measured(Key(0, n), Layout(64, 16, "real"))[1] for n in range(8)]

    def reach(**changes):
        return np.mean([np.abs(scan.opd).mean() for scan in scans(**changes)])

    assert min(map(len, scans())) < 0.9 * 3 * 16**2 < min(map(len, scans(least_readings=3)))
    assert reach(plans={"two-pass": 1}, least_readings=8) < reach(plans={"uniform": 1}) / 2
    assert {scan.patterns for scan in scans(benches=1, least_readings=8)} > {"hadamard"}
    with pytest.raises(ValueError, match="plans must be"):
        tiny(plans={"best": 1})


def test_learning_the_error_leaves_the_images_alone(monkeypatch):
    monkeypatch.setattr(lowrank_task, "_FAIRNESS", 0)
    task = Task(Scenes(tiny("lowrank")))
    graph = build_graph(describe(shipped("lowrank", ".safetensors")))
    task.score(graph, task.batch([Key(1, 0)])).further_loss.backward()
    moved = {
        n.split(".")[0] for n, p in graph.named_parameters() if p.grad is not None and p.grad.any()
    }
    assert moved == {"error"}


def test_the_networks_of_earlier_versions_still_train(tmp_path):
    first = {"steps": 1, "depth": 1, "width": 4}
    for version, network in enumerate([first, first | {"doubt": 2}], 1):
        weights = train(tiny("lowrank", network=network, steps=2), tmp_path / str(version))
        assert describe(weights).format_version == version


def test_a_resumed_run_fits_only_the_scenes_whose_file_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(bank, "SHELF", 2)
    scenes = Scenes(tiny("lowrank", bank=4), None, tmp_path)
    first = bank.load_bank(scenes)
    (tmp_path / "bank" / "2-4.safetensors").write_bytes(b"cut off")
    with patch.object(bank, "fitted", wraps=bank.fitted) as spy:
        again = bank.load_bank(scenes)
    assert [call.args[1].number for call in spy.call_args_list] == [2, 3]
    assert all(
        torch.equal(a[name], b[name]) for a, b in zip(first, again, strict=True) for name in a
    )


def test_a_frame_of_a_movie_is_paired_with_its_own_cube():
    scenes = Scenes(tiny("lowrank", shapes=[[64, 16]], snr=[30, 30], frames=1, cultures=1))
    with patch("spfti_torch.training.beliefs.smoothed", wraps=smoothed) as spy:
        example = bank.example_of(bank.fitted(scenes, Key(0, 0)))
    spy.assert_called_once()
    # The fit's errors have unit variance, if the truth is that of the same frame and scale.
    assert 0.5 < example["target"].std() < 2


def test_soap_solves_what_adam_finds_ill_conditioned():
    torch.manual_seed(0)
    inputs = torch.randn(200, 12) @ (torch.logspace(0, -2, 12)[:, None] * torch.randn(12, 12))
    wanted = inputs @ torch.randn(12, 3)

    def left(kind):
        weight = torch.zeros(3, 12, requires_grad=True)
        optimizer = kind([weight], lr=0.05)
        for step in range(200):
            optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / 200)
            optimizer.zero_grad()
            (inputs @ weight.T - wanted)[step % 25 :: 25].square().mean().backward()
            optimizer.step()
        return (inputs @ weight.T - wanted).square().mean().item()

    assert left(Soap) < left(torch.optim.Adam) / 2


def test_the_curve_goes_to_tensorboard_in_mixed_precision_too(tmp_path):
    from tensorboardX.proto.event_pb2 import Event

    train(tiny("lowrank", steps=2, validate_every=1), tmp_path, precision="bf16-mixed")
    found = {}
    for content in (path.read_bytes() for path in (tmp_path / "tensorboard").glob("events*")):
        while content:  # A record is its length, a checksum, the event, and a checksum.
            end = 12 + int.from_bytes(content[:8], "little")
            event, content = Event.FromString(content[12:end]), content[end + 4 :]
            found |= {(event.step, v.tag): v.simple_value for v in event.summary.value}
    curve = np.loadtxt(tmp_path / "validation.csv", delimiter=",", skiprows=1)
    assert [found[step, "validation_rsnr_db"] for step in (1, 2)] == pytest.approx(curve[:, 3])
