import numpy as np
import pytest
import torch

from spfti_torch import reconstruct, rsnr, simulate
from spfti_torch.formats.own.checkpoints import describe, shipped
from spfti_torch.graphs.weights import build_graph
from spfti_torch.methods.lowrank.channels import Channels
from spfti_torch.simulation.cultures import culture_images

LINES = np.exp(-0.5 * ((np.arange(64) - np.array([[20], [27], [35]])) / 2.5) ** 2)


@pytest.fixture(scope="module")
def network():
    return build_graph(describe(shipped("lowrank", ".safetensors"))).double().requires_grad_(False)


def example(network, seed):
    arrays = network.examples(np.random.default_rng(seed))[0]
    return {name: torch.tensor(array).double() for name, array in arrays.items()}


def test_scenes_in_a_batch_come_out_as_they_do_alone(network):
    scenes = example(network, 0), example(network, 1) | {"warm": torch.zeros(1).double()}
    both = {name: torch.stack([scene[name] for scene in scenes]) for name in scenes[0]}
    together = network(**both | {"hadamard": scenes[0]["hadamard"]})
    torch.testing.assert_close(together, torch.stack([network(**scene) for scene in scenes]))


def test_the_order_of_the_channels_does_not_matter(network):
    feed, order = example(network, 0), [2, 0, 1]
    plain = network(**feed)
    found = network(**feed | {name: feed[name][order] for name in ("view", "back", "context")})
    torch.testing.assert_close(found[:, 0], plain[:, 0])
    torch.testing.assert_close(found[:, 1:], plain[order, 1:])


@pytest.mark.parametrize("sign", [1, -1])
def test_each_channel_shows_mostly_one_dye_whatever_the_components(sign):
    rng = np.random.default_rng(0)
    maps, mix = culture_images(rng, 3, 32), rng.normal(size=(3, 3))
    view = Channels.of(sign * np.tensordot(mix, maps, 1), np.linalg.solve(mix.T, LINES)).view
    amounts = view @ mix * sign
    assert sorted(amounts.argmax(axis=1)) == [0, 1, 2]
    assert (amounts.max(axis=1) > 0.95 * np.abs(amounts).sum(axis=1)).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_dim_dye_under_bright_ones_gets_a_channel_of_its_own(seed):
    rng = np.random.default_rng(seed)
    rare = 1.0 * (rng.random((1, 32, 32)) < 0.01)
    maps = np.vstack([1000 * culture_images(rng, 3, 32), 20 * rare])
    lines = np.vstack([LINES, np.exp(-0.5 * ((np.arange(64) - 31) / 2) ** 2)])
    turn = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    start = np.tensordot(turn, maps, 1)
    shown = np.tensordot(Channels.of(start, turn @ lines).view, start, 1)
    assert np.corrcoef(shown[-1].ravel(), rare.ravel())[0, 1] > 0.8


@pytest.mark.filterwarnings("ignore::spfti_torch.ReconstructionWarning")
@pytest.mark.parametrize("offset", [-1, 3])
def test_images_that_are_not_positive_or_never_dark_still_beat_total_variation(offset):
    maps = culture_images(np.random.default_rng(4), 3, 32)
    cube = np.tensordot(LINES.T, maps + offset * maps.mean(axis=(1, 2), keepdims=True), 1)
    scan = simulate(cube, ratio=0.02, density="designed")
    ours, plain = (reconstruct(scan, m, calibrate="off") for m in ("lowrank", "lowrank-tv"))
    assert rsnr(cube, ours.cube) > rsnr(cube, plain.cube)
    assert ours.diagnostics["estimated_rsnr"] < rsnr(cube, ours.cube) + 3
