"""Algebra on many small symmetric matrices at once.

A matrix is its lower triangle, row after row. The last axis of every array runs over the batch,
so each innermost loop is one long vector operation.
"""

import numpy as np

from crugp.inference.compiled import compiled
from crugp.model.geometry import Array, Index


@compiled
def gather(values: Array, slots: Index) -> Array:
    out = np.empty(slots.shape)
    for entry in range(slots.shape[0]):
        for lane in range(slots.shape[1]):
            out[entry, lane] = values[slots[entry, lane]]
    return out


@compiled
def cholesky(matrix: Array, size: int) -> None:
    """Factorise in place. A matrix that is not positive definite ends in NaN."""
    total = np.empty(matrix.shape[1])
    for i in range(size):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            other = j * (j + 1) // 2
            for lane in range(len(total)):
                total[lane] = matrix[row + j, lane]
            for k in range(j):
                for lane in range(len(total)):
                    total[lane] -= matrix[row + k, lane] * matrix[other + k, lane]
            if j < i:
                for lane in range(len(total)):
                    matrix[row + j, lane] = total[lane] / matrix[other + j, lane]
            else:
                for lane in range(len(total)):
                    matrix[row + j, lane] = np.sqrt(total[lane])


@compiled
def forward(factor: Array, vectors: Array) -> Array:
    """L⁻¹ times vectors shaped (which, entry, lane)."""
    out = vectors.copy()
    for x in out:
        for i in range(len(x)):
            row = i * (i + 1) // 2
            for j in range(i):
                for lane in range(x.shape[1]):
                    x[i, lane] -= factor[row + j, lane] * x[j, lane]
            for lane in range(x.shape[1]):
                x[i, lane] /= factor[row + i, lane]
    return out


@compiled
def backward(factor: Array, vectors: Array) -> Array:
    """L⁻ᵀ times vectors shaped (which, entry, lane)."""
    out = vectors.copy()
    for x in out:
        for i in range(len(x) - 1, -1, -1):
            row = i * (i + 1) // 2
            for lane in range(x.shape[1]):
                x[i, lane] /= factor[row + i, lane]
            for j in range(i):
                for lane in range(x.shape[1]):
                    x[j, lane] -= factor[row + j, lane] * x[i, lane]
    return out


@compiled
def multiply(values: Array, slots: Index, x: Array) -> Array:
    """The matrices `values[slots]` times one vector each."""
    out = np.zeros(x.shape)
    for i in range(len(x)):
        row = i * (i + 1) // 2
        for j in range(i):
            for lane in range(x.shape[1]):
                value = values[slots[row + j, lane]]
                out[i, lane] += value * x[j, lane]
                out[j, lane] += value * x[i, lane]
        for lane in range(x.shape[1]):
            out[i, lane] += values[slots[row + i, lane]] * x[i, lane]
    return out


@compiled
def scatter(totals: Array, slots: Index, x: Array, y: Array) -> None:
    """Add to `totals` the derivative of xᵀKy in each value, where K is `values[slots]`."""
    for i in range(len(x)):
        row = i * (i + 1) // 2
        for j in range(i):
            for lane in range(x.shape[1]):
                totals[slots[row + j, lane]] += x[i, lane] * y[j, lane] + x[j, lane] * y[i, lane]
        for lane in range(x.shape[1]):
            totals[slots[row + i, lane]] += x[i, lane] * y[i, lane]
