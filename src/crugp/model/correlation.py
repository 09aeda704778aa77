"""The correlation that location errors induce: the paper's k and k*, without τ² or a nugget."""

from copy import copy
from functools import lru_cache
from typing import Protocol

import numpy as np
from scipy.spatial.distance import cdist

from crugp.caching import cached_property
from crugp.model.distances import Rule, distance_rules
from crugp.model.geometry import Array, Index, Plane, norm
from crugp.model.kernels import Kernel, SquaredExponential
from crugp.model.lattice import Lattice, lattice_of
from crugp.model.sites import Sites

_COMPACT_ABOVE = 3_000_000  # pairs
_LONG_ROW = 400  # entries, to be worth a turn of a loop in Python


class Correlation(Protocol):
    """Of some pairs of sites, averaged over their location errors, as a function of β."""

    def __call__(self, beta: float) -> Array: ...

    def with_slope(self, beta: float) -> tuple[Array, Array]:
        """The correlations, and their derivatives with respect to log β."""


class PairCorrelation:
    """E c(a[i] + u, b[j] + u′) for listed pairs with independent errors, as a function of β."""

    def __init__(self, kernel: Kernel, a: Sites, i: Index, b: Sites, j: Index) -> None:
        self.kernel, self.size = kernel, len(i)
        self.rules: list[Rule] | None = None
        if _has_closed_form(kernel, a, b):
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
            value[where] = _averaged(self.kernel(np.asarray(nodes, float), beta), weights)
        return value

    def with_slope(self, beta: float) -> tuple[Array, Array]:
        if self.rules is None:
            return self._closed_form(beta)
        value, slope = np.empty((2, self.size))
        for where, nodes, weights in self.rules:
            value[where], slope[where] = (
                _averaged(term, weights)
                for term in self.kernel.with_slope(np.asarray(nodes, float), beta)
            )
        return value, slope

    def take(self, chosen: Index) -> "PairCorrelation":
        """Of some of the pairs, whose rules need not then be made again."""
        (rules, rule_of, column_of), taken = self._by_width, copy(self)
        taken.size, taken.rules, rule_of = len(chosen), [], rule_of[chosen]
        for number, (_, nodes, weights) in enumerate(rules):
            if (where := np.flatnonzero(rule_of == number)).size:
                columns = column_of[chosen[where]]
                shares = weights if weights.shape[1] == 1 else weights.take(columns, axis=1)
                taken.rules.append(Rule(where, nodes.take(columns, axis=1), shares))
        return taken

    @cached_property
    def _by_width(self) -> tuple[list[Rule], Index, Index]:
        """The rules of each number of nodes as one, and each pair's rule and column."""
        groups: dict[int, list[Rule]] = {}
        for rule in self.rules or ():
            groups.setdefault(len(rule.nodes), []).append(rule)
        rules, every = [], np.arange(self.size)
        rule_of, column_of = np.empty((2, self.size), np.intp)
        for number, group in enumerate(groups.values()):
            where = np.concatenate([every[rule.where] for rule in group])
            weights = group[0].weights
            if any(rule.weights.shape[1] > 1 or (rule.weights != weights).any() for rule in group):
                weights = np.hstack([np.broadcast_to(r.weights, r.nodes.shape) for r in group])
            rules.append(Rule(where, np.hstack([rule.nodes for rule in group]), weights))
            rule_of[where], column_of[where] = number, np.arange(len(where))
        return rules, rule_of, column_of

    def _closed_form(self, beta: float) -> tuple[Array, Array]:
        keep = 1 / (1 + 2 * beta * self.variance)
        exponent = beta * keep * self.square
        value = keep ** (self.dimension / 2) * np.exp(-exponent)
        return value, -value * (self.dimension / 2 * (1 - keep) + exponent * keep)


def _has_closed_form(kernel: Kernel, a: Sites, b: Sites) -> bool:
    is_normal = isinstance(a.geometry, Plane) and a.law.is_normal and b.law.is_normal
    return is_normal and isinstance(kernel, SquaredExponential)


def _averaged(at_nodes: Array, weights: Array) -> Array:
    if weights.shape[1] == 1:
        return weights[:, 0].astype(at_nodes.dtype) @ at_nodes
    return np.einsum("jp,jp->p", at_nodes, weights)


class CorrelationMatrix:
    """Every pair of `a` and `b`, or of `a` with itself, as a function of β."""

    def __init__(self, kernel: Kernel, a: Sites, b: Sites | None = None) -> None:
        self.kernel, self.a, self.b = kernel, a, a if b is None else b
        # How much of a value's variance is a station's with itself, rather than with another's.
        self.own = 1 / a.counts if b is None else None

    def __call__(self, beta: float) -> Array:
        if lattice := self._small_lattice:
            by_class = shared_classes(self.kernel, lattice)(beta)
            return self._with_diagonal(lattice.matrix(by_class, self.a.rows, self.b.rows), 1.0)
        if self._distances is not None:
            return self.kernel(self._distances, beta)
        if self.own is None and not (
            any(self._lattices) or _has_closed_form(self.kernel, self.a, self.b)
        ):
            return self._once(beta)
        pairs, index = self._classes
        return self._with_diagonal(pairs(beta).take(index), 1.0)

    def with_slope(self, beta: float) -> tuple[Array, Array]:
        if self._distances is not None:
            return self.kernel.with_slope(self._distances, beta)
        pairs, index = self._classes
        value, slope = (term.take(index) for term in pairs.with_slope(beta))
        return self._with_diagonal(value, 1.0), self._with_diagonal(slope, 0.0)

    def _once(self, beta: float) -> Array:
        """A cross-covariance is wanted at one β, so each rule is used while it is in the cache."""
        a, b, kernel = self.a, self.b, self.kernel
        i, j = np.indices((len(a), len(b))).reshape(2, -1)
        value = np.empty(len(i))
        for where, nodes, weights in distance_rules(a, i, b, j, once=True):
            value[where] = _averaged(kernel(kernel.from_arc(nodes, a.geometry), beta), weights)
        return value.reshape(len(a), len(b))

    def _with_diagonal(self, matrix: Array, at_zero: float) -> Array:
        if self.own is not None:
            np.fill_diagonal(matrix, self.own * at_zero + (1 - self.own) * matrix.diagonal())
        return matrix

    @cached_property
    def _small_lattice(self) -> Lattice | None:
        """One with so few classes that it does not pay to choose among them."""
        pairs = len(self.a) * len(self.b)
        lattice = lattice_of(self.a, self.b, pairs) if len(self.b) > _LONG_ROW else None
        return lattice if lattice and lattice.size < pairs // 4 else None

    @cached_property
    def _distances(self) -> Array | None:
        """The plain distances, where both ends are known points."""
        first, second = self.a.positions, self.b.positions
        if first is None or second is None:
            return None
        return self.kernel.from_chord(cdist(first, second), self.a.geometry)

    @cached_property
    def _lattices(self) -> tuple[Lattice | None, Lattice | None]:
        """That of the sites' parents, or else their own."""
        pairs = len(self.a) * len(self.b)
        shared = lattice_of(self.a, self.b, pairs)
        return shared, None if shared else Lattice.of(self.a, self.b, most=pairs // 2)

    @cached_property
    def _classes(self) -> tuple[PairCorrelation, Index]:
        """The distinct pairs, and where each entry of the matrix is among them."""
        a, b, (shared, lattice) = self.a, self.b, self._lattices
        if shared:
            return _only_used(shared_classes(self.kernel, shared), shared.index(a.rows, b.rows))
        if lattice:
            return PairCorrelation(self.kernel, *lattice.pairs), lattice.index()
        if self.own is None:
            i, j = np.indices((len(a), len(b))).reshape(2, -1)
            index = np.arange(len(i)).reshape(len(a), len(b))
        else:
            i, j = np.tril_indices(len(a))
            index = np.empty((len(a), len(a)), np.intp)
            index[i, j] = index[j, i] = np.arange(len(i))
        return PairCorrelation(self.kernel, a, i, b, j), index


@lru_cache(maxsize=16)
def shared_classes(kernel: Kernel, lattice: Lattice) -> PairCorrelation:
    return PairCorrelation(kernel, *lattice.pairs)


def _only_used(classes: PairCorrelation, index: Index) -> tuple[PairCorrelation, Index]:
    is_used = np.zeros(classes.size, bool)
    is_used[index] = True
    return classes.take(np.flatnonzero(is_used)), (np.cumsum(is_used) - 1).take(index)


class ListedCorrelation:
    """Some pairs of `sites` and then each site with itself, in one list, as a function of β."""

    def __init__(self, kernel: Kernel, sites: Sites, first: Index, second: Index) -> None:
        # A known position's variance needs no rule.
        self.known = np.ones(len(sites) if sites.positions is not None else 0)
        every = np.arange(len(sites) - len(self.known), dtype=first.dtype)
        i, j = np.append(first, every), np.append(second, every)
        self.own, self.index = 1 / sites.counts, None
        if not self.known.size and (lattice := lattice_of(sites, sites, pairs=len(i))):
            index = lattice.listed(sites.rows[i], sites.rows[j])
            self.pairs, self.index = _only_used(shared_classes(kernel, lattice), index)
        else:
            self.pairs = PairCorrelation(kernel, sites, i, sites, j)

    def __call__(self, beta: float) -> Array:
        return self._with_variances(self.pairs(beta), 1.0)

    def with_slope(self, beta: float) -> tuple[Array, Array]:
        value, slope = self.pairs.with_slope(beta)
        return self._with_variances(value, 1.0), self._with_variances(slope, 0.0)

    def _with_variances(self, listed: Array, at_zero: float) -> Array:
        listed = listed if self.index is None else listed.take(self.index)
        if self.known.size:
            return np.concatenate([listed, at_zero * self.known])
        variances = listed[len(listed) - len(self.own) :]
        variances += self.own * (at_zero - variances)
        return listed
