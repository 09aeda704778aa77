"""Cholesky-based algebra on LAPACK, in place where it can be.

A covariance matrix is K = LLᵀ with L lower triangular. Its "whitener" is L⁻¹.
"""

import ctypes
import platform
from contextlib import AbstractContextManager
from functools import cache

import numpy as np
from scipy.linalg import blas, lapack
from threadpoolctl import ThreadpoolController

from crugp.model.geometry import Array

# Up to this rough condition number, the rounding errors of working on halves do not matter.
_WELL_CONDITIONED = 1e7
# Smaller halves would cost more in calls from Python than they save.
_SMALLEST_HALF = 48
# A half is a multiple of this many rows, which fill the processor's widest vectors.
_ROWS_A_VECTOR = 8
# A product with more columns repays BLAS for first repacking the whole triangle.
_MOST_COLUMNS_ONE_BY_ONE = 3

# The numbers of two of glibc's settings, from its malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
# Room for a few freed matrices.
_FREE_BYTES_KEPT = 2**27
# Larger arrays go back to the system when they are freed. This is the most that glibc allows.
_LARGEST_ARRAY_KEPT = 2**25


@cache
def keep_freed_memory() -> None:
    """Have glibc keep freed matrices, instead of returning each and faulting it in again."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_TRIM_THRESHOLD, _FREE_BYTES_KEPT)
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_ARRAY_KEPT)


def one_blas_thread() -> AbstractContextManager[object]:
    """Return a context in which BLAS uses one thread, so that its sums have one order."""
    return _thread_pools().limit(limits=1)


# Finding the libraries is slow. NumPy's and SciPy's are loaded by now.
_thread_pools = cache(ThreadpoolController)


def cholesky(matrix: Array) -> Array:
    """Return L for a covariance matrix, which is overwritten, or raise `LinAlgError`."""
    factor, failed = lapack.dpotrf(_by_columns(matrix), lower=True, overwrite_a=True)
    if failed or not np.isfinite(factor[-1, -1]):
        raise np.linalg.LinAlgError("the covariance matrix is not positive definite")
    return factor


def inverse_factor(matrix: Array) -> Array:
    """Return L⁻¹ for a covariance matrix, which is overwritten, or raise `LinAlgError`.

    Split K into blocks, and let T be the whitener of K₁₁, C = K₂₁Tᵀ, and B the whitener of
    K₂₂ − CCᵀ. Then L⁻¹ has T and B on its diagonal, and −BCT below it.

    Working on halves in this way is faster than LAPACK's potrf and trtri. But it magnifies
    rounding errors, so LAPACK gets the matrices that are near singular.
    """
    keep_freed_memory()
    matrix = _by_columns(matrix)
    half = len(matrix) // (2 * _ROWS_A_VECTOR) * _ROWS_A_VECTOR
    if half < _SMALLEST_HALF:
        return _inverse_factor_by_lapack(matrix)
    top = inverse_factor(matrix[:half, :half].copy("F"))
    # This is tr(K₁₁⁻¹) times a variance.
    rough_condition = np.vdot(top.T, top.T) * matrix[0, 0]
    if rough_condition > _WELL_CONDITIONED:
        return _inverse_factor_by_lapack(matrix)
    corner = blas.dtrmm(1.0, top, matrix[half:, :half], side=True, lower=True, trans_a=True)
    rest = blas.dsyrk(-1.0, corner, beta=1.0, c=matrix[half:, half:], lower=True)
    bottom = inverse_factor(rest)
    corner = blas.dtrmm(-1.0, top, corner, side=True, lower=True, overwrite_b=True)
    matrix[half:, :half] = blas.dtrmm(1.0, bottom, corner, lower=True, overwrite_b=True)
    matrix[:half, :half] = top
    matrix[:half, half:] = 0.0
    matrix[half:, half:] = bottom
    return matrix


def _inverse_factor_by_lapack(matrix: Array) -> Array:
    return lapack.dtrtri(cholesky(matrix), lower=True, overwrite_c=True)[0]


def _by_columns(symmetric: Array) -> Array:
    """Return a symmetric matrix in LAPACK's memory order. Its transpose serves, with no copy."""
    return symmetric if symmetric.flags.f_contiguous else symmetric.T


def lower_precision(whitener: Array) -> Array:
    """Return the lower triangle of K⁻¹ = L⁻ᵀL⁻¹, written over L⁻¹."""
    return lapack.dlauum(whitener, lower=True, overwrite_c=True)[0]


def mirrored(lower: Array) -> Array:
    """Return the symmetric matrix that has this lower triangle."""
    full = lower + lower.T
    np.fill_diagonal(full, lower.diagonal())
    return full


def whiten(whitener: Array, matrix: Array, *, back: bool = False) -> Array:
    """Return L⁻¹ times a matrix, or L⁻ᵀ times it if `back`."""
    if not matrix.size:
        return matrix
    if matrix.shape[1] <= _MOST_COLUMNS_ONE_BY_ONE:
        columns = [blas.dtrmv(whitener, column, lower=True, trans=back) for column in matrix.T]
        return np.transpose(columns)
    # The transposed product takes NumPy's usual memory order as it is.
    return blas.dtrmm(1.0, whitener, matrix.T, side=True, lower=True, trans_a=not back).T
