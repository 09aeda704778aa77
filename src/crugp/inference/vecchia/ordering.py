"""The max-min order of points, and each point's nearest neighbours among those before it."""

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

_LEAF = 32
_QUERIES_AT_ONCE = 5000
_BYTES_KEPT = 2**28
# Few points get up to so many times the neighbours, at the cost of `_CHEAP` points.
_WIDEST, _CHEAP = 3, 40_000


def _remembered(function: Callable[..., Index]) -> Callable[..., Index]:
    """A fit, its predictions and each of HMC's draws ask about the same points."""

    def key(*arguments: Any) -> tuple[object, ...]:
        arrays = map(np.ascontiguousarray, arguments)
        return tuple((each.shape, hashlib.sha256(each.data).digest()) for each in arrays)

    kept: LRUCache[Any, Index] = LRUCache(_BYTES_KEPT, lambda found: max(found.nbytes, 2**23))
    return cached(kept, key, Lock())(function)


def widened(neighbours: int, size: int) -> int:
    """More neighbours for each of `size` points, while that is cheap."""
    return int(neighbours * np.clip((_CHEAP / size) ** 0.5, 1, _WIDEST))


def is_clustered(embedded: Array, neighbours: int) -> bool:
    """Whether some points have their neighbours far closer than others do."""
    some, rank = embedded[:: len(embedded) // 1000 + 1], min(neighbours + 1, len(embedded))
    tight, loose = np.quantile(KDTree(embedded).query(some, k=[rank])[0], [0.1, 0.9])
    return bool(loose > 2.5 * tight)


@_remembered
def maxmin_order(embedded: Array) -> Index:
    """Start nearest the centroid, and then always take the point farthest from all taken."""
    nearby = KDTree(embedded, leafsize=_LEAF).indices
    points = np.ascontiguousarray(embedded[nearby])
    # A binary tree of bounding boxes, as a heap, over runs of points that lie close together.
    starts = np.arange(0, len(points), _LEAF)
    leaves = 1 << (len(starts) - 1).bit_length()
    low, high = (np.full((2 * leaves, points.shape[1]), edge) for edge in (np.inf, -np.inf))
    for box, widen in ((low, np.minimum), (high, np.maximum)):
        box[leaves : leaves + len(starts)] = widen.reduceat(points, starts)
        for level in reversed(range(leaves.bit_length() - 1)):
            children = box[2 << level : 4 << level]
            box[1 << level : 2 << level] = widen(children[::2], children[1::2])
    first = int(norm(points - points.mean(0)).argmin())
    return nearby[_take_farthest(points, low, high, first)]


@compiled
def _take_farthest(points: Array, low: Array, high: Array, taken: int) -> Index:
    size, leaves = len(points), len(low) // 2
    gap = np.full(size, np.inf)  # Squared distance to the nearest point taken; -1 once taken.
    widest, farthest = np.full(2 * leaves, np.inf), np.zeros(2 * leaves, np.int64)
    order, visited = np.empty(size, np.int64), np.empty(2 * leaves, np.int64)
    for rank in range(size):
        order[rank], gap[taken] = taken, -1.0
        visited[0], count, done = 1, 1, 0
        while done < count:
            node = visited[done]
            done += 1
            for child in range(2 * node, 2 * node + 2 if node < leaves else 0):
                to_box = 0.0
                for axis in range(points.shape[1]):
                    at = points[taken, axis]
                    to_box += max(low[child, axis] - at, at - high[child, axis], 0.0) ** 2
                if to_box <= widest[child]:
                    visited[count] = child
                    count += 1
        for back in range(count - 1, -1, -1):
            node = visited[back]
            if node < leaves:
                child = 2 * node + (widest[2 * node + 1] > widest[2 * node])
                widest[node], farthest[node] = widest[child], farthest[child]
                continue
            widest[node] = -1.0
            for point in range((node - leaves) * _LEAF, min((node - leaves + 1) * _LEAF, size)):
                square = 0.0
                for axis in range(points.shape[1]):
                    square += (points[point, axis] - points[taken, axis]) ** 2
                gap[point] = min(gap[point], square)
                if gap[point] > widest[node]:
                    widest[node], farthest[node] = gap[point], point
        taken = farthest[1]
    return order


@_remembered
def conditioning_sets(embedded: Array, order: Index, neighbours: int) -> Index:
    """Row i holds point i's nearest earlier points, or -1 where there are too few, and then i."""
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
    nearest = np.empty((len(ranks), wanted), np.intp)
    short, asked = np.arange(len(ranks)), wanted + wanted // 2 + 2
    while short.size:
        found = tree.query(tree.data[ranks[short]], k=min(asked, tree.n))[1]
        earlier = found < ranks[short, None]
        enough = earlier.sum(1) >= wanted
        keep = earlier & (earlier.cumsum(1) <= wanted) & enough[:, None]
        nearest[short[enough]] = found[keep].reshape(-1, wanted)
        short, asked = short[~enough], 2 * asked
    return nearest
