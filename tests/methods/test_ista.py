from dataclasses import replace

import numpy as np
import oracles
import pytest
import torch

from spfti_torch import reconstruct, rsnr, simulate, synthetic_cube
from spfti_torch.formats.checkpoints import describe, shipped
from spfti_torch.methods.ista.levels import walk
from spfti_torch.methods.weights import build_graph


@pytest.fixture
def network():
    return build_graph(describe(shipped("ista", ".safetensors")))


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


def test_generated_cells_keep_their_quality():
    cubes = [synthetic_cube(64, 32, seed=seed) for seed in range(3)]
    scores = [rsnr(cube, reconstruct(simulate(cube), "ista").cube) for cube in cubes]
    assert scores == pytest.approx([22.40, 17.9, 21.54], abs=0.1)


def test_readings_of_very_uneven_noise_are_weighted():
    cube, rng = synthetic_cube(64, 32, seed=0), np.random.default_rng(0)
    scan = simulate(cube)
    sigma = scan.sigma * np.where(rng.random(len(scan)) < 0.3, 30, 1)
    noisy = scan.value + (sigma - scan.sigma) * rng.standard_normal(len(scan))
    assert rsnr(cube, reconstruct(replace(scan, value=noisy, sigma=sigma), "ista").cube) > 18


def test_each_level_is_told_where_the_level_before_held_energy():
    image, told = np.zeros((32, 32)), []
    image[3, 21] = 1
    # The graph hands back its `mean`, which here is the Haar coefficients of one bright pixel.
    haar = np.outer(oracles.spatial_analysis(image), [0, 2])[None]

    def graph(mean, parent_pixels, parent_rows, **_):
        told.append((np.abs(mean[0]).sum(-1), parent_pixels[0], parent_rows[0]))
        return mean

    assert len(list(walk(graph, haar, haar, "real", np.asarray))) == 4
    for own, parents, rows in told[1:]:
        assert (parents[own > 0] > 0).all()
        assert np.count_nonzero(parents) == 3 * 4
        assert rows == pytest.approx([0, 2])
