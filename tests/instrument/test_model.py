"""`Instrument` against its formula, written out pixel by pixel; and its file and its operator."""

import json
from dataclasses import replace

import numpy as np
import oracles
import pytest
import torch

from spfti_torch import (
    InputError,
    Instrument,
    calibrate,
    load_instrument,
    reconstruct,
    rsnr,
    save_instrument,
    simulate,
    synthetic_cube,
)
from spfti_torch.instrument.defects import kinds
from spfti_torch.instrument.defects.dark import Dark
from spfti_torch.instrument.defects.drift import Drift
from spfti_torch.instrument.defects.field import Field, FieldPhase
from spfti_torch.instrument.defects.phase import Phase
from spfti_torch.instrument.defects.position import Jitter
from spfti_torch.instrument.defects.zpd import Zpd
from spfti_torch.operators import InstrumentSensing, dot_test
from spfti_torch.sampling.plans import make_plan
from spfti_torch.simulation.defects import Defects

BANDS, SIDE = 16, 8
CUBE = synthetic_cube(BANDS, SIDE, seed=2).astype(float)
BENCHES = [(p, d) for p in ("hadamard", "binary", "split") for d in ("balanced", "single-port")]
SETTINGS = sorted(name for kind in kinds() for name in kind.settings)


def plan_of(patterns="hadamard", detector="balanced"):
    return make_plan(SIDE, 2 * BANDS, ratio=0.3, patterns=patterns, detector=detector)


def with_setting(name, patterns="split"):
    plan = plan_of(patterns, "single-port")
    size = 1 if name == "inverted" else 30 if name.endswith("_nm") else 0.3
    sizes = {"wander": 0.1, "wander_masks": 30} if name.startswith("wander") else {name: size}
    return plan, Defects.of(sizes).added_to(plan.instrument, CUBE, 1.0, 0)


@pytest.mark.parametrize(("patterns", "detector"), BENCHES)
def test_readings_are_the_light_of_each_pixel_summed_under_the_mask(patterns, detector):
    plan, rng = plan_of(patterns, detector), np.random.default_rng(0)
    phase, errors = rng.normal(0, 0.5, BANDS), rng.normal(0, 0.1, 2 * BANDS + 1)
    tilt, turn = np.zeros((2, 5, 5))
    tilt[0, 1], turn[1, 0] = 0.7, 0.4
    defects = (Zpd(np.array([0.3])), Phase(phase), Jitter(errors), Field(tilt), FieldPhase(turn))
    found = replace(plan.instrument, defects=defects).read(CUBE, plan)

    place, angles = np.linspace(-1, 1, 2 * SIDE + 1)[1::2], np.pi * np.arange(0.5, BANDS) / BANDS
    signs, expected = np.sign(oracles.paley(SIDE)), []
    for k, row, col in zip(plan.opd, plan.row, plan.col, strict=True):
        path = k - 0.3 + errors[k + BANDS] - 0.7 * place
        waves = np.cos((angles[:, None] * path + phase[:, None])[:, None] + 0.4 * place[:, None])
        waves = (1 + waves) / 2 if detector == "single-port" else waves
        image, mask = np.sum(waves * CUBE, 0) / BANDS**0.5, np.outer(signs[row], signs[col])
        shown = {"hadamard": [mask / SIDE], "binary": [mask > 0], "split": [mask > 0, mask < 0]}
        expected.append([np.sum(image * each) for each in shown[patterns]])
    assert np.allclose(found, np.squeeze(expected), rtol=0, atol=1e-5 * np.abs(found).max())


@pytest.mark.parametrize("name", sorted({*SETTINGS} - {"lag", "compression", "clipping"}))
@pytest.mark.parametrize("patterns", ["alternate", "split"])
def test_the_operator_reads_as_the_instrument_does(name, patterns):
    plan, bench = with_setting(name, patterns)
    sensing, cube = InstrumentSensing(bench, plan).double(), torch.tensor(CUBE, requires_grad=True)
    expected = bench.read(CUBE, plan) - bench.read(0 * CUBE, plan)
    found = sensing(torch.stack([cube, 2 * cube]))
    assert np.allclose(found.detach(), [expected, 2 * expected], atol=1e-4 * expected.max())
    found[0].sum().backward()
    assert torch.allclose(cube.grad, sensing.adjoint(torch.ones_like(found[0])))
    assert dot_test(sensing, cube.detach()) < 1e-10


@pytest.mark.parametrize("name", SETTINGS)
def test_every_defect_is_saved_whole(name, tmp_path):
    plan, bench = with_setting(name)
    assert bench.defects
    save_instrument(bench, tmp_path / "bench.json")
    loaded = load_instrument(tmp_path / "bench.json")
    assert np.array_equal(loaded.read(CUBE, plan), bench.read(CUBE, plan))
    version = json.loads((tmp_path / "bench.json").read_text())["format_version"]
    if name.startswith(("field", "backlash", "zpd")):
        assert version == (1 if name == "zpd" else 2)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"defects": [{"kind": "Gremlin"}]}, "kind"),
        ({"defects": [{"kind": "Field", "values": [[1]]}]}, "wrong shape"),
        ({"defects": [{"kind": "Zpd", "values": ["far"]}]}, "finite"),
        ({"defects": [{"kind": "Zpd", "values": [1]}] * 2}, "twice"),
        ({"defects": [{"kind": "Flutter", "values": [1, 1]}]}, "wrong shape"),
        ({"defects": [{"kind": "Wander", "values": [1e6, 5]}]}, "shape or size"),
        ({"defects": [{"kind": "DyeFading", "values": [[1]], "span": [[16]]}]}, "shape or size"),
        ({"defects": [{"kind": "Dark", "values": [1, 1]}]}, "not split"),
        ({"defects": None}, "list"),
        ({"side": 3}, "side"),
        ({"patterns": ["split"]}, "patterns"),
    ],
)
def test_a_damaged_file_is_refused_with_its_cause(change, cause, tmp_path):
    save_instrument(Instrument(bands=8, side=4), path := tmp_path / "bench.json")
    stored = json.loads(path.read_text())
    path.write_text(json.dumps(stored | {"instrument": stored["instrument"] | change}))
    with pytest.raises(InputError, match=cause):
        load_instrument(path)


def test_a_huge_number_in_a_calibration_is_refused(tmp_path):
    scan = simulate(synthetic_cube(16, 4), ratio=1, snr=30)
    save_instrument(scan.instrument, path := tmp_path / "bench.json")
    stored = json.loads(path.read_text())
    path.write_text(json.dumps(stored | {"opd_step_nm": 10**400}))
    with pytest.raises(InputError, match="opd_step_nm must be a finite number"):
        load_instrument(path)
    stored["instrument"]["defects"] = [{"kind": "Backlash", "values": [1e4]}]
    path.write_text(json.dumps(stored))
    with pytest.raises(InputError, match="far outside this scan"):
        reconstruct(scan, "minimum-energy", calibration=path)


def test_a_fitted_instrument_reads_another_sample_as_the_bench_does():
    first, second = (synthetic_cube(64, 16, dyes=["EGFP", "mCherry"], seed=n) for n in (1, 2))
    draw = {"ratio": 0.3, "defects": "zpd=0.4,field_tilt_nm=40,dark=3"}
    fitted = calibrate(simulate(first, snr=35, **draw))
    assert {type(defect) for defect in fitted.defects} >= {Zpd, Field, Dark}
    assert Drift not in map(type, fitted.defects)
    exact = simulate(second, snr=np.inf, **draw)
    assert rsnr(exact.value, fitted.read(second, exact)) > 30
    scan = simulate(second, ratio=0.3, instrument=fitted)
    off, saved = ({"calibrate": "off"} | more for more in ({}, {"calibration": fitted}))
    scores = [rsnr(second, reconstruct(scan, **options).cube) for options in (off, saved)]
    assert scores[1] > scores[0] + 8
