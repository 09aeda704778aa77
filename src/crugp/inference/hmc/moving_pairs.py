"""Pairs of moving points: their chords, and gradients in their ends from those in their gaps.

A pair's gap is the vector from its `second` point to its `first`, and its chord is that vector's
length. Positions are embedded, and shaped (point, axis).
"""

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
        """Write each pair's chord to `out`."""
        _all_chords(positions.T.copy(), out)

    def gradient(self, positions: Array, radial: Array) -> Array:
        """Sum, over each point's pairs, `radial` times the vector from its partner."""
        by_axis = positions.T.copy()
        gradients = np.zeros(by_axis.shape)
        _add_all_gradients(by_axis, radial, gradients)
        return gradients.T


class ListedPairs:
    """The pairs (`first`, `second`), with the same methods as `AllPairs`."""

    def __init__(self, first: Index, second: Index) -> None:
        # Unsigned indices spare compiled loops a test for negative ones.
        self.first = first.astype(np.uint32)
        self.second = second.astype(np.uint32)

    def chords(self, positions: Array, out: Array) -> None:
        """Write each pair's chord to `out`."""
        _listed_chords(positions, _axes(positions), self.first, self.second, out)

    def gradient(self, positions: Array, radial: Array) -> Array:
        """Sum, over each point's pairs, `radial` times the vector from its partner."""
        return _listed_gradients(positions, _axes(positions), self.first, self.second, radial)


MovingPairs = AllPairs | ListedPairs


def _axes(positions: Array) -> tuple[int, ...]:
    """Return a tuple with an item for each axis. The compiler knows its length, and unrolls."""
    return tuple(range(positions.shape[1]))


def station_pairs(stations: Stations, pairs: MovingPairs) -> tuple[MovingPairs, csr_array | None]:
    """Return the pairs of stations behind some pairs of sites, and the matrix that sums them back.

    The matrix has a column for each pair of stations. Its rows are the given pairs, and then each
    site's pairs within itself. It is None if every site is one station.
    """
    site_count = len(stations.sites)
    station_count = len(stations.owner)
    if station_count == site_count:
        return pairs, None
    # This has each site's stations, and −1 in the slots that it does not use.
    stations_of = np.full((site_count, stations.slot.max() + 1), -1)
    stations_of[stations.owner, stations.slot] = np.arange(station_count)
    left = stations_of[np.append(pairs.first, np.arange(site_count))]
    right = stations_of[np.append(pairs.second, np.arange(site_count))]
    is_pair = (left[:, :, None] >= 0) & (right[:, None, :] >= 0)
    is_pair[-site_count:] &= ~np.eye(stations_of.shape[1], dtype=bool)
    row, left_slot, right_slot = np.nonzero(is_pair)
    first = left[row, left_slot]
    second = right[row, right_slot]

    behind: MovingPairs
    if isinstance(pairs, AllPairs):
        behind = AllPairs(station_count)
        low = np.minimum(first, second)
        high = np.maximum(first, second)
        # This is where the pair comes in the lower triangle, column after column.
        column = low * (2 * station_count - low - 3) // 2 + high - 1
    else:
        behind = ListedPairs(first, second)
        column = np.arange(len(row))
    weights = stations.weight[first] * stations.weight[second]
    return behind, csr_array((weights, (row, column)), shape=(len(is_pair), len(behind.first)))


@compiled
def _all_chords(by_axis: Array, out: Array) -> None:
    """Write the chords of all pairs of some points, which are shaped (axis, point)."""
    axes, size = by_axis.shape
    start = 0
    for j in range(size):
        column = out[start : start + size - j - 1]
        for i in range(len(column)):
            column[i] = 0.0
        for axis in range(axes):
            here = by_axis[axis, j]
            below = by_axis[axis, j + 1 :]
            for i in range(len(column)):
                column[i] += (below[i] - here) ** 2
        start += len(column)
    for pair in range(len(out)):
        out[pair] = np.sqrt(out[pair])


@compiled
def _add_all_gradients(by_axis: Array, radial: Array, gradients: Array) -> None:
    """Add `radial` times each pair's gap to its first point, and take it from its second."""
    axes, size = by_axis.shape
    start = 0
    for j in range(size):
        column = radial[start : start + size - j - 1]
        for axis in range(axes):
            here = by_axis[axis, j]
            below = by_axis[axis, j + 1 :]
            partners = gradients[axis, j + 1 :]
            total = 0.0
            for i in range(len(column)):
                share = column[i] * (below[i] - here)
                partners[i] += share
                total += share
            gradients[axis, j] -= total
        start += len(column)


@compiled
def _listed_chords(
    positions: Array, axes: tuple[int, ...], first: Index, second: Index, out: Array
) -> None:
    """Write the chords of the listed pairs."""
    flat = positions.ravel()
    width = np.uint64(len(axes))
    for pair in range(len(first)):
        i = first[pair] * width
        j = second[pair] * width
        square = 0.0
        for axis in range(width):
            square += (flat[i + axis] - flat[j + axis]) ** 2
        out[pair] = np.sqrt(square)


@compiled
def _listed_gradients(
    positions: Array, axes: tuple[int, ...], first: Index, second: Index, radial: Array
) -> Array:
    """Return the sums of `radial` times each gap, added at first ends and taken at second ones."""
    flat = positions.ravel()
    width = np.uint64(len(axes))
    gradients = np.zeros(positions.size)
    for pair in range(len(first)):
        i = first[pair] * width
        j = second[pair] * width
        factor = radial[pair]
        for axis in range(width):
            share = factor * (flat[i + axis] - flat[j + axis])
            gradients[i + axis] += share
            gradients[j + axis] -= share
    return gradients.reshape(positions.shape)
