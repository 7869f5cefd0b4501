"""Files that open ready to use. napari's own TIFF reader is the judge of the OME-TIFFs."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
import tifffile
from napari_tiff import napari_get_reader
from PIL import Image

from spfti_torch import (
    InputError,
    Reconstruction,
    load_cube,
    reconstruct,
    save_acquisition,
    save_cube,
    simulate,
    synthetic_cube,
)
from spfti_torch.core.geometry import band_wavelengths

NM = band_wavelengths(128, "real", 163)
KEPT = np.flatnonzero((NM >= 450) & (NM <= 700))[::-1]


def in_napari(path):
    ((array, layer, _),) = napari_get_reader(str(path))(str(path))
    return array, layer


@pytest.fixture(scope="module")
def scan():
    lines = {name: np.exp(-(((NM - peak) / 20) ** 2)) for name, peak in (("r", 600), ("g", 510))}
    cube = synthetic_cube(128, 16, seed=3, dyes=lines)
    return simulate(cube, ratio=0.3, opd_step_nm=163)


@pytest.fixture(scope="module")
def result(scan):
    return reconstruct(scan, dyes="auto", error_map=True)


def test_the_command_writes_named_coloured_maps_and_a_cropped_cube(spfti, scan, result, tmp_path):
    save_acquisition(scan, "s.npz")
    flags = ("--dyes", "auto", "--wavelengths", 700, 450, "--pixel-size-um", 0.25, "--float32")
    run = spfti("reconstruct", "s.npz", "-o", "c.ome.tif", "--error-map", "e.ome.tif", *flags)
    assert run.code == 0, run.err

    maps, layer = in_napari(tmp_path / "c-dyes.ome.tif")
    assert np.array_equal(maps, [*result.abundances.values()])
    assert [name.split("Channel ")[-1][-13:] for name in layer["name"]] == [*result.abundances]
    green, magenta = (np.array(colour) for colour in layer["colormap"])
    assert (green[:3].argmax(), magenta[:3].argmin()) == (1, 1)
    assert list(layer["scale"])[-2:] == [0.25, 0.25]

    cube, layer = in_napari(tmp_path / "c.ome.tif")
    assert np.array_equal(cube, result.cube[KEPT])
    assert layer["name"][0].endswith(f"{NM[KEPT[0]]:.1f} nm")
    assert np.array_equal(in_napari(tmp_path / "e.ome.tif")[0], result.error_map[KEPT])
    errors = in_napari(tmp_path / "e-dyes.ome.tif")[0]
    assert np.array_equal(errors, [*result.abundance_errors.values()])

    stored = np.load("c-abundances.npz")
    assert (stored["format_version"], stored["dyes"].tolist()) == (1, [*result.abundances])
    assert stored["spectra"] == pytest.approx(np.array([*result.spectra.values()])[:, KEPT])
    assert np.array_equal(stored["wavelengths_nm"], NM[KEPT])


def test_float32_is_what_plain_imagej_gets(spfti, scan):
    save_acquisition(scan, "s.npz")
    command = ("reconstruct", "s.npz", "-o", "c.tif", "--method", "minimum-energy")
    assert "add --float32" in spfti(*command).err
    assert tifffile.imread("c.tif").dtype == np.float64
    assert "add --float32" not in spfti(*command, "--float32", "--pixel-size-um", 2).err
    with tifffile.TiffFile("c.tif") as file:
        assert (file.pages[0].dtype, file.pages[0].resolution) == (np.float32, (5000, 5000))
    with pytest.raises(InputError, match="float32 cannot hold"):
        save_cube(Reconstruction(cube=np.full((2, 2, 2), 1e60)), "big.npy", float32=True)


@pytest.mark.parametrize("name", ["t.ome.tif", "t.h5", "t.mat", "t.npy"])
def test_a_series_is_one_stack_whose_channels_keep_their_meaning(spfti, scan, result, name):
    save_acquisition(scan, "b.npz")
    save_acquisition(replace(scan, value=scan.value / 2, sigma=scan.sigma / 2), "a.npz")
    run = spfti("reconstruct", "b.npz", "a.npz", "-o", name, "--stack", "--dyes", "auto")
    assert run.code == 0, run.err
    first, second = (load_cube(name, frame=frame, axes="byx").cube for frame in (0, 1))
    assert np.array_equal(first, result.cube)
    assert second.sum() == pytest.approx(first.sum() / 2, 0.02)
    maps, layer = in_napari("t-dyes.ome.tif")
    assert (maps.shape, layer["channel_axis"]) == ((2, 2, 16, 16), 1)
    assert maps[1].sum((1, 2)) == pytest.approx(maps[0].sum((1, 2)) / 2, 0.02)
    assert np.load("t-abundances.npz")["format_version"] == 2


def test_a_dye_that_bleaches_away_keeps_its_channel(spfti, scan, result):
    (name, spectrum), _ = result.spectra.items()
    left = spectrum[:, None, None] * result.abundances[name]
    save_acquisition(scan, "a.npz")
    save_acquisition(simulate(left, ratio=0.3, opd_step_nm=163), "b.npz")
    run = spfti("reconstruct", "a.npz", "b.npz", "-o", "t.npy", "--stack", "--dyes", "auto")
    assert f"b.npz: {[*result.spectra][1]} is not detected" in run.err
    assert np.load("t-abundances.npz")["abundances"].shape == (2, 2, 16, 16)


@pytest.mark.parametrize("name", ["c.h5", "c.mat"])
def test_a_result_is_read_back_whole(result, tmp_path, name):
    save_cube(result, tmp_path / name)
    again = load_cube(tmp_path / name)
    assert again.summary() == json.loads(json.dumps(result.summary()))
    assert np.array_equal(again.error_map, result.error_map)
    for field in ("abundances", "abundance_errors", "spectra"):
        np.testing.assert_equal(getattr(again, field), getattr(result, field))


def test_only_a_file_that_is_no_whole_cube_says_version_2(result, tmp_path):
    def version(what, **options):
        save_cube(what, tmp_path / "c.h5", **options)
        with h5py.File(tmp_path / "c.h5") as file:
            return json.loads(file.attrs["spfti"])["format_version"]

    assert version(result, pixel_size_um=1, float32=True) == 1
    cropped = version(result, wavelengths_nm=(450, 700))
    assert [cropped, version(result, content="errors"), version([result])] == [2, 2, 2]


def test_a_dyes_name_stays_text(scan, result, tmp_path):
    names = ['<b a="1">&amp;$x^$', "=1+1 µ\x01"]
    odd = reconstruct(scan, dyes=dict(zip(names, result.spectra.values(), strict=True)))
    save_cube(odd, tmp_path / "d.ome.tif", content="dyes")
    first, second = in_napari(tmp_path / "d.ome.tif")[1]["name"]
    assert first.endswith(names[0])
    assert second.endswith("=1+1 µ\ufffd")
    shown = odd._repr_html_()
    assert ("<b a" in shown, "\x01" in shown, r"µ\x01" in shown) == (False, False, True)


def test_the_preview_is_large_enough_to_see(result, tmp_path):
    save_cube(result, tmp_path / "p.png")
    assert Image.open(tmp_path / "p.png").size == (512, 512)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("-o", "c.npy", "--wavelengths", 10, 20), "no band lies from 10 to 20 nm"),
        (("-o", "c.npy", "--pixel-size-um", 0), "pixel_size_um must be"),
        (("-o", "c.npy", "--error-map", "c.npy"), "both be written"),
        (("-o", "c.npy", "--error-map", "s.npz"), "also an input"),
        (("-o", "c.npy", "--figure", "f.jpg"), "a figure ends in"),
        (("-o", "c.npy", "--error-map", "e.npy", "--method", "bpdn"), "it is for lowrank"),
        (("-o", "c.png", "--stack"), "a time stack's name"),
        (("other.npz", "-o", "c.npy", "--stack"), "scan 2 of the series has other bands"),
    ],
)
def test_refusals_write_nothing(spfti, scan, acquisition, tmp_path, flags, message):
    save_acquisition(scan, "s.npz")
    save_acquisition(acquisition, "other.npz")
    assert message in spfti("reconstruct", "s.npz", *flags).err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["other.npz", "s.npz"]
