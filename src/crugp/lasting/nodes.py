"""An even lattice of nodes over a region, and smooth surfaces through values at them."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from crugp.model.geometry import Array, Sphere
from crugp.model.kernels import Matern32

# The lattice reaches this share of the region's sides beyond it, since a map's cells may too.
_MARGIN = 0.05
# A region's shorter side is widened to this share of its longer one, so that stations along a
# line still get a lattice of several rows.
_LEAST_ASPECT = 0.2
# The range of the kernel that interpolates, in spacings. Saved files are read with it.
_RANGE_IN_SPACINGS = 2.0
# Kernels are evaluated for so many points at once, which take up to 30 MB.
_POINTS_AT_ONCE = 4096


def lattice_over(region: Sequence[float], count: int) -> Array:
    """Return about `count` evenly spread longitudes and latitudes over (west, east, south, north).

    They lie in rows of latitude, each with as many nodes as its length allows.
    """
    west, east, south, north = map(float, region)
    shrinking = max(np.cos(np.radians((south + north) / 2)), 0.1)
    width = east - west if east > west else east - west + 360
    least_side = _LEAST_ASPECT * max(width * shrinking, north - south, 1e-3)
    padded_width = min(max(width, least_side / shrinking) * (1 + 2 * _MARGIN), 360)
    padded_height = max(north - south, least_side) * (1 + 2 * _MARGIN)
    edges = np.clip((south + north) / 2 + padded_height * np.array([-0.5, 0.5]), -90, 90)

    square_degrees = padded_width * np.degrees(np.ptp(np.sin(np.radians(edges))))
    spacing = (square_degrees / count) ** 0.5
    rows = []
    for lat in _middles(edges[0], edges[1], length=np.ptp(edges) / spacing):
        lon = _middles(-0.5, 0.5, length=padded_width * np.cos(np.radians(lat)) / spacing)
        lon = west + width / 2 + padded_width * lon
        rows.append(np.column_stack([(lon + 180) % 360 - 180, np.full(len(lon), lat)]))
    return np.vstack(rows)


def _middles(low: float, high: float, length: float) -> Array:
    """Cut a span into about `length` equal parts, and return their middles."""
    count = max(round(length), 1)
    return low + (high - low) * (np.arange(count) + 0.5) / count


def chords(first: Array, second: Array) -> Array:
    """Return the straight distances in km between two lists of longitudes and latitudes."""
    return cdist(Sphere().embed(first), Sphere().embed(second))


def spacing_of(nodes: Array) -> float:
    """Return the typical distance in km from a node to its nearest neighbour."""
    embedded = Sphere().embed(nodes)
    distances, _ = KDTree(embedded).query(embedded, k=2)
    return float(np.median(distances[:, 1]))


class Surfaces:
    """Smooth surfaces through `values` at the `nodes`, shaped (node, surface).

    They are found by ordinary kriging, so far from the lattice each levels off at its mean.
    """

    def __init__(self, nodes: Array, values: Array) -> None:
        self._nodes = nodes
        self._beta = 1 / (_RANGE_IN_SPACINGS * spacing_of(nodes))
        factor = cho_factor(self._correlations(nodes) + 1e-8 * np.eye(len(nodes)))
        solved_ones = cho_solve(factor, np.ones(len(nodes)))
        self._means = solved_ones @ values / solved_ones.sum()
        self._coefficients = cho_solve(factor, values - self._means)

    def __call__(self, points: Array) -> Array:
        """Return each surface at some longitudes and latitudes, shaped (point, surface)."""
        found = np.empty((len(points), len(self._means)))
        for start in range(0, len(points), _POINTS_AT_ONCE):
            some = slice(start, start + _POINTS_AT_ONCE)
            found[some] = self._means + self._correlations(points[some]) @ self._coefficients
        return found

    def _correlations(self, points: Array) -> Array:
        return Matern32()(chords(points, self._nodes), self._beta)
