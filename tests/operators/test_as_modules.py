"""Operators and networks are registered, copied, pickled and moved as torch modules are."""

import copy
import pickle

import pytest
import torch
from torch import nn

from spfti_torch import make_plan, networks, simulate, synthetic_cube
from spfti_torch import operators as ops

# So few slots make a level use sparse tensors.
SCAN = simulate(synthetic_cube(8, 16), ratio=0.05)
PLAN = make_plan(4, opd_step_nm=81.4, opd_count=16, patterns="split")
OPERATORS = {
    "FusedSensing": lambda: ops.FusedSensing(SCAN),
    "Hadamard": lambda: ops.Hadamard(4),
    "HadamardHaar": lambda: ops.HadamardHaar(4),
    "InstrumentSensing": lambda: ops.InstrumentSensing(PLAN.instrument, PLAN),
    "Interferometer": lambda: ops.Interferometer(4, "complex"),
    "Kronecker": lambda: ops.Kronecker([nn.Parameter(torch.rand(2, 3)), torch.rand(4, 5)]),
    "LevelSensing": lambda: ops.LevelSensing.of(SCAN)[-1],
    "LinearOperator": lambda: (ops.SpectralHaar(4) @ ops.SpatialHaar(4)).T,
    "Restriction": lambda: ops.Restriction(SCAN),
    "Sensing": lambda: ops.Sensing(SCAN),
    "SpatialHaar": lambda: ops.SpatialHaar(4),
    "SpectralHaar": lambda: ops.SpectralHaar(4),
    "Unfolding": lambda: ops.Unfolding(SCAN),
}


def tensors_in(thing, seen):
    """Every tensor that it holds, whether torch knows of it or not."""
    if id(thing) in seen:
        return []
    seen.add(id(thing))
    if isinstance(thing, torch.Tensor):
        return [thing]
    parts = getattr(thing, "__dict__", thing)
    parts = parts.values() if isinstance(parts, dict) else parts
    if not isinstance(parts, list | tuple | type({}.values())):
        return []
    return [tensor for part in parts for tensor in tensors_in(part, seen)]


def check_copies_and_moves(module, run):
    expected = run(module)
    for twin in (copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert torch.equal(run(twin), expected)
    assert {tensor.device.type for tensor in tensors_in(module.to("meta"), set())} == {"meta"}
    assert torch.equal(run(twin), expected)


@pytest.mark.parametrize("name", sorted({*ops.__all__} - {"dot_test"}))
def test_a_used_operator_is_copied_pickled_and_moved_whole(name):
    operator = OPERATORS[name]()
    x = torch.rand([size or 2 for size in operator.input_shape], dtype=torch.float64)
    single = operator.T @ operator @ x.float()
    torch.testing.assert_close(
        operator.double().T @ operator @ x, single.double(), atol=1e-4, rtol=1e-4
    )
    check_copies_and_moves(operator, lambda module: module.T @ module @ x)


@pytest.mark.parametrize("name", ["ista", "lowrank"])
@torch.no_grad()
def test_a_used_network_is_copied_pickled_and_moved_whole(name):
    scan = simulate(synthetic_cube(16, 8, dyes=2), ratio=0.5, snr=30)
    given = ops.Sensing(scan), torch.tensor(scan.value), scan.sigma
    check_copies_and_moves(networks.load(name), lambda network: network(*given))


def test_a_learned_matrix_is_trained_and_saved():
    def learned(matrix):
        return ops.Kronecker([nn.Parameter(matrix), torch.eye(2).numpy()]).T

    operator, other, x = learned(torch.zeros(3, 3)), learned(torch.rand(3, 3)), torch.eye(3, 2)
    operator(x).sum().backward()
    torch.optim.SGD(operator.parameters(), 1).step()
    other.load_state_dict(state := operator.state_dict())
    assert other(x).tolist() == operator(x).tolist() == [[-1, -1]] * 3
    assert ops.dot_test(operator, x.double()) < 1e-12
    state.popitem()
    with pytest.raises(RuntimeError, match="Missing key"):
        other.load_state_dict(state)


def test_weights_saved_before_matrices_were_registered_still_load():
    own = nn.Module()
    own.matrix = nn.Parameter(torch.zeros(2, 2))
    own.mixing = ops.Kronecker([own.matrix])
    own.load_state_dict({"matrix": torch.eye(2)})
    assert own.mixing(torch.tensor([1.0, 2.0])).tolist() == [1, 2]
