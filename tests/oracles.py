"""Dense matrices from the definitions, and CVXPY. Nothing here uses the package's transforms."""

import warnings

import numpy as np
import pywt


def paley(order):
    """The paper's recursion, H_r = [H_{r-1} ⊗ (1, 1)ᵀ, H_{r-1} ⊗ (1, −1)ᵀ] / √2."""
    if order == 1:
        return np.ones((1, 1))
    half = paley(order // 2)
    return np.hstack([np.kron(half, [[1], [1]]), np.kron(half, [[1], [-1]])]) / np.sqrt(2)


def fringes(opd, bands, interferogram):
    k, band = np.asarray(opd)[:, None], np.arange(bands)
    if interferogram == "real":
        return np.cos(np.pi * k * (band + 0.5) / bands) / np.sqrt(bands)
    return np.exp(-2j * np.pi * k * band / bands) / np.sqrt(bands)


def sensing_matrix(acquisition):
    bands, side, _ = acquisition.shape
    spectral, hadamard = fringes(acquisition.opd, bands, acquisition.interferogram), paley(side)
    rows = np.einsum(
        "mb,im,jm->mbij", spectral, *(hadamard[:, acquisition.row], hadamard[:, acquisition.col])
    )
    return rows.reshape(len(acquisition), -1)


def real_system(acquisition, weighting="noise"):
    """`D A` and `D y`, with real and imaginary parts as separate rows."""
    weight = acquisition.probability**-0.5 if weighting == "density" else np.ones(len(acquisition))
    matrix, value = weight[:, None] * sensing_matrix(acquisition), weight * acquisition.value
    return np.vstack([matrix.real, matrix.imag]), np.concatenate([value.real, value.imag])


def residual(acquisition, cube, weighting="noise"):
    matrix, value = real_system(acquisition, weighting)
    return np.linalg.norm(value - matrix @ cube.ravel())


def spectral_analysis(x, wavelet="haar"):
    with warnings.catch_warnings(action="ignore"):
        levels = x.shape[-3].bit_length() - 1
        return np.concatenate(pywt.wavedec(x, wavelet, "periodization", levels, axis=-3), axis=-3)


def spatial_analysis(x, wavelet="haar"):
    with warnings.catch_warnings(action="ignore"):
        parts = pywt.wavedec2(x, wavelet, "periodization", x.shape[-1].bit_length() - 1)
    return pywt.coeffs_to_array(parts, axes=(-2, -1))[0]


def analysis(x, wavelet="haar"):
    return spatial_analysis(spectral_analysis(x, wavelet), wavelet)


def synthesis_matrix(shape, wavelet="haar"):
    size = int(np.prod(shape))
    return analysis(np.eye(size).reshape(size, *shape), wavelet).reshape(size, size)


def optimal_l1(acquisition, epsilon, weighting="noise", wavelet="haar", nonnegative=False):
    import cvxpy

    basis = synthesis_matrix(acquisition.shape, wavelet)
    matrix, value = real_system(acquisition, weighting)
    x, unit = cvxpy.Variable(len(basis)), np.linalg.norm(value)
    miss = (matrix @ basis / unit) @ x - value / unit
    constraints = [cvxpy.norm2(miss) <= epsilon / unit if epsilon else miss == 0]
    constraints += [basis @ x >= 0] if nonnegative else []
    return cvxpy.Problem(cvxpy.Minimize(cvxpy.norm1(x)), constraints).solve(
        cvxpy.CLARABEL, tol_feas=1e-10
    )
