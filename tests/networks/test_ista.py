import numpy as np
import pytest
import torch

from spfti_torch import reconstruct, rsnr, simulate
from spfti_torch.networks.store import describe, shipped
from spfti_torch.networks.weights import build_network


@pytest.fixture
def network():
    return build_network(describe(shipped("ista", ".safetensors")))


def inputs(network, scales):
    example = network.examples(np.random.default_rng(0))[2]
    feed = {name: torch.tensor(array) for name, array in example.items()}
    for name in ("mean", "weight", "parent_rows", "parent_pixels"):
        power = {"mean": 1, "weight": -2}.get(name, 0)
        feed[name] = torch.cat([feed[name] * (s**power if s else power != 1) for s in scales])
    return feed


@torch.no_grad()
def test_a_batch_leaves_each_member_alone(network):
    alone = network(**inputs(network, [1]))[0].numpy()
    zero, tiny, huge = network(**inputs(network, [0, 1e-8, 1e8])).numpy()
    assert not zero.any()
    assert min(rsnr(alone, tiny * 1e8), rsnr(alone, huge / 1e8)) > 80


@pytest.mark.parametrize("measured", [0, 1])
def test_zero_data_give_finite_gradients(network, measured):
    feed = inputs(network, [0, 1])
    feed["weight"] *= measured
    feed["mean"] = (feed["mean"] * measured).requires_grad_()
    network(**feed).sum().backward()
    gradients = [feed["mean"].grad, *(p.grad for p in network.parameters())]
    assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize(("ratio", "snr"), [(0.01, 5), (0.01, 40), (1, 5), (1, 40)])
def test_one_checkpoint_serves_the_corners_of_its_range(data, ratio, snr):
    cube = np.load(data / "benchmark" / "jump.npz")["cube"][:, :32, :32]
    acquisition = simulate(cube, ratio=ratio, snr=snr)
    plain = rsnr(cube, reconstruct(acquisition, "bpdn", tolerance=0.05).cube)
    assert rsnr(cube, reconstruct(acquisition, "ista").cube) > plain


def test_real_images_reach_21_db_at_a_tenth_of_the_light(data):
    cubes = [np.load(data / "benchmark" / f"{n}.npz")["cube"] for n in ("ht29", "fly", "jump")]
    assert np.mean([rsnr(c, reconstruct(simulate(c), "ista").cube) for c in cubes]) > 21
