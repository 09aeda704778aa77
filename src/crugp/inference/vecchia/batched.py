"""Algebra on many small symmetric matrices at once.

A matrix is its lower triangle, row after row, so entry (i, j) is at i(i + 1)/2 + j. The last axis
of every array runs over the batch, whose matrices are called lanes. So each innermost loop is one
long vector operation. `values[slots]` is the matrices themselves; see `pattern`.
"""

import numpy as np

from crugp.inference.compiled import compiled
from crugp.model.geometry import Array, Index


@compiled
def factorise(values: Array, slots: Index, size: int) -> tuple[Array, Array]:
    """Return the Cholesky factors L of `values[slots]`, and the last row of each L⁻¹.

    Each matrix has `size` rows, and Lᵢⱼ = (Kᵢⱼ − Σₖ LᵢₖLⱼₖ) / Lⱼⱼ over k < j.
    A matrix that is not positive definite ends in NaN.
    """
    lanes = slots.shape[1]
    factor = np.empty(slots.shape)
    total = np.empty(lanes)
    reciprocals = np.empty((size, lanes))  # Of the diagonal of L.
    for i in range(size):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            other_row = j * (j + 1) // 2
            slot = slots[row + j]
            for lane in range(lanes):
                total[lane] = values[slot[lane]]
            # Four terms at a time spare most of the stores.
            for k in range(0, j - 3, 4):
                a = factor[row + k : row + k + 4]
                b = factor[other_row + k : other_row + k + 4]
                for lane in range(lanes):
                    first = a[0, lane] * b[0, lane] + a[1, lane] * b[1, lane]
                    total[lane] -= first + a[2, lane] * b[2, lane] + a[3, lane] * b[3, lane]
            for k in range(j - j % 4, j):
                left = factor[row + k]
                right = factor[other_row + k]
                for lane in range(lanes):
                    total[lane] -= left[lane] * right[lane]
            if j == i:
                for lane in range(lanes):
                    reciprocals[i, lane] = 1 / np.sqrt(total[lane])
            entry = factor[row + j]
            reciprocal = reciprocals[j]
            for lane in range(lanes):
                entry[lane] = total[lane] * reciprocal[lane]
    last = np.zeros((1, size, lanes))
    last[0, -1] = 1
    return factor, backward(factor, last)[0]


@compiled
def take(columns: Array, members: Index) -> Array:
    """Return each of the `columns` at each set's members, shaped (column, member, lane).

    `columns` is shaped (column, point). Padding, which is a negative member, gets zero.
    """
    out = np.zeros((len(columns), members.shape[0], members.shape[1]))
    for column in range(len(columns)):
        for i in range(members.shape[0]):
            for lane in range(members.shape[1]):
                if members[i, lane] >= 0:
                    out[column, i, lane] = columns[column, members[i, lane]]
    return out


@compiled
def forward(factor: Array, vectors: Array) -> Array:
    """Return L⁻¹ times vectors that are shaped (vector, member, lane)."""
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
    """Return L⁻ᵀ times vectors that are shaped (vector, member, lane)."""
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
    """Return the matrices `values[slots]` times one vector each, shaped (member, lane) as x is."""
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
