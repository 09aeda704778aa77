"""The correlation that location errors induce: the paper's k and k*, without τ² or a nugget."""

from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from crugp.model.distances import Rule, distance_rules
from crugp.model.geometry import Array, Index, Sphere, longitude_gap, norm
from crugp.model.kernels import Kernel, SquaredExponential
from crugp.model.location_errors import Normal, Placed, Sampled
from crugp.model.sites import Sites

_COMPACT_ABOVE = 3_000_000  # pairs


class PairCorrelation:
    """E c(a[i] + u, b[j] + u′) for listed pairs with independent errors, as a function of β."""

    def __init__(self, kernel: Kernel, a: Sites, i: Index, b: Sites, j: Index) -> None:
        self.kernel, self.size = kernel, len(i)
        self.rules: list[Rule] | None = None
        if isinstance(kernel, SquaredExponential) and isinstance(a.law, Normal):
            self.square = norm(a.points[i] - b.points[j]) ** 2
            self.variance = a.spread[i, 0] ** 2 + b.spread[j, 0] ** 2
            self.dimension = a.points.shape[1]
        else:
            rules = distance_rules(a, i, b, j)
            rules = (r._replace(nodes=kernel.from_arc(r.nodes, a.geometry)) for r in rules)
            is_large = len(i) > _COMPACT_ABOVE and not a.is_exact
            self.rules = [rule.compact() if is_large else rule for rule in rules]

    def __call__(self, beta: float) -> Array:
        if self.rules is None:
            return self._closed_form(beta)[0]
        value = np.empty(self.size)
        for where, nodes, weights in self.rules:
            value[where] = np.einsum(
                "jp,jp->p", self.kernel(np.asarray(nodes, float), beta), weights
            )
        return value

    def with_slope(self, beta: float) -> tuple[Array, Array]:
        """The correlations, and their derivatives with respect to log β."""
        if self.rules is None:
            return self._closed_form(beta)
        value, slope = np.empty((2, self.size))
        for where, nodes, weights in self.rules:
            value[where], slope[where] = (
                np.einsum("jp,jp->p", term, weights)
                for term in self.kernel.with_slope(np.asarray(nodes, float), beta)
            )
        return value, slope

    def _closed_form(self, beta: float) -> tuple[Array, Array]:
        keep = 1 / (1 + 2 * beta * self.variance)
        exponent = beta * keep * self.square
        value = keep ** (self.dimension / 2) * np.exp(-exponent)
        return value, -value * (self.dimension / 2 * (1 - keep) + exponent * keep)


def _own_share(sites: Sites) -> Array:
    """How much of a value's variance is a station's with itself, rather than with another's."""
    return np.zeros(len(sites)) if isinstance(sites.law, Placed) else 1 / sites.counts


class CorrelationMatrix:
    """Every pair of `a` and `b`, or of `a` with itself, as a function of β."""

    def __init__(self, kernel: Kernel, a: Sites, b: Sites | None = None) -> None:
        self.kernel, self.a, self.b = kernel, a, a if b is None else b
        self.own = _own_share(a) if b is None else None

    def __call__(self, beta: float) -> Array:
        if self._distances is not None:
            return self.kernel(self._distances, beta)
        pairs, index = self._classes
        return self._with_diagonal(pairs(beta).take(index), 1.0)

    def with_slope(self, beta: float) -> tuple[Array, Array]:
        if self._distances is not None:
            return self.kernel.with_slope(self._distances, beta)
        pairs, index = self._classes
        value, slope = (term.take(index) for term in pairs.with_slope(beta))
        return self._with_diagonal(value, 1.0), self._with_diagonal(slope, 0.0)

    def _with_diagonal(self, matrix: Array, at_zero: float) -> Array:
        if self.own is not None:
            np.fill_diagonal(matrix, self.own * at_zero + (1 - self.own) * matrix.diagonal())
        return matrix

    @cached_property
    def _distances(self) -> Array | None:
        """The plain distances, where both ends are known points."""
        first, second = _known_points(self.a), _known_points(self.b)
        if first is None or second is None:
            return None
        return self.kernel.from_chord(cdist(first, second), self.a.geometry)

    @cached_property
    def _classes(self) -> tuple[PairCorrelation, Index]:
        """The distinct pairs, and where each entry of the matrix is among them."""
        a, b = self.a, self.b
        on_sphere = isinstance(a.geometry, Sphere) and not isinstance(a.law, Sampled)
        if on_sphere and (lattice := _lattice_classes(self.kernel, a, b)):
            return lattice
        if self.own is None:
            i, j = np.indices((len(a), len(b))).reshape(2, -1)
            index = np.arange(len(i)).reshape(len(a), len(b))
        else:
            i, j = np.tril_indices(len(a))
            index = np.empty((len(a), len(a)), np.intp)
            index[i, j] = index[j, i] = np.arange(len(i))
        return PairCorrelation(self.kernel, a, i, b, j), index


def _known_points(sites: Sites) -> Array | None:
    if sites.is_exact:
        return sites.embedded
    if isinstance(sites.law, Placed) and sites.spread.shape[1] == 1:
        return sites.embedded + sites.spread[:, 0]
    return None


def _lattice_classes(kernel: Kernel, a: Sites, b: Sites) -> tuple[PairCorrelation, Index] | None:
    """On a grid, a pair's law depends only on its two rows and their gap in longitude."""
    (rows_a, row_a), (rows_b, row_b) = _rows(a), _rows(b)
    lons_a, lon_a = np.unique(a.points[:, 0], return_inverse=True)
    lons_b, lon_b = np.unique(b.points[:, 0], return_inverse=True)
    enough = len(a) * len(b) / 2
    if len(rows_a) * len(rows_b) * max(len(lons_a), len(lons_b)) / 2 > enough:
        return None
    gaps, gap = np.unique(longitude_gap(lons_a[:, None], lons_b), return_inverse=True)
    if len(rows_a) * len(rows_b) * len(gaps) > enough:
        return None
    first, second = a[rows_a], b[np.repeat(rows_b, len(gaps))]
    first.points[:, 0], second.points[:, 0] = 0.0, np.tile(gaps, len(rows_b))
    i, j = np.indices((len(first), len(second))).reshape(2, -1)
    index = (gap.take(lon_b, axis=1) + row_b * len(gaps)).take(lon_a, axis=0)
    index += (row_a * len(second))[:, None]
    return PairCorrelation(kernel, first, i, second, j), index


def _rows(sites: Sites) -> tuple[Index, Index]:
    """One site of each latitude and spread, and which of them each site is like."""
    kinds = np.column_stack([sites.points[:, 1], sites.spread])
    _, first, index = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
    return first, index.ravel()


class ListedCorrelation:
    """Some pairs of `sites` and then each site with itself, in one list, as a function of β."""

    def __init__(self, kernel: Kernel, sites: Sites, first: Index, second: Index) -> None:
        every = np.arange(len(sites), dtype=first.dtype)
        self.pairs = PairCorrelation(
            kernel, sites, np.append(first, every), sites, np.append(second, every)
        )
        self.own = _own_share(sites)

    def __call__(self, beta: float) -> Array:
        return self._with_variances(self.pairs(beta), 1.0)

    def with_slope(self, beta: float) -> tuple[Array, Array]:
        value, slope = self.pairs.with_slope(beta)
        return self._with_variances(value, 1.0), self._with_variances(slope, 0.0)

    def _with_variances(self, listed: Array, at_zero: float) -> Array:
        variances = listed[-len(self.own) :]
        variances += self.own * (at_zero - variances)
        return listed
