"""A plan as an instrument takes it."""

from pathlib import Path

import numpy as np
import oracles
import pytest
from PIL import Image

from spfti_torch import InputError, Reconstruction
from spfti_torch.formats.cubes.contents import OutputOptions
from spfti_torch.formats.cubes.writing import encode_cube
from spfti_torch.formats.own.plans import load_plan

PLAN = ("plan", "-o", "p.csv", "--side", 4, "--opd-count", 16, "--opd-step-nm", 150, "--ratio", 0.2)


@pytest.mark.parametrize("order", ["paley", "sylvester"])
def test_the_moves_and_packed_masks_play_the_plan(spfti, order):
    device = ("--canvas", 21, 12, "--offset", 11, 3, "--mask-scale", 2, "--packed", "m.npy")
    stage = ("--moves", "m.csv", "--stage-zpd-um", 500, "--pattern-rate-hz", 10, "--settle-ms", 50)
    run = spfti(*PLAN, *device, *stage, "--patterns", "split", "--order", order)
    plan, moves = load_plan("p.csv"), np.genfromtxt("m.csv", delimiter=",", names=True)
    masks = np.unpackbits(np.load("m.npy"), axis=2, count=21).astype(int)
    shown = masks[moves["mask"].astype(int)] - masks[moves["negative_mask"].astype(int)]
    expected = np.zeros((len(plan.opd), 12, 21))
    signs = np.sign(oracles.paley(4)).repeat(2, 0)
    expected[:, 3:11, 11:19] = np.einsum("im,jm->mij", signs[:, plan.row], signs[:, plan.col])
    assert np.array_equal(shown, expected)
    assert masks.sum() == 32 * len(masks)
    np.testing.assert_allclose(moves["stage_um"], 500 + 0.075 * plan.opd)
    assert np.array_equal(Image.open("p-masks/row0_col0_positive.png"), masks[0])
    assert f"about {2 * 51 / 10 + 0.05 * len(set(plan.opd)):.1f} s" in run.out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--canvas", 8, 3), "does not fit a canvas of 8 x 3"),
        (("--canvas", 8, 8, "--offset", 5, 0), "does not fit"),
        (("--canvas", 8, 9000), "past the limit"),
        (("--pattern-rate-hz", 0), "pattern_rate_hz must be"),
        (("--packed", "m.bin"), "end in .npy"),
        (("--moves", "p.csv"), "p.csv"),
        (("--moves", "m.csv", "--stage-zpd-um", "nan"), "finite"),
        (("--moves", "m.csv", "--packed", "m.npy", "--canvas", 24, 8, "--row-bytes", 2), "from 3"),
        (("--moves", "m.csv", "--packed", "m.npy", "--masks", "no/such"), "does not exist"),
        (
            (
                "--moves",
                "m.csv",
                "--packed",
                "m.npy",
                "--side",
                512,
                "--mask-scale",
                8,
                "--no-masks",
            ),
            "bytes, past the limit",
        ),
        (("--row-bytes", 2), "applies to --packed"),
    ],
)
def test_bad_settings_write_nothing(spfti, flags, message):
    run = spfti(*PLAN, *flags)
    assert (run.code, message in run.err, list(Path().iterdir())) == (1, True, [])


def test_packed_rows_are_padded_for_the_device(spfti):
    device = ("--canvas", 1920, 12, "--offset", 1916, 0, "--no-masks", "--packed")
    assert spfti(*PLAN, *device, "a.npy").code == 0
    assert spfti(*PLAN, *device, "b.npy", "--row-bytes", 256).code == 0
    assert np.array_equal(np.load("b.npy"), np.pad(np.load("a.npy"), ((0, 0), (0, 0), (0, 16))))


def test_more_masks_than_a_folder_takes_can_be_packed(spfti, monkeypatch):
    monkeypatch.setattr("spfti_torch.formats.own.masks.MAX_MASKS", 3)
    assert "pass --no-masks" in spfti(*PLAN, "--packed", "m.npy").err
    assert spfti(*PLAN, "--packed", "m.npy", "--no-masks").code == 0
    assert len(np.load("m.npy")) > 3


@pytest.mark.parametrize("size", [1e-6, 1e-5, 1e9, 1e12])
def test_a_pixel_size_is_written_or_refused(size):
    def save():
        return encode_cube(result, "ome-tiff", OutputOptions(pixel_size_um=size))

    result = Reconstruction(cube=np.ones((2, 2, 2)))
    if size in (1e-6, 1e12):
        with pytest.raises(InputError, match="in micrometres"):
            save()
    else:
        assert f'PhysicalSizeX="{size}"'.encode() in save()


def test_a_ratio_that_looks_like_a_percentage_is_questioned(spfti):
    small = ("--bands", 4, "--side", 2, "--ratio", 10)
    for command in (
        (*PLAN, "--ratio", 10),
        ("simulate", "-o", "s.npz", *small),
        ("compare", "-o", "out", *small, "--method", "minimum-energy", "--trials", 1),
    ):
        run = spfti(*command)
        assert (run.code, "If you meant 10%, give 0.1." in run.err) == (0, True)
    assert "If you meant" not in spfti(*PLAN, "--ratio", 1).err
