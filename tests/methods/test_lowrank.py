from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
import torch

from spfti_torch import InputError, ReconstructionWarning, reconstruct, rsnr, simulate
from spfti_torch.formats.own.checkpoints import describe, shipped
from spfti_torch.graphs.weights import build_graph
from spfti_torch.methods.lowrank import fallback
from spfti_torch.simulation.cubes import example_cube, stain_images

BAND = np.arange(128)
DYES = {
    name: np.exp(-0.5 * ((BAND - at) / 3) ** 2) for name, at in (("a", 40), ("b", 48), ("c", 62))
}
MAPS = stain_images(np.random.default_rng(5), 3, 32)
CUBE = np.einsum("db,dij->bij", [*DYES.values()], MAPS)


def drifting():
    centre = 50 + np.linspace(-20, 20, 32)[:, None]
    return MAPS[0] * np.exp(-0.5 * ((BAND[:, None, None] - centre) / 1.5) ** 2)


def boxes():
    cube, rng = np.zeros((128, 32, 32)), np.random.default_rng(1)
    for band, row, col in rng.integers(0, 7, (6, 3)):
        cube[16 * band : 16 * band + 16, 4 * row : 4 * row + 8, 4 * col : 4 * col + 8] += (
            rng.random()
        )
    return cube


@pytest.mark.parametrize("ratio", [0.02, 0.1, 1])
def test_it_finds_the_rank_and_knows_its_error(ratio):
    result = reconstruct(simulate(CUBE, ratio=ratio))
    figures = result.diagnostics
    assert (result.method, figures["bpdn_share"], result.warnings) == ("lowrank", 0, ())
    assert figures["rank"] in (3, 4)
    assert figures["estimated_rsnr"] == pytest.approx(rsnr(CUBE, result.cube), abs=3)
    assert figures["misfit"] < (1.1 if ratio == 1 else 10)


@pytest.mark.parametrize(("bands", "ratio"), [(256, 0.02), (256, 0.1), (1024, 0.02)])
def test_less_noise_never_costs_quality(bands, ratio):
    cube = example_cube(bands, 32, 1)
    scores = [
        rsnr(cube, reconstruct(simulate(cube, ratio=ratio, snr=n, seed=1)).cube)
        for n in (20, 40, 60)
    ]
    assert np.diff(scores).min() > -0.5


def test_a_sigma_that_is_too_large_is_noticed():
    acquisition = simulate(CUBE)
    with pytest.warns(ReconstructionWarning, match="sigma looks too large"):
        reconstruct(acquisition, sigma=3 * acquisition.sigma)


def test_it_needs_no_sigma():
    acquisition = simulate(CUBE)
    known, blind = (
        rsnr(CUBE, reconstruct(a).cube) for a in (acquisition, replace(acquisition, sigma=None))
    )
    assert blind > known - 0.2


def featureless():
    return np.ones((128, 32, 32))


@pytest.mark.parametrize("density", ["paper", "designed"])
@pytest.mark.parametrize(
    ("make", "ratio", "snr"),
    [(drifting, 0.1, 20), (drifting, 1, 40), (boxes, 0.3, 20), (featureless, 0.1, 20)],
)
def test_it_falls_back_where_another_method_is_better_and_says_so(make, ratio, snr, density):
    cube = make()
    acquisition = simulate(cube, ratio=ratio, snr=snr, density=density)
    with pytest.warns(ReconstructionWarning, match="falls back on (ISTA|BPDN)"):
        result = reconstruct(acquisition)
    assert 0.3 < result.diagnostics["bpdn_share"] + result.diagnostics["ista_share"] <= 1
    for method in ("ista", "bpdn"):
        assert rsnr(cube, result.cube) > rsnr(cube, reconstruct(acquisition, method).cube) - 0.5


@pytest.mark.filterwarnings("ignore::spfti_torch.ReconstructionWarning")
def test_bpdn_is_taken_by_its_forecast_where_noise_hides_the_difference():
    acquisition = simulate(cube := boxes(), ratio=0.3, snr=20, seed=12)
    found, bpdn = (rsnr(cube, reconstruct(acquisition, m).cube) for m in ("lowrank", "bpdn"))
    assert found > bpdn - 0.5


def test_the_shares_are_those_of_the_cube():
    acquisition = simulate(drifting())
    with (
        pytest.warns(ReconstructionWarning, match=r"ISTA for \d+% and BPDN for \d+%"),
        patch.object(fallback, "_WORTHWHILE", 1),
    ):
        result = reconstruct(acquisition)
    with patch.dict(fallback._CLEAR_LEAD, ista=0, bpdn=0):
        expected = reconstruct(acquisition).cube
    shares = {method: result.diagnostics[f"{method}_share"] for method in ("ista", "bpdn")}
    expected *= 1 - sum(shares.values())
    expected += sum(share * reconstruct(acquisition, name).cube for name, share in shares.items())
    assert rsnr(expected, result.cube) > 35


@pytest.mark.filterwarnings("ignore::spfti_torch.ReconstructionWarning")
@pytest.mark.parametrize(("make", "sides"), [(lambda: CUBE, [8]), (drifting, [8, 32, 32])])
def test_ista_is_tried_on_the_whole_image_only_if_it_helps_on_a_binned_one(make, sides):
    with (
        patch.dict(fallback._CLEAR_LEAD, ista=np.inf, bpdn=0),
        patch.multiple(fallback, _LIKELY_LEAD=0, _LEAST_TO_JUDGE=1),
        patch.object(fallback, "solve_folded", wraps=fallback.solve_folded) as ista,
    ):
        reconstruct(simulate(make()))
    assert [call.args[1].shape[1] for call in ista.call_args_list] == sides


def test_too_few_readings_to_check_go_to_bpdn():
    acquisition = simulate(CUBE[32:48, :4, :4], ratio=0.1)
    with pytest.warns(ReconstructionWarning, match="falls back on BPDN wholly"):
        result = reconstruct(acquisition)
    assert rsnr(reconstruct(acquisition, "bpdn").cube, result.cube) > 25


def test_known_dyes_give_their_maps():
    result = reconstruct(simulate(CUBE), dyes=DYES)
    assert (list(result.abundances), result.warnings) == (list(DYES), ())
    assert min(map(rsnr, MAPS, result.abundances.values())) > 20


def test_an_unlisted_dye_is_kept_and_warned_of():
    with pytest.warns(ReconstructionWarning, match="do not explain"):
        result = reconstruct(simulate(CUBE), dyes={"a": DYES["a"], "b": DYES["b"]})
    share = np.sum(CUBE[56:] ** 2) / np.sum(CUBE**2)
    assert result.diagnostics["unexplained_light"] == pytest.approx(share, 0.1)
    assert rsnr(CUBE[56:], result.cube[56:]) > 20


def test_a_dim_rare_dye_is_not_painted_over():
    spot = np.zeros((32, 32))
    spot[10:13, 20:23] = 0.2 * CUBE.max()
    rare = np.exp(-0.5 * ((BAND - 80) / 3) ** 2)[:, None, None] * spot
    found = reconstruct(simulate(CUBE + rare)).cube[80, 10:13, 20:23]
    assert found.mean() == pytest.approx(spot.max(), 0.25)


def test_dyes_that_cannot_be_told_apart_are_refused():
    with pytest.raises(InputError, match="twin cannot be told apart from a"):
        reconstruct(simulate(CUBE), dyes={"a": DYES["a"], "twin": 2 * DYES["a"]})


@torch.no_grad()
def test_the_prior_ignores_the_order_and_signs_of_components():
    network = build_graph(describe(shipped("lowrank", ".safetensors")))
    feed = {k: torch.tensor(v) for k, v in network.examples(np.random.default_rng(0))[0].items()}
    order, signs = [2, 0, 1], torch.tensor([1.0, -1, -1])[:, None, None]
    turned = feed | {
        "start": feed["start"][order] * signs,
        "pull": feed["pull"][:, order] * signs,
        "gain": feed["gain"][:, order][:, :, order] * signs * signs[:, None],
        "view": feed["view"][:, order] * signs.flatten(),
        "back": feed["back"][:, order] * signs.flatten(),
        "guess": feed["guess"][order] * signs,
    }
    expected = network(**feed)
    expected[:, 0] = expected[order, 0] * signs  # The errors are those of the channels.
    assert rsnr(expected.numpy(), network(**turned).numpy()) > 80


@pytest.mark.parametrize(
    ("names", "targets"),
    [(("ht29", "fly", "jump"), (19, 26, 35.5)), (("five_dyes",), (13, 16.5, 21.5))],
)
def test_the_benchmark_targets_hold(data, names, targets):
    cubes = [np.load(data / "benchmark" / f"{name}.npz")["cube"] for name in names]
    for ratio, target in zip((0.01, 0.02, 0.1), targets, strict=True):
        assert (
            np.mean([rsnr(c, reconstruct(simulate(c, ratio=ratio)).cube) for c in cubes]) > target
        )


@pytest.mark.parametrize(("ratio", "snr"), [(0.02, 20), (0.1, 5), (0.5, 0)])
def test_noise_alone_is_not_called_unexplained_light(ratio, snr):
    result = reconstruct(simulate(CUBE, ratio=ratio, snr=snr), dyes=DYES)
    assert result.diagnostics["unexplained_light"] == 0
