import pickle
from dataclasses import replace

import numpy as np
import pytest

from spfti_torch import InputError, reconstruct, rsnr, simulate, synthetic_cube
from spfti_torch.methods.table import prepare

COLUMNS = ("opd", "row", "col", "value", "probability")


def solve(scan, **options):
    return prepare("lowrank", **options)(scan)


def part(scan, chosen):
    return replace(scan, **{name: getattr(scan, name)[chosen] for name in COLUMNS})


def first(scan, share):
    order = np.random.default_rng(0).permutation(len(scan))
    return part(scan, order[: int(share * len(scan))])


@pytest.fixture(scope="module")
def cube():
    return synthetic_cube(128, 32, seed=1, dyes=2)


@pytest.fixture(scope="module")
def scan(cube):
    return simulate(cube, ratio=0.1, seed=2)


@pytest.fixture(scope="module")
def earlier(scan):
    return solve(first(scan, 0.9))


def test_an_update_is_as_good_as_a_fresh_fit_and_knows_its_error(cube, scan, earlier, monkeypatch):
    fresh, kept = solve(scan), earlier.cube.copy()
    monkeypatch.setattr("spfti_torch.methods.lowrank.estimate.fit_subspace", None)
    updated = reconstruct(scan, previous=pickle.loads(pickle.dumps(earlier)), error_map=True)
    quality = rsnr(cube, updated.cube)
    assert updated.diagnostics["updated"]
    assert "updated" not in fresh.diagnostics
    assert quality > max(rsnr(cube, fresh.cube) - 0.1, rsnr(cube, earlier.cube))
    assert updated.diagnostics["estimated_rsnr"] == pytest.approx(quality, abs=3)
    assert 0.8 < np.mean(np.abs(updated.cube - cube) < 1.645 * updated.error_map) < 0.99
    assert np.array_equal(earlier.cube, kept)


def test_new_readings_never_lower_the_error_that_was_checked(scan, earlier):
    """They need not be a fair sample. Here they say that the error is half of the stated one."""
    check = earlier.state.check
    doubtful = replace(earlier.state, check=check._replace(factor=2 * check.factor))
    usual, updated = (
        solve(scan, previous=replace(earlier, state=s)) for s in (earlier.state, doubtful)
    )
    assert updated.diagnostics["updated"]
    assert updated.diagnostics["estimated_rsnr"] < usual.diagnostics["estimated_rsnr"] - 2


def test_new_readings_are_judged_by_no_less_than_the_models_own_error(cube):
    scan = simulate(cube, ratio=0.05, snr=30, seed=2)
    earlier = solve(first(scan, 0.9))
    check = earlier.state.check
    flattered = replace(earlier.state, check=check._replace(factor=1e-3))
    assert solve(scan, previous=replace(earlier, state=flattered)).diagnostics["updated"]


def test_many_small_updates_do_not_drift_and_are_refitted_now_and_then(cube, scan):
    result, updated = None, []
    for share in 0.5 * 1.02 ** np.arange(24):
        result = solve(so_far := first(scan, share), previous=result)
        updated.append(result.diagnostics.get("updated"))
        if len(updated) == 11:
            assert rsnr(cube, result.cube) > rsnr(cube, solve(so_far).cube) - 0.2
    assert all(updated[1:11])
    assert 1 <= updated.count(False) <= 2


OTHERS = {
    "another sample": lambda cube, scan: simulate(cube[:, ::-1], ratio=0.1, seed=2),
    "another plan": lambda cube, scan: simulate(cube, ratio=0.1, seed=3),
    "the same plan again": lambda cube, scan: replace(
        scan, value=scan.value + 1.5 * scan.sigma * np.random.default_rng(1).normal(size=len(scan))
    ),
    "another unit": lambda cube, scan: replace(scan, value=1e30 * scan.value, sigma=None),
    "another size": lambda cube, scan: simulate(cube[:, :16, :16], ratio=0.1),
    "fewer readings": lambda cube, scan: first(scan, 0.85),
}


@pytest.mark.parametrize("case", OTHERS)
def test_a_result_of_something_else_leaves_no_trace(cube, scan, earlier, case):
    other = OTHERS[case](cube, scan)
    result = solve(other, previous=earlier)
    assert result.diagnostics["updated"] is False
    assert np.array_equal(result.cube, solve(other).cube)


def test_new_readings_that_surprise_the_fit_start_it_afresh(scan, monkeypatch):
    monkeypatch.setattr("spfti_torch.methods.lowrank.updating.needs_no_blend", lambda _: True)
    late = (np.abs(scan.opd) < 4) & (np.maximum(scan.row, scan.col) >= 16)
    late &= np.cumsum(late) < 0.1 * len(scan)
    late |= np.isin(key := (np.abs(scan.opd) * 32 + scan.row) * 32 + scan.col, key[late])
    before = solve(part(scan, ~late), calibrate="off")
    assert solve(scan, previous=before, calibrate="off").diagnostics["updated"]
    changed = replace(scan, value=scan.value * np.where(late, 1.5, 1))
    assert not solve(changed, previous=before, calibrate="off").diagnostics["updated"]


def test_the_same_plan_on_a_sample_that_has_changed_starts_afresh(cube, scan):
    before, faded = solve(scan), cube * np.where(np.arange(32) < 8, 0.9, 1)
    assert solve(scan, previous=before).diagnostics["updated"]
    later = replace(simulate(faded, ratio=0.1, seed=2), sigma=scan.sigma)
    assert not solve(later, previous=before).diagnostics["updated"]


def test_a_calibrated_scan_is_updated_too(cube):
    scan = simulate(cube, ratio=0.1, defects="zpd=0.3,phase=0.5")
    updated = solve(scan, previous=solve(first(scan, 0.9)))
    assert updated.diagnostics["updated"]
    assert rsnr(cube, updated.cube) > rsnr(cube, solve(scan).cube) - 0.2


def test_dyes_are_mapped_in_an_update_unless_they_change(scan):
    spectra = solve(scan, dyes="auto").spectra
    before = solve(first(scan, 0.9), dyes=spectra)
    updated, fresh = solve(scan, dyes=spectra, previous=before), solve(scan, dyes=spectra)
    assert updated.diagnostics["updated"]
    assert min(rsnr(fresh.abundances[name], updated.abundances[name]) for name in spectra) > 30
    assert not solve(scan, previous=before).diagnostics["updated"]


def test_previous_must_be_a_result_and_may_be_any_methods(scan, earlier):
    with pytest.raises(InputError, match="earlier result of reconstruct, not a ndarray"):
        reconstruct(scan, previous=earlier.cube)
    with pytest.raises(InputError, match="previous does not apply to method ista"):
        reconstruct(scan, "ista", previous=earlier)
    assert not solve(scan, previous=prepare("minimum-energy")(scan)).diagnostics["updated"]
