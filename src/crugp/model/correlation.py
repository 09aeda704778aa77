"""The correlation that location errors induce: the paper's k and k*, without τ² or a nugget.

For recorded places s and s′ with independent errors u and u′, it is E ρ(β d(s + u, s′ + u′)).
A station with itself has one displacement, and so a correlation of one. A value that is the mean of
m stations has the variance 1/m + (1 − 1/m) k̄, where k̄ is the correlation of two of them.
"""

from copy import copy
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy.spatial.distance import cdist

from crugp.caching import cached_property
from crugp.model.distances import Rule, distance_rules
from crugp.model.geometry import Array, Index, Plane, norm
from crugp.model.kernels import Kernel, SquaredExponential
from crugp.model.lattice import Lattice, lattice_of
from crugp.model.sites import Sites

# Above so many pairs, whose rules take up to 300 MB, rules are kept in single precision.
_COMPACT_ABOVE = 3_000_000
# A row of a matrix with more entries than this is worth a turn of a loop in Python.
_LONG_ROW = 400


class Correlation(Protocol):
    """The correlations of some pairs, averaged over their location errors, as a function of β."""

    def __call__(self, beta: float) -> Array:
        """Return the correlations, as a new array."""

    def with_slope(self, beta: float) -> tuple[Array, Array]:
        """Return the correlations, and their derivatives with respect to log β."""


class _JoinedRules(NamedTuple):
    """Rules joined into one for each number of nodes, with each pair's rule and column in it."""

    rules: list[Rule]
    rule_of: Index
    column_of: Index


class PairCorrelation:
    """The `Correlation` of the pairs (a[i], b[j]), with independent errors at each end."""

    def __init__(self, kernel: Kernel, a: Sites, i: Index, b: Sites, j: Index) -> None:
        self.kernel = kernel
        self.size = len(i)
        # Rules in the kernel's own kind of distance, or None where there is a closed form.
        self.rules: list[Rule] | None = None
        if _has_closed_form(kernel, a, b):
            self.square = norm(a.points[i] - b.points[j]) ** 2
            self.variance = a.spread[i, 0] ** 2 + b.spread[j, 0] ** 2
            self.dimension = a.points.shape[1]
            return
        is_large = len(i) > _COMPACT_ABOVE and not a.is_exact
        self.rules = []
        for in_arcs in distance_rules(a, i, b, j):
            rule = in_arcs._replace(nodes=kernel.from_arc(in_arcs.nodes, a.geometry))
            self.rules.append(rule.compact() if is_large else rule)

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
            at_nodes, slope_at_nodes = self.kernel.with_slope(np.asarray(nodes, float), beta)
            value[where] = _averaged(at_nodes, weights)
            slope[where] = _averaged(slope_at_nodes, weights)
        return value, slope

    def take(self, chosen: Index) -> "PairCorrelation":
        """Return the correlation of the `chosen` pairs, without making their rules again."""
        joined = self._joined
        rule_of_chosen = joined.rule_of[chosen]
        taken = copy(self)
        taken.size = len(chosen)
        taken.rules = []
        for number, (_, nodes, weights) in enumerate(joined.rules):
            where = np.flatnonzero(rule_of_chosen == number)
            if where.size:
                columns = joined.column_of[chosen[where]]
                shares = weights if weights.shape[1] == 1 else weights.take(columns, axis=1)
                taken.rules.append(Rule(where, nodes.take(columns, axis=1), shares))
        return taken

    @cached_property
    def _joined(self) -> _JoinedRules:
        """The rules as a few long ones, from which `take` gathers quickly."""
        by_nodes: dict[int, list[Rule]] = {}
        for rule in self.rules or []:
            by_nodes.setdefault(len(rule.nodes), []).append(rule)
        every = np.arange(self.size)
        joined = _JoinedRules(
            rules=[], rule_of=np.empty_like(every), column_of=np.empty_like(every)
        )
        for number, group in enumerate(by_nodes.values()):
            where = np.concatenate([every[rule.where] for rule in group])
            nodes = np.hstack([rule.nodes for rule in group])
            joined.rules.append(Rule(where, nodes, _joined_weights(group)))
            joined.rule_of[where] = number
            joined.column_of[where] = np.arange(len(where))
        return joined

    def _closed_form(self, beta: float) -> tuple[Array, Array]:
        """Return the squared exponential's correlation and slope, under normal errors on a plane.

        In p dimensions, where the two ends' variances sum to v and their recorded places are d
        apart, it is (1 + 2βv)^(−p/2) exp(−βd² / (1 + 2βv)).
        """
        damping = 1 / (1 + 2 * beta * self.variance)
        exponent = beta * damping * self.square
        value = damping ** (self.dimension / 2) * np.exp(-exponent)
        return value, -value * (self.dimension / 2 * (1 - damping) + exponent * damping)


def _has_closed_form(kernel: Kernel, a: Sites, b: Sites) -> bool:
    is_normal = isinstance(a.geometry, Plane) and a.law.is_normal and b.law.is_normal
    return is_normal and isinstance(kernel, SquaredExponential)


def _joined_weights(rules: list[Rule]) -> Array:
    """Return the weights of some rules side by side, or one column if all their pairs share it."""
    first = rules[0].weights
    if all(rule.weights.shape[1] == 1 and (rule.weights == first).all() for rule in rules):
        return first
    return np.hstack([np.broadcast_to(rule.weights, rule.nodes.shape) for rule in rules])


def _averaged(at_nodes: Array, weights: Array) -> Array:
    """Return each pair's weighted sum of values that are shaped (node, pair)."""
    if weights.shape[1] == 1:
        return weights[:, 0].astype(at_nodes.dtype) @ at_nodes
    return np.einsum("jp,jp->p", at_nodes, weights)


class CorrelationMatrix:
    """The `Correlation` of every pair of `a` and `b`, or of `a` among itself if there is no `b`.

    Only in the second case is the diagonal that of each value with itself.
    """

    def __init__(self, kernel: Kernel, a: Sites, b: Sites | None = None) -> None:
        self.kernel = kernel
        self.a = a
        self.b = a if b is None else b
        self.is_among_itself = b is None

    def __call__(self, beta: float) -> Array:
        if lattice := self._small_lattice:
            by_class = shared_classes(self.kernel, lattice)(beta)
            matrix = lattice.matrix(by_class, self.a.rows, self.b.rows)
            return self._with_variances(matrix, of_one_station=1.0)
        if self._distances is not None:
            return self.kernel(self._distances, beta)
        is_kept = (
            self.is_among_itself
            or self._parents_lattice
            or self._own_lattice
            or _has_closed_form(self.kernel, self.a, self.b)
        )
        if not is_kept:
            return self._once(beta)
        pairs, index = self._classes
        return self._with_variances(pairs(beta).take(index), of_one_station=1.0)

    def with_slope(self, beta: float) -> tuple[Array, Array]:
        if self._distances is not None:
            return self.kernel.with_slope(self._distances, beta)
        pairs, index = self._classes
        value, slope = pairs.with_slope(beta)
        return (
            self._with_variances(value.take(index), of_one_station=1.0),
            self._with_variances(slope.take(index), of_one_station=0.0),
        )

    def _once(self, beta: float) -> Array:
        """Use each rule as it is made, and keep none: a cross-covariance is wanted at one β."""
        shape = (len(self.a), len(self.b))
        i, j = np.indices(shape).reshape(2, -1)
        value = np.empty(len(i))
        for where, arcs, weights in distance_rules(self.a, i, self.b, j, once=True):
            distances = self.kernel.from_arc(arcs, self.a.geometry)
            value[where] = _averaged(self.kernel(distances, beta), weights)
        return value.reshape(shape)

    def _with_variances(self, matrix: Array, of_one_station: float) -> Array:
        """Turn a diagonal that is of two stations, in place, into that of each value's mean."""
        if self.is_among_itself:
            share = 1 / self.a.counts
            np.fill_diagonal(matrix, share * of_one_station + (1 - share) * matrix.diagonal())
        return matrix

    @cached_property
    def _distances(self) -> Array | None:
        """The plain distances, if both ends are known points."""
        if self.a.positions is None or self.b.positions is None:
            return None
        return self.kernel.from_chord(cdist(self.a.positions, self.b.positions), self.a.geometry)

    @cached_property
    def _parents_lattice(self) -> Lattice | None:
        return lattice_of(self.a, self.b, pairs=len(self.a) * len(self.b))

    @cached_property
    def _small_lattice(self) -> Lattice | None:
        """The parents' lattice, if working out all its classes costs far less than the pairs do.

        Even between exact places, looking up then beats computing each distance. That saves about a
        third of the time of one map from fixed parameters.
        """
        lattice = self._parents_lattice if len(self.b) > _LONG_ROW else None
        return lattice if lattice and lattice.size < len(self.a) * len(self.b) // 4 else None

    @cached_property
    def _own_lattice(self) -> Lattice | None:
        """The lattice of these very sites, if it at least halves the pairs to work out."""
        return Lattice.of(self.a, self.b, most=len(self.a) * len(self.b) // 2)

    @cached_property
    def _classes(self) -> tuple[PairCorrelation, Index]:
        """The distinct pairs, and where each entry of the matrix is among them."""
        a = self.a
        b = self.b
        if shared := self._parents_lattice:
            return _only_used(shared_classes(self.kernel, shared), shared.index(a.rows, b.rows))
        if own := self._own_lattice:
            return PairCorrelation(self.kernel, *own.pairs), own.index()
        if self.is_among_itself:
            i, j = np.tril_indices(len(a))
            index = np.empty((len(a), len(a)), np.intp)
            index[i, j] = np.arange(len(i))
            index[j, i] = np.arange(len(i))
        else:
            i, j = np.indices((len(a), len(b))).reshape(2, -1)
            index = np.arange(len(i)).reshape(len(a), len(b))
        return PairCorrelation(self.kernel, a, i, b, j), index


@lru_cache(maxsize=16)
def shared_classes(kernel: Kernel, lattice: Lattice) -> PairCorrelation:
    """Return the correlation of each class of a lattice, kept for every step of a series."""
    return PairCorrelation(kernel, *lattice.pairs)


def _only_used(classes: PairCorrelation, index: Index) -> tuple[PairCorrelation, Index]:
    """Drop the classes that `index` does not name, and renumber it for those that are left."""
    is_used = np.zeros(classes.size, bool)
    is_used[index] = True
    return classes.take(np.flatnonzero(is_used)), (np.cumsum(is_used) - 1).take(index)


class ListedCorrelation:
    """The `Correlation` of the pairs (`first`, `second`), and then of each site with itself."""

    def __init__(self, kernel: Kernel, sites: Sites, first: Index, second: Index) -> None:
        self.station_share = 1 / sites.counts
        # A known position's variance needs no rule.
        self.are_known = sites.positions is not None
        uncertain = np.arange(0 if self.are_known else len(sites), dtype=first.dtype)
        i = np.append(first, uncertain)
        j = np.append(second, uncertain)
        lattice = None if self.are_known else lattice_of(sites, sites, pairs=len(i))
        # On a lattice, where each pair is among the distinct ones.
        self.index: Index | None = None
        if lattice:
            classes = lattice.listed(sites.rows[i], sites.rows[j])
            self.pairs, self.index = _only_used(shared_classes(kernel, lattice), classes)
        else:
            self.pairs = PairCorrelation(kernel, sites, i, sites, j)

    def __call__(self, beta: float) -> Array:
        return self._with_variances(self.pairs(beta), of_one_station=1.0)

    def with_slope(self, beta: float) -> tuple[Array, Array]:
        value, slope = self.pairs.with_slope(beta)
        return (
            self._with_variances(value, of_one_station=1.0),
            self._with_variances(slope, of_one_station=0.0),
        )

    def _with_variances(self, distinct: Array, of_one_station: float) -> Array:
        """Lay out the values of the distinct pairs as the list, with the variances at its end."""
        listed = distinct if self.index is None else distinct.take(self.index)
        sites = len(self.station_share)
        if self.are_known:
            return np.concatenate([listed, np.full(sites, of_one_station)])
        variances = listed[len(listed) - sites :]
        variances += self.station_share * (of_one_station - variances)
        return listed
