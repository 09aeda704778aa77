"""Correlations with a weighted sum of a grid's cells, and of that sum with itself."""

import numpy as np
from cachetools import LRUCache, cached

from crugp.model.correlation import shared_classes
from crugp.model.distances import cubature_rules
from crugp.model.geometry import Array, norm
from crugp.model.kernels import Kernel
from crugp.model.lattice import Lattice, lattice_of
from crugp.model.sites import Sites

_BINS, _MOST_SUMS = 2**13, 2**21


def weighted_correlation(
    kernel: Kernel, beta: float, a: Sites, b: Sites, weights: Array
) -> Array | None:
    """`CorrelationMatrix` times `weights`, if both ends lie on one lattice, which is quicker."""
    lattice = lattice_of(a, b, pairs=len(a) * len(b))
    if not lattice or lattice.sums_size > _MOST_SUMS:
        return None
    return lattice.weighted_sums(shared_classes(kernel, lattice)(beta), a.rows, b.rows, weights)


class MeanCorrelation:
    """The variance of a weighted sum of a grid's cell means, per unit of τ², as a function of β."""

    def __init__(self, kernel: Kernel, sites: Sites, law: tuple[Array, Array]) -> None:
        self.kernel, self.mass = kernel, law[1]
        self.distances = kernel.from_arc(law[0], sites.geometry)

    def __call__(self, beta: float) -> Array:
        return self.kernel(self.distances, beta)[None] @ self.mass

    def with_slope(self, beta: float) -> tuple[Array, Array]:
        value, slope = self.kernel.with_slope(self.distances, beta)
        return value[None] @ self.mass, slope[None] @ self.mass


@cached(LRUCache(64), key=lambda cells, weights: (cells.fingerprinted, weights.tobytes()))
def distance_law(cells: Sites, weights: Array) -> tuple[Array, Array]:
    """Distances, and the weight of the pairs of places that far apart in a grid's `cells`."""
    lattice = Lattice(cells, cells)
    weight_of, mass = lattice.totals(weights), np.zeros(_BINS + 2)
    centre = cells.embedded.mean(0)
    widest = 2 * (norm(cells.embedded - centre) + 3 * cells.law.radius(cells.spread)).max()
    # Bins are even in the root of distance, and so finest where a kernel falls fastest.
    step = np.sqrt(cells.geometry.arc(np.array([widest]))[0] + 1e-9) / _BINS
    for where, nodes, shares in cubature_rules(*lattice.pairs):
        bins = (np.sqrt(nodes) / step).astype(np.intp).ravel()
        upper = (nodes.ravel() / step**2 - bins**2) / (2 * bins + 1)
        pairs = (shares * weight_of[where]).ravel()
        mass[:-1] += np.bincount(bins, pairs * (1 - upper), _BINS + 1)
        mass[1:] += np.bincount(bins, pairs * upper, _BINS + 1)
    return (step * np.arange(_BINS + 2)) ** 2, mass
