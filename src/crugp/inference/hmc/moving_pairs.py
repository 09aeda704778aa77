"""Pairs of moving points: their chords, and gradients in their ends from those in their gaps."""

import numpy as np
from scipy.sparse import csr_array

from crugp.inference.compiled import compiled
from crugp.model.geometry import Array, Index
from crugp.model.stations import Stations


class AllPairs:
    """The lower triangle, column after column. Its loops need no indices, so they vectorise."""

    def __init__(self, size: int) -> None:
        self.second, self.first = np.triu_indices(size, 1)

    def chords(self, positions: Array, out: Array) -> None:
        _all_chords(positions.T.copy(), out)

    def gradient(self, positions: Array, radial: Array) -> Array:
        """Sum, over each point's pairs, of `radial` times the vector from its partner."""
        return _all_gradients(positions.T.copy(), radial).T


class ListedPairs:
    def __init__(self, first: Index, second: Index) -> None:
        # Unsigned indices spare compiled loops a test for negative ones.
        self.first, self.second = first.astype(np.uint32), second.astype(np.uint32)

    def chords(self, positions: Array, out: Array) -> None:
        _listed_chords(positions, _axes(positions), self.first, self.second, out)

    def gradient(self, positions: Array, radial: Array) -> Array:
        return _listed_gradients(positions, _axes(positions), self.first, self.second, radial)


MovingPairs = AllPairs | ListedPairs


def _axes(positions: Array) -> tuple[int, ...]:
    """A tuple's length is known to the compiler, which then unrolls a loop over it."""
    return tuple(range(positions.shape[1]))


def station_pairs(stations: Stations, pairs: MovingPairs) -> tuple[MovingPairs, csr_array | None]:
    """The pairs of stations behind pairs of sites, and the matrix that sums them back.

    Its rows are the given pairs, and then each site's pairs within itself.
    """
    size, count = len(stations.sites), len(stations.owner)
    if count == size:
        return pairs, None
    owned = csr_array((np.arange(count) + 1, (stations.owner, stations.slot))).toarray() - 1
    left, right = (owned[np.append(ends, np.arange(size))] for ends in (pairs.first, pairs.second))
    valid = (left[:, :, None] >= 0) & (right[:, None, :] >= 0)
    valid[-size:] &= ~np.eye(owned.shape[1], dtype=bool)
    row, a, b = np.nonzero(valid)
    left, right = left[row, a], right[row, b]
    weights = stations.weight[left] * stations.weight[right]
    behind: MovingPairs = ListedPairs(left, right)
    column = np.arange(len(row))
    if isinstance(pairs, AllPairs):
        low, high = np.minimum(left, right), np.maximum(left, right)
        behind, column = AllPairs(count), low * (2 * count - low - 3) // 2 + high - 1
    return behind, csr_array((weights, (row, column)), (len(valid), len(behind.first)))


@compiled
def _all_chords(axes: Array, out: Array) -> None:
    start = 0
    for j in range(axes.shape[1]):
        column = out[start : start + axes.shape[1] - j - 1]
        column[:] = 0.0
        for axis in axes:
            here, below = axis[j], axis[j + 1 :]
            for i in range(len(column)):
                column[i] += (below[i] - here) ** 2
        start += len(column)
    for pair in range(len(out)):
        out[pair] = np.sqrt(out[pair])


@compiled
def _all_gradients(axes: Array, radial: Array) -> Array:
    gradients, start = np.zeros(axes.shape), 0
    for j in range(axes.shape[1]):
        column = radial[start : start + axes.shape[1] - j - 1]
        for axis in range(len(axes)):
            here, below, partners, total = (
                axes[axis, j],
                axes[axis, j + 1 :],
                gradients[axis, j + 1 :],
                0.0,
            )
            for i in range(len(column)):
                share = column[i] * (below[i] - here)
                partners[i] += share
                total += share
            gradients[axis, j] -= total
        start += len(column)
    return gradients


@compiled
def _listed_chords(
    positions: Array, axes: tuple[int, ...], first: Index, second: Index, out: Array
) -> None:
    flat, width = positions.ravel(), np.uint64(len(axes))
    for pair in range(len(first)):
        i, j, square = first[pair] * width, second[pair] * width, 0.0
        for axis in range(width):
            square += (flat[i + axis] - flat[j + axis]) ** 2
        out[pair] = np.sqrt(square)


@compiled
def _listed_gradients(
    positions: Array, axes: tuple[int, ...], first: Index, second: Index, radial: Array
) -> Array:
    flat, width, gradients = positions.ravel(), np.uint64(len(axes)), np.zeros(positions.size)
    for pair in range(len(first)):
        i, j, factor = first[pair] * width, second[pair] * width, radial[pair]
        for axis in range(width):
            share = factor * (flat[i + axis] - flat[j + axis])
            gradients[i + axis] += share
            gradients[j + axis] -= share
    return gradients.reshape(positions.shape)
