"""ISTA for one plan as a single ONNX graph, from raw readings and sigma to the cube.

The graph reimplements `convert`, `fold_by_precision` and `scales.coarse_to_fine`, and is
checked against them.
"""

import json
import os
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import onnx
from onnx import TensorProto, helper

from ..core.activity import doing
from ..core.arrays import Array
from ..core.atomic import check_output, write_bytes
from ..core.bases import fused_spectral_matrix, haar_matrix, hadamard_matrix
from ..core.errors import InputError
from ..core.folding import opd_taps
from ..core.noise import LEAST_RELATIVE_VARIANCE, NOISE_RANGE
from ..core.quality import rsnr
from ..formats.cubes.provenance import wavelength_list
from ..formats.own.checkpoints import GRAPH, STANDALONE_KEY, WEIGHTS, CheckpointInfo, describe
from ..graphs.earlier.levels import levels
from ..graphs.scales import constants, sides
from ..instrument.acquisition import Acquisition
from ..instrument.masks import MASKS
from ..instrument.model import references_of
from ..instrument.references import ALL_ON, AT_ZPD, SlotGroups
from ..methods.runtime import onnx_session
from ..methods.table import prepare
from ..readings.conversion import convert
from ..readings.raw import Raw, Setup
from ..sampling.plans import Plan
from ..simulation.bench import simulate_raw
from ..simulation.cubes import synthetic_cube
from .builder import Builder

FORMAT_VERSION = 1
AGREEMENT_DB = 70.0
_CHECKED_SNR = 20.0
# The first version of ONNX's file format that has opset 18. A later one shuts out older runtimes.
_IR_VERSION = 8


@doing("exporting the network")
def export_standalone(
    checkpoint: str | os.PathLike[str], plan: Plan, output: str | os.PathLike[str]
) -> float:
    """Write the graph if it matches `reconstruct` on a simulated scan. Return their RSNR in dB."""
    if check_output(output, Path(checkpoint)).suffix != GRAPH:
        raise InputError(f"the output {output} must be an {GRAPH} file")
    if (method := describe(checkpoint).method) != "ista":
        raise InputError(
            f"only ista stands alone, and {checkpoint} is for {method}, which needs this package"
        )
    readings, sigma, scan = _trial(plan)
    with TemporaryDirectory(prefix="spfti-") as folder:
        if Path(checkpoint).suffix == WEIGHTS:
            from .export import export

            export(checkpoint, checkpoint := Path(folder, f"level{GRAPH}"))
        model = _model(describe(checkpoint), plan, scan)
        expected = prepare("ista", checkpoint=checkpoint, calibrate="off")(scan).cube
    onnx.checker.check_model(graph := model.SerializeToString(), full_check=True)
    (cube,) = onnx_session(graph).run(None, {"readings": readings, "sigma": sigma})
    if not (agreement := rsnr(expected, cube)) >= AGREEMENT_DB:
        raise InputError(
            f"the graph agrees with reconstruct to {agreement:.0f} dB only, short of "
            f"{AGREEMENT_DB:.0f}; nothing was written"
        )
    write_bytes(output, graph)
    return agreement


def _trial(plan: Plan) -> tuple[Array, Array, Acquisition]:
    """Simulate a test scan: the graph's readings and a varying sigma, and their acquisition."""
    cube = synthetic_cube(plan.bands, plan.side, seed=1)
    raw = simulate_raw(cube, plan, snr=_CHECKED_SNR)
    noise = np.std(raw.readings - simulate_raw(cube, plan, snr=np.inf).readings)
    sigma = noise * np.random.default_rng(0).uniform(0.5, 1.5, len(plan.opd))
    given = Raw(
        opd=plan.opd, row=plan.row, col=plan.col, readings=raw.readings, sigma=sigma, sign=plan.sign
    )
    scan = convert(given, Setup().following(plan)).acquisition
    if not scan.level_removed:
        SlotGroups(plan.opd, plan.row, plan.col, plan.side).places(AT_ZPD)
    return raw.readings.reshape(_readings_shape(plan)), sigma, scan


def _readings_shape(plan: Plan) -> list[int]:
    return [len(plan.opd), 2][: plan.masks]


def _model(info: CheckpointInfo, plan: Plan, scan: Acquisition) -> onnx.ModelProto:
    network, b = onnx.load_model_from_string(info.content), Builder()
    mean, weight, scale = _folded(b, plan, *_converted(b, plan))
    solved = _by_levels if info.format_version == 1 else _by_scales
    cube = b.Cast(solved(b, network.graph, plan, mean, weight), to=TensorProto.DOUBLE)
    b.Cast(b.Mul(cube, scale), to=TensorProto.FLOAT, output="cube")
    inputs = [
        helper.make_tensor_value_info("readings", TensorProto.DOUBLE, _readings_shape(plan)),
        helper.make_tensor_value_info("sigma", TensorProto.DOUBLE, ["one_or_rows"]),
    ]
    output = helper.make_tensor_value_info("cube", TensorProto.FLOAT, scan.shape)
    graph = helper.make_graph(b.nodes, "ista", inputs, [output], [*b.constants.values()])
    model = helper.make_model(graph, ir_version=_IR_VERSION, opset_imports=network.opset_import)
    about = {"format_version": FORMAT_VERSION, "weights_sha256": info.weights_sha256}
    about |= {name: getattr(plan, name) for name in ("patterns", "detector", "opd_step_nm")}
    about["wavelengths_nm"] = wavelength_list(scan.wavelengths_nm)
    helper.set_model_props(model, {STANDALONE_KEY: json.dumps(about)})
    return model


def _converted(b: Builder, plan: Plan) -> tuple[str, str]:
    """Add nodes that subtract the references. Return the names of the values and variances."""
    rows, slots = len(plan.opd), SlotGroups(plan.opd, plan.row, plan.col, plan.side)
    masks = MASKS[plan.patterns]
    value = "readings" if plan.masks == 1 else b.MatMul("readings", 1.0 * np.array(masks.signs))
    own = b.Expand(b.Mul(b.Mul("sigma", "sigma"), float(plan.masks)), np.array([rows]))
    shared, counts = b.Mul(own, 0.0), slots.counts.astype(np.float64)

    def means(values: str) -> str:
        return str(b.Div(b.sums(values, slots.which, len(counts)), counts))

    if plan.sign is not None:
        all_on = b.Gather(means(value), b.name_of(slots.places(ALL_ON).astype(np.int32)))
        value = b.Where(b.name_of(plan.sign < 0), b.Sub(all_on, value), value)
    for references in map(slots.places, references_of(plan.instrument)):
        uses, at = b.name_of(references != slots.which), b.name_of(references.astype(np.int32))
        inherited = b.Gather(b.Add(b.Div(means(own), counts), means(shared)), at)
        value = b.Where(uses, b.Sub(b.Mul(value, 2.0), b.Gather(means(value), at)), value)
        own = b.Where(uses, b.Mul(own, 4.0), own)
        shared = b.Where(uses, b.Add(b.Mul(shared, 4.0), inherited), shared)
    scale = float(masks.scale(plan.side))
    return b.Div(value, scale), b.Div(b.Add(own, shared), scale**2)


def _folded(b: Builder, plan: Plan, value: str, variance: str) -> tuple[str, str, str]:
    """Fold the values. Return unit-RMS means and precisions, `(side², bands)`, and the scale."""
    (tap,), size = opd_taps(plan.opd, plan.bands, "real"), plan.side**2 * plan.bands
    slot, gain = (plan.row * plan.side + plan.col) * plan.bands + tap.row, b.name_of(tap.gain)
    typical = b.mean(variance, 0)
    relative = b.Max(b.Div(variance, b.unless_zero(typical)), LEAST_RELATIVE_VARIANCE)
    emphasis = b.Div(gain, b.Where(b.Greater(typical, 0.0), relative, 1.0))
    weight = b.sums(b.Mul(emphasis, gain), slot, size)
    mean = b.Div(b.sums(b.Mul(emphasis, value), slot, size), b.unless_zero(weight))
    scale = b.Sqrt(b.mean(b.Mul(mean, mean), 0))
    unit, shape = b.unless_zero(scale), np.array([-1, plan.bands])
    noise = b.Clip(b.Div(b.Sqrt(typical), unit), *NOISE_RANGE)
    tables = b.Div(mean, unit), b.Div(weight, b.Mul(noise, noise))
    mean, weight = (b.Reshape(b.single(table), shape) for table in tables)
    return mean, weight, scale


def _by_scales(b: Builder, network: onnx.GraphProto, plan: Plan, mean: str, weight: str) -> str:
    """Add one copy of the network for each resolution, and return the cube's name."""
    patterns, bands = np.arange(plan.side**2).reshape(1, plan.side, plan.side), plan.bands
    cube, stored = b.single(np.zeros((1, *sides(plan.side)[0], bands))), dict[bytes, str]()
    for before, side in sides(plan.side):
        fixed = {}
        for name, array in constants(bands, "real", side, before).items():
            key = name.encode() + array.tobytes()
            fixed[name] = stored[key] = stored.get(key) or b.single(array)
        at = b.name_of(patterns[:, :side, :side])
        given = {"mean": b.Gather(mean, at), "weight": b.Gather(weight, at), "coarse": cube}
        cube = b.inline(network, **given, **fixed)
    return str(b.Transpose(b.Squeeze(cube, np.array([0])), perm=[2, 0, 1]))


def _by_levels(b: Builder, network: onnx.GraphProto, plan: Plan, mean: str, weight: str) -> str:
    """Add one copy of a version 1 network for each Haar level, and return the cube's name."""
    bands, side, energy, patterns = plan.bands, plan.side, "", []
    spectral, flat = b.single(fused_spectral_matrix(bands, "real")), np.array([-1, bands])
    for level in levels(side):
        left, right, at = b.single(level.left), b.single(level.right), level.patterns[None]
        if level.parents is None:
            rows, around = b.single(np.ones((1, bands))), b.single(np.ones(at.shape))
        else:
            energy = b.Div(energy, b.Add(b.mean(energy, 0, 1), np.float32(1e-30)))
            rows = b.mean(energy, 0, keep=True)
            around = b.mean(b.Gather(b.mean(energy, 1), level.parents[None].astype(np.int32)), -1)
        given = {"mean": b.Gather(mean, at), "weight": b.Gather(weight, at), "spectral": spectral}
        found = b.inline(
            network, **given, left=left, right=right, parent_rows=rows, parent_pixels=around
        )
        energy = b.Reshape(b.Mul(found, found), flat)
        halfway = b.Reshape(b.MatMul(right, found), np.array([*at.shape[1:3], -1]))
        patterns.append(b.Reshape(b.MatMul(left, halfway), flat))
    order = np.argsort(np.concatenate([level.patterns.ravel() for level in levels(side)]))
    spectra = b.MatMul(b.Gather(b.Concat(*patterns, axis=0), order), b.single(haar_matrix(bands)))
    grid = b.Reshape(b.Transpose(spectra, perm=[1, 0]), np.array([bands, side, side]))
    hadamard = b.single(hadamard_matrix(side))
    return str(b.MatMul(hadamard, b.MatMul(grid, hadamard)))
