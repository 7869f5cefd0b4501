import math

import numpy as np
import oracles
import pytest

from spfti_torch import Acquisition, theory
from spfti_torch.theory.guarantee import check_bound
from spfti_torch.theory.sparsity import analyse, sparse_cube

MODELS = ["real", "complex"]


@pytest.mark.parametrize("interferogram", MODELS)
@pytest.mark.parametrize("wavelet", ["haar", "db2", "db4"])
def test_local_coherence_is_that_of_the_dense_matrix(interferogram, wavelet):
    half = 8 if interferogram == "real" else 4
    opd, row, col = np.mgrid[-half:half, :8, :8].reshape(3, -1)
    scan = Acquisition(
        shape=(8, 8, 8), opd=opd, row=row, col=col, value=opd, interferogram=interferogram
    )
    dense = np.abs(oracles.sensing_matrix(scan) @ oracles.synthesis_matrix((8, 8, 8), wavelet))
    found = theory.local_coherence(8, 8, interferogram=interferogram, wavelet=wavelet)
    np.testing.assert_allclose(
        np.outer(found.spectral, found.spatial).ravel(), dense.max(1), atol=1e-10
    )


@pytest.mark.parametrize("side", [1, 2, 8, 128])
def test_the_hadamard_haar_bound_is_an_equality(side):
    exact, bound = theory.local_coherence(2, side).spatial, theory.coherence_bound(2, side).spatial
    np.testing.assert_allclose(exact, bound, atol=1e-12)
    assert np.sum(bound**2) == pytest.approx(1 + 3 * math.log2(side))


@pytest.mark.parametrize("interferogram", MODELS)
@pytest.mark.parametrize("bands", [2, 16, 256, 1024])
def test_the_fourier_haar_bound_holds(interferogram, bands):
    exact = theory.local_coherence(bands, 1, interferogram=interferogram).spectral
    share = exact / theory.coherence_bound(bands, 1, interferogram=interferogram).spectral
    assert 0.5 < share.max() <= 1


def test_the_best_k_term_error_is_the_tail_of_pywavelets_coefficients(cube):
    coefficients = oracles.analysis(cube.astype(float))
    tail = np.sort(np.abs(coefficients).ravel())[:-50].sum()
    assert theory.best_k_term_error(cube, 50) == pytest.approx(tail)
    assert theory.error_bound(cube, 50, 6, 9) == pytest.approx(2 * tail / 50**0.5 + 2)
    np.testing.assert_allclose(analyse(cube), coefficients, atol=1e-9)
    again = sparse_cube(cube.shape, np.arange(cube.size), coefficients.ravel())
    np.testing.assert_allclose(again, cube, atol=1e-9)


def test_the_error_bound_holds_in_simulation_and_is_not_idle():
    checks = list(check_bound((16, 8, 8), "real", [20], [0.5, 1], 2, 0))
    assert all(check.error <= check.bound for check in checks if check.covered)
    assert max(check.error / check.bound for check in checks) > 0.1


def test_variable_density_needs_fewer_readings_than_uniform():
    counts = [2**n for n in range(4, 12)]
    needed = {
        d: theory.readings_needed(8, 8, [8], counts, density=d)[0] for d in ("coherence", "uniform")
    }
    assert needed["coherence"] < needed["uniform"]


@pytest.mark.parametrize("study", ["coherence", "error-bound", "recovery"])
def test_each_study_writes_its_numbers_and_figure(spfti, tmp_path, study):
    run = spfti("theory", study, "-o", "out", "--bands", 4, "--side", 4, "--trials", 1)
    assert (run.code, run.out[0]) == (0, "|")
    assert {path.suffix for path in (tmp_path / "out").iterdir()} == {
        ".csv",
        ".pdf",
        ".svg",
        ".png",
    }
