"""The max-min order of points, and each point's nearest neighbours among those before it.

A point's "rank" is its position in that order.
"""

import hashlib
from collections.abc import Callable
from functools import partial
from threading import Lock
from typing import Any

import numpy as np
from cachetools import LRUCache, cached
from scipy.spatial import KDTree

from crugp.inference.compiled import compiled
from crugp.inference.threaded import in_threads
from crugp.model.geometry import Array, Index, norm

# A box of this many points is searched in full. Smaller boxes make a deeper tree to walk.
_POINTS_A_LEAF = 32
# This many searches for neighbours are one piece of work for a thread.
_QUERIES_AT_ONCE = 5000
# Remembered results take at most this memory, which holds the sets of a million points.
_BYTES_KEPT = 2**28
# Each counts as at least this much, so that a long series does not keep one for every step.
_LEAST_BYTES_COUNTED = 2**23
# Fewer points than this get more neighbours, at about the cost of this many.
_CHEAP_POINTS = 40_000
# They get at most this many times the neighbours, since a set costs the cube of its size.
_WIDEST = 3
# About this many points are looked at to tell whether all are clustered.
_POINTS_PROBED = 1000
# They are clustered if the loosest tenth's neighbours reach this many times as far as the tightest
# tenth's. Evenly scattered points stay well below that.
_CLUSTERED_RATIO = 2.5


def _remembered(function: Callable[..., Index]) -> Callable[..., Index]:
    """Keep a function's latest results, by the contents of its arguments.

    A fit, its predictions and each of HMC's draws ask about the same points.
    """

    def key(*arguments: Any) -> tuple[object, ...]:
        arrays = map(np.ascontiguousarray, arguments)
        return tuple((array.shape, hashlib.sha256(array.data).digest()) for array in arrays)

    def size_of(result: Index) -> int:
        return max(result.nbytes, _LEAST_BYTES_COUNTED)

    kept: LRUCache[Any, Index] = LRUCache(_BYTES_KEPT, getsizeof=size_of)
    return cached(kept, key, Lock())(function)


def widened(neighbours: int, size: int) -> int:
    """Return how many neighbours each of `size` points can have cheaply: at least `neighbours`."""
    return int(neighbours * np.clip((_CHEAP_POINTS / size) ** 0.5, 1, _WIDEST))


def is_clustered(embedded: Array, neighbours: int) -> bool:
    """Say whether some points have their neighbours far closer than others do."""
    probes = embedded[:: len(embedded) // _POINTS_PROBED + 1]
    reach, _ = KDTree(embedded).query(probes, k=[min(neighbours + 1, len(embedded))])
    tight, loose = np.quantile(reach, [0.1, 0.9])
    return bool(loose > _CLUSTERED_RATIO * tight)


@_remembered
def maxmin_order(embedded: Array) -> Index:
    """Order the points from the one nearest the centroid, each the farthest from all before it."""
    nearby = KDTree(embedded, leafsize=_POINTS_A_LEAF).indices
    points = np.ascontiguousarray(embedded[nearby])
    low = _box_corners(points, np.minimum, empty=np.inf)
    high = _box_corners(points, np.maximum, empty=-np.inf)
    first = int(norm(points - points.mean(0)).argmin())
    return nearby[_take_farthest(points, low, high, first)]


def _box_corners(points: Array, extreme: np.ufunc, empty: float) -> Array:
    """Return one corner of each bounding box in a binary tree over runs of the points.

    The tree is a heap: box 1 holds all, the children of box k are 2k and 2k + 1, and the second
    half of the boxes are the leaves. A box with no points has its corner at `empty`.
    """
    starts = np.arange(0, len(points), _POINTS_A_LEAF)
    depth = (len(starts) - 1).bit_length()
    leaves = 2**depth
    corners = np.full((2 * leaves, points.shape[1]), empty)
    corners[leaves : leaves + len(starts)] = extreme.reduceat(points, starts)
    for level in reversed(range(depth)):
        first = 2**level
        children = corners[2 * first : 4 * first]
        corners[first : 2 * first] = extreme(children[::2], children[1::2])
    return corners


@compiled
def _take_farthest(points: Array, low: Array, high: Array, taken: int) -> Index:
    """Return the max-min order that starts at the point `taken`, given the tree of boxes.

    A point's gap is its squared distance to the nearest point taken, or −1 once it is taken itself.
    Each box knows its widest gap, so a new point visits only the boxes that are nearer than that.
    """
    size = len(points)
    leaves = len(low) // 2
    gap = np.full(size, np.inf)
    widest_gap = np.full(2 * leaves, np.inf)
    farthest_point = np.zeros(2 * leaves, np.int64)
    order = np.empty(size, np.int64)
    visited = np.empty(2 * leaves, np.int64)
    for rank in range(size):
        order[rank] = taken
        gap[taken] = -1.0

        # From the root down, list the boxes in which the new point may narrow a gap.
        visited[0] = 1
        count = 1
        opened = 0
        while opened < count:
            box = visited[opened]
            opened += 1
            if box >= leaves:
                continue
            for child in range(2 * box, 2 * box + 2):
                to_box = 0.0
                for axis in range(points.shape[1]):
                    at = points[taken, axis]
                    to_box += max(low[child, axis] - at, at - high[child, axis], 0.0) ** 2
                if to_box <= widest_gap[child]:
                    visited[count] = child
                    count += 1

        # From the leaves up, narrow the gaps and find each box's widest again.
        for position in range(count - 1, -1, -1):
            box = visited[position]
            if box < leaves:
                wider = 2 * box + 1 if widest_gap[2 * box + 1] > widest_gap[2 * box] else 2 * box
                widest_gap[box] = widest_gap[wider]
                farthest_point[box] = farthest_point[wider]
                continue
            widest_gap[box] = -1.0
            start = (box - leaves) * _POINTS_A_LEAF
            for point in range(start, min(start + _POINTS_A_LEAF, size)):
                square = 0.0
                for axis in range(points.shape[1]):
                    square += (points[point, axis] - points[taken, axis]) ** 2
                gap[point] = min(gap[point], square)
                if gap[point] > widest_gap[box]:
                    widest_gap[box] = gap[point]
                    farthest_point[box] = point
        taken = farthest_point[1]
    return order


@_remembered
def conditioning_sets(embedded: Array, order: Index, neighbours: int) -> Index:
    """Return a row for each point i: its nearest earlier points, −1 for any it lacks, then i."""
    size = len(order)
    neighbours = min(neighbours, size - 1)
    sets = np.full((size, neighbours + 1), -1, np.int32)
    sets[:, -1] = np.arange(size)
    for rank in range(1, neighbours + 1):
        sets[order[rank], :rank] = order[:rank]
    start = neighbours + 1
    while start < size:
        # In a tree of not many more points than precede them, most neighbours are earlier ones.
        stop = min(start + start // 3 + 1, size)
        tree = KDTree(embedded[order[:stop]])
        ranks = tree.indices[tree.indices >= start]
        parts = np.array_split(ranks, len(ranks) // _QUERIES_AT_ONCE + 1)
        found = in_threads(partial(_nearest_earlier, tree, wanted=neighbours), parts)
        for part, nearest in zip(parts, found, strict=True):
            sets[order[part], :-1] = order[nearest]
        start = stop
    return sets


def _nearest_earlier(tree: KDTree, ranks: Index, wanted: int) -> Index:
    """Return the ranks of the nearest earlier points to each of `ranks`, shaped (rank, wanted).

    The tree also holds later points. So more are asked for than are wanted, and twice as many
    again for any point that is still short of earlier ones.
    """
    nearest = np.empty((len(ranks), wanted), np.intp)
    short = np.arange(len(ranks))
    asked = wanted + wanted // 2 + 2
    while short.size:
        _, found = tree.query(tree.data[ranks[short]], k=min(asked, tree.n))
        is_earlier = found < ranks[short, None]
        has_enough = is_earlier.sum(1) >= wanted
        is_kept = is_earlier & (is_earlier.cumsum(1) <= wanted) & has_enough[:, None]
        nearest[short[has_enough]] = found[is_kept].reshape(-1, wanted)
        short = short[~has_enough]
        asked *= 2
    return nearest
