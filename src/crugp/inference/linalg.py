"""Cholesky-based algebra on LAPACK, in place where it can be."""

import numpy as np
from scipy.linalg import blas, lapack

from crugp.model.geometry import Array


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix, which is overwritten."""
    # A symmetric matrix is its own transpose, so either memory order serves without a copy.
    view = matrix if matrix.flags.f_contiguous else matrix.T
    factor, failed = lapack.dpotrf(view, lower=True, overwrite_a=True)
    if failed or not np.isfinite(factor[-1, -1]):
        raise np.linalg.LinAlgError("the covariance matrix is not positive definite")
    return factor


def invert_lower(factor: Array) -> Array:
    """Invert a lower triangle in place. Halving it runs at twice the speed of LAPACK's trtri."""
    half = len(factor) // 2
    if half < 32:
        factor[:] = lapack.dtrtri(factor, lower=True)[0]
        return factor
    top = invert_lower(np.asfortranarray(factor[:half, :half]))
    bottom = invert_lower(np.asfortranarray(factor[half:, half:]))
    corner = blas.dtrmm(-1.0, top, factor[half:, :half], side=True, lower=True)
    factor[half:, :half] = blas.dtrmm(1.0, bottom, corner, lower=True, overwrite_b=True)
    factor[:half, :half], factor[half:, half:] = top, bottom
    return factor


def lower_precision(whitener: Array) -> Array:
    """The lower triangle of K⁻¹, written over L⁻¹."""
    return lapack.dlauum(whitener, lower=True, overwrite_c=True)[0]


def mirrored(lower: Array) -> Array:
    full = lower + lower.T
    np.fill_diagonal(full, lower.diagonal())
    return full


def whiten(whitener: Array, matrix: Array, *, back: bool = False) -> Array:
    """L⁻¹ times a matrix, or L⁻ᵀ times it if `back`."""
    if not matrix.size:
        return matrix
    return blas.dtrmm(1.0, whitener, matrix.T, side=True, lower=True, trans_a=not back).T
