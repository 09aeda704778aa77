"""Correlations with a weighted sum of a grid's cells, and of that sum with itself."""

from typing import NamedTuple

import numpy as np
from cachetools import LRUCache, cached

from crugp.model.correlation import shared_classes
from crugp.model.distances import cubature_rules
from crugp.model.geometry import Array, norm
from crugp.model.kernels import Kernel
from crugp.model.lattice import Lattice, lattice_of
from crugp.model.sites import Sites

# The distances that stand for all those within an area. A kernel is interpolated linearly between
# them, and with so many that errs far less than the cubature does.
_BINS = 2**13
# The most entries, 16 MB of them, that a sum on a lattice may hold at once.
_MOST_SUMS = 2**21


def weighted_correlation(
    kernel: Kernel, beta: float, a: Sites, b: Sites, weights: Array
) -> Array | None:
    """Return the correlation matrix of `a` and `b` times `weights`, without making the matrix.

    That needs both to lie on one lattice that is small enough. Otherwise the result is None.
    """
    lattice = lattice_of(a, b, pairs=len(a) * len(b))
    if not lattice or lattice.sums_size > _MOST_SUMS:
        return None
    return lattice.weighted_sums(shared_classes(kernel, lattice)(beta), a.rows, b.rows, weights)


class DistanceLaw(NamedTuple):
    """Distances along the surface, and the weight of the pairs of places that are so far apart."""

    distances: Array
    mass: Array


class MeanCorrelation:
    """The variance of a weighted sum of a grid's cell means, per unit of τ², as a function of β.

    It is Σ mass × ρ(βd) over the `DistanceLaw`, and comes as an array of one entry.
    """

    def __init__(self, kernel: Kernel, sites: Sites, law: DistanceLaw) -> None:
        self.kernel = kernel
        self.mass = law.mass
        self.distances = kernel.from_arc(law.distances, sites.geometry)

    def __call__(self, beta: float) -> Array:
        return self.kernel(self.distances, beta)[None] @ self.mass

    def with_slope(self, beta: float) -> tuple[Array, Array]:
        value, slope = self.kernel.with_slope(self.distances, beta)
        return value[None] @ self.mass, slope[None] @ self.mass


@cached(LRUCache(64), key=lambda cells, weights: (cells.fingerprinted, weights.tobytes()))
def distance_law(cells: Sites, weights: Array) -> DistanceLaw:
    """Return the law of the distance between two places in a grid's `cells`, drawn by `weights`.

    Each node of each pair's rule is shared between the two tabulated distances on either side of
    it, so as to keep its mean.
    """
    lattice = Lattice(cells, cells)
    class_weights = lattice.totals(weights)
    from_centre = norm(cells.embedded - cells.embedded.mean(0))
    widest_chord = 2 * (from_centre + 3 * cells.law.radius(cells.spread)).max()
    # Bins are even in the root of distance, and so finest where a kernel falls fastest.
    step = np.sqrt(cells.geometry.arc(np.array([widest_chord]))[0] + 1e-9) / _BINS
    mass = np.zeros(_BINS + 2)
    for where, nodes, shares in cubature_rules(*lattice.pairs):
        bins = (np.sqrt(nodes) / step).astype(np.intp).ravel()
        to_upper = (nodes.ravel() / step**2 - bins**2) / (2 * bins + 1)
        node_weights = (shares * class_weights[where]).ravel()
        mass[:-1] += np.bincount(bins, node_weights * (1 - to_upper), _BINS + 1)
        mass[1:] += np.bincount(bins, node_weights * to_upper, _BINS + 1)
    return DistanceLaw(distances=(step * np.arange(_BINS + 2)) ** 2, mass=mass)
