"""Cholesky-based algebra on LAPACK, in place where it can be."""

import ctypes
import platform
from contextlib import AbstractContextManager
from functools import cache

import numpy as np
from scipy.linalg import blas, lapack
from threadpoolctl import ThreadpoolController

from crugp.model.geometry import Array

_WELL_CONDITIONED = 1e7


@cache
def keep_freed_memory() -> None:
    """Have glibc keep freed matrices, instead of returning each and faulting it in again."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        ctypes.CDLL(None).mallopt(trim_threshold, 2**27)
        ctypes.CDLL(None).mallopt(mmap_threshold, 2**25)


def one_blas_thread() -> AbstractContextManager[object]:
    return _thread_pools().limit(limits=1)


# Finding the libraries is slow. NumPy's and SciPy's are loaded by now.
_thread_pools = cache(ThreadpoolController)


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix, which is overwritten."""
    # A symmetric matrix is its own transpose, so either memory order serves without a copy.
    view = matrix if matrix.flags.f_contiguous else matrix.T
    factor, failed = lapack.dpotrf(view, lower=True, overwrite_a=True)
    if failed or not np.isfinite(factor[-1, -1]):
        raise np.linalg.LinAlgError("the covariance matrix is not positive definite")
    return factor


def inverse_factor(matrix: Array) -> Array:
    """L⁻¹ for a covariance matrix, which is overwritten.

    Working on halves with triangular products is faster than LAPACK's potrf and trtri. But it
    magnifies rounding errors, so LAPACK gets the matrices that are near singular.
    """
    keep_freed_memory()
    matrix = matrix if matrix.flags.f_contiguous else matrix.T
    half = len(matrix) // 16 * 8
    top = inverse_factor(matrix[:half, :half].copy("F")) if half >= 48 else None
    if top is None or np.vdot(top.T, top.T) * matrix[0, 0] > _WELL_CONDITIONED:
        return lapack.dtrtri(cholesky(matrix), lower=True, overwrite_c=True)[0]
    corner = blas.dtrmm(1.0, top, matrix[half:, :half], side=True, lower=True, trans_a=True)
    rest = blas.dsyrk(-1.0, corner, 1.0, matrix[half:, half:], lower=True)
    bottom = inverse_factor(rest)
    corner = blas.dtrmm(-1.0, top, corner, side=True, lower=True, overwrite_b=True)
    matrix[half:, :half] = blas.dtrmm(1.0, bottom, corner, lower=True, overwrite_b=True)
    matrix[:half, :half], matrix[:half, half:], matrix[half:, half:] = top, 0.0, bottom
    return matrix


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
    if matrix.shape[1] <= 3:  # BLAS would first repack the whole triangle.
        return np.transpose([blas.dtrmv(whitener, one, lower=True, trans=back) for one in matrix.T])
    return blas.dtrmm(1.0, whitener, matrix.T, side=True, lower=True, trans_a=not back).T
