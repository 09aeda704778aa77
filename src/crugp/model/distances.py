"""The law of the true distance between pairs of sites, as quadrature rules.

It does not depend on the kernel's parameters, so it is worked out once for a whole fit. Most
pairs follow the Rice law with their first three moments. Close pairs of sites whose errors are
far from normal (cells, and the paper's law near a pole) are integrated in full.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from crugp.model import cubature, quadrature
from crugp.model.geometry import EARTH_RADIUS, Array, Index, Sphere, longitude_gap, norm
from crugp.model.location_errors import ErrorLaw
from crugp.model.sites import Sites

# So many pairs are worked on at once. Their arrays then fit in a processor's cache.
_PAIRS_IN_CACHE = 2**15
# A sampled law has thousands of draws for each pair, so fewer of its pairs fit.
_SAMPLED_PAIRS_IN_CACHE = 32
# The weights of a rule of one node, and of two. One column serves every pair.
_ONE = np.ones((1, 1))
_HALVES = np.full((2, 1), 0.5)
# A moment of an exact site.
_ZERO = np.zeros(1)


class Rule(NamedTuple):
    """Distances and their weights, shaped (node, pair), for the pairs at `where`.

    The weights have one column if every pair has the same.
    """

    where: Index | slice
    nodes: Array
    weights: Array

    def compact(self) -> "Rule":
        """Return the rule in single precision, with weights that still sum to exactly one."""
        # Single precision holds multiples of 2⁻²⁴ up to one exactly.
        weights = np.round(self.weights * 2**24) / 2**24
        weights[0] += 1 - weights.sum(0)
        where = self.where if isinstance(self.where, slice) else self.where.astype(np.int32)
        return Rule(where, self.nodes.astype(np.float32), weights.astype(np.float32))


def distance_rules(a: Sites, i: Index, b: Sites, j: Index, *, once: bool = False) -> Iterator[Rule]:
    """Yield rules that together cover the pairs (a[i], b[j]), with independent errors at each end.

    Distances are along the surface. Long rules that are to be used only `once` are not shortened,
    as that would cost more than it saves.
    """
    if a.positions is not None and b.positions is not None:
        for part in _parts(len(i), _PAIRS_IN_CACHE):
            first = a.positions.take(i[part], 0)
            second = b.positions.take(j[part], 0)
            yield Rule(part, a.geometry.distance(first, second)[None], _ONE)
    elif not _have_own_rules(a, b):
        yield from cubature_rules(a, i, b, j)
    elif a.law.is_drawn:
        for part in _parts(len(i), _SAMPLED_PAIRS_IN_CACHE):
            distances = a.geometry.distance(a[i[part]].shifted(), b[j[part]].shifted())
            nodes, weights = quadrature.gauss_rule(distances, np.ones(distances.shape[1]))
            yield Rule(part, nodes, weights)
    elif isinstance(a.geometry, Sphere):
        yield from _spherical_rules(a, i, b, j, once)
    else:
        for part in _parts(len(i), _PAIRS_IN_CACHE):
            law = _RiceLaw(
                distance=norm(a.points[i[part]] - b.points[j[part]]),
                variance=a.spread[i[part], 0] ** 2 + b.spread[j[part], 0] ** 2,
            )
            every = np.ones(len(law.distance), bool)
            yield from _rice_rules(law, every, start=part.start, dimension=a.points.shape[1])


def _parts(total: int, size: int) -> Iterator[slice]:
    """Cut `total` rows into runs of at most `size`."""
    return (slice(start, min(start + size, total)) for start in range(0, total, size))


def cubature_rules(a: Sites, i: Index, b: Sites, j: Index) -> Iterator[Rule]:
    """Yield rougher rules than `distance_rules`, which take any two laws and are quick to make."""
    for nodes in cubature.pair_nodes(a, i, b, j):
        gaps, second = nodes.positions()
        gaps -= second
        distances = a.geometry.arc(np.sqrt(np.einsum("knp,knp->np", gaps, gaps)))
        yield Rule(nodes.where, distances, np.full((len(distances), 1), 1 / len(distances)))


def _have_own_rules(a: Sites, b: Sites) -> bool:
    """Return whether the pairs have better rules than cubature's.

    They do if `a` is uncertain, and `b` is either exact or uncertain by the same law.
    """
    if a.positions is not None:
        return False
    if b.is_exact:
        return a.law.is_drawn or not b.law.is_drawn
    return a.law == b.law and b.positions is None and a.law.shares_rules(a.spread, b.spread)


class _RiceLaw(NamedTuple):
    """The law of the length of a nearly normal vector, for each of some pairs."""

    distance: Array  # The length of its mean.
    variance: Array  # On each axis.
    skews: Array | None = None  # As `quadrature.skew_weights` takes them, but times sd³.


def _rice_rules(law: _RiceLaw, is_chosen: Index, start: int, dimension: int) -> Iterator[Rule]:
    """Yield rules for the chosen pairs of a run that begins at `start`: near ones, and far ones."""
    sd = np.sqrt(law.variance)
    is_near = law.distance < quadrature.FAR * sd
    near = np.flatnonzero(is_chosen & is_near)
    if near.size:
        sd = sd[near]
        offset = law.distance[near] / sd
        nodes, weights = quadrature.rice_rule(offset, dimension)
        if law.skews is not None:
            weights += quadrature.skew_weights(offset, law.skews.take(near, 1) / (sd * sd * sd))
        # The weights are a view, and a copy frees the rest of their array.
        yield Rule(start + near, nodes * sd, weights.copy())
    far = np.flatnonzero(is_chosen & ~is_near)
    if far.size:
        nodes = quadrature.far_rule(law.distance[far], law.variance[far], dimension)
        yield Rule(start + far, nodes, _HALVES)


class _PairEnd(NamedTuple):
    """One end of many pairs: the unit vector to each law's centre, its `Moments` and its reach.

    An exact end has only the vector.
    """

    x: Array
    y: Array
    z: Array
    sin_lon: Array = _ZERO
    cos_lon: Array = _ZERO
    cos_lat: Array = _ZERO
    east: Array = _ZERO
    north: Array = _ZERO
    skew: Array = _ZERO
    reach: Array = _ZERO

    @property
    def is_exact(self) -> bool:
        return self.east is _ZERO


def _end_table(sites: Sites) -> Array:
    """Return the fields of `_PairEnd` as the rows of one array, with a column for each site."""
    moments = sites.law.moments(sites.points, sites.spread)
    lon, lat = np.radians(moments.centre).T
    x, y, z = Sphere().embed(moments.centre).T / EARTH_RADIUS
    end = _PairEnd(
        x=x,
        y=y,
        z=z,
        sin_lon=np.sin(lon),
        cos_lon=np.cos(lon),
        cos_lat=np.cos(lat),
        east=moments.east,
        north=moments.north,
        skew=moments.skew,
        reach=sites.law.reach(sites.points, sites.spread),
    )
    return np.vstack(end)


def _spherical_rules(a: Sites, i: Index, b: Sites, j: Index, once: bool) -> Iterator[Rule]:
    """Yield Rice's rules for the pairs on the sphere that they suit, and then for the rest."""
    table_a = _end_table(a)
    table_b = _end_table(b)[:3] if b.is_exact else _end_table(b)
    is_unfit = np.zeros(len(i), bool)
    for part in _parts(len(i), _PAIRS_IN_CACHE):
        first = _PairEnd(*table_a.take(i[part], 1))
        second = _PairEnd(*table_b.take(j[part], 1))
        match = _match_rice(first, second)
        is_unfit[part] = match.is_unfit
        is_direct = ~match.is_unfit & ~match.is_from_antipode
        yield from _rice_rules(match.law, is_direct, start=part.start, dimension=2)
        if match.is_from_antipode.any():
            is_opposite = ~match.is_unfit & match.is_from_antipode
            unskewed = match.law._replace(skews=None)
            for rule in _rice_rules(unskewed, is_opposite, start=part.start, dimension=2):
                yield rule._replace(nodes=np.pi * EARTH_RADIUS - rule.nodes)

    unfit = np.flatnonzero(is_unfit)
    if not unfit.size:
        return
    if once and b.is_exact:
        points = b.embedded[j[unfit]]
        for long in quadrature.long_rules(a.law, a.points, a.spread, i[unfit], points):
            yield Rule(unfit[long.rows], long.distances.T, long.weights[:, None])
    else:
        yield _integrated_rule(unfit, a[i[unfit]], b[j[unfit]])


class _RiceMatch(NamedTuple):
    """The Rice law nearest to that of each pair's distance."""

    law: _RiceLaw
    is_from_antipode: Index  # The law is of the distance to the second end's antipode.
    is_unfit: Index  # The ends are within the reach of a law that is far from normal.


def _match_rice(first: _PairEnd, second: _PairEnd) -> _RiceMatch:
    """Match a Rice law to the mean square, the variance and the skew of each pair's distance.

    Let θ be the angle between the centres, and split the two ends' summed variance into a part
    along the great circle and a part across it. The squared distance then has the mean

        (Rθ)² + along + across × θ cot θ,

    and a Rice law's is distance² + 2 × variance. The variance is taken as `along`, which sets the
    distance. Pairs over 90° apart are measured from the antipode, where distance has a second kink.
    """
    cos = first.x * second.x + first.y * second.y + first.z * second.z
    side = np.copysign(1.0, cos)
    chord = np.sqrt(
        (first.x - side * second.x) ** 2
        + (first.y - side * second.y) ** 2
        + (first.z - side * second.z) ** 2
    )
    angle = 2 * np.arcsin(chord / 2) + 1e-14
    sin = chord * np.sqrt(1 - chord * chord / 4) + 1e-14

    total = first.east + first.north + (second.east + second.north)
    along = np.zeros_like(cos)
    skews = np.zeros((2, len(cos)))
    for here, there in ((first, second), (second, first)):
        if here.is_exact:
            continue
        # The square of the eastward part of the unit vector from here towards there.
        eastward = np.minimum(((here.cos_lon * there.y - here.sin_lon * there.x) / sin) ** 2, 1)
        along += here.north + eastward * (here.east - here.north)
        if here.skew.any():
            inward = here.z * (here.cos_lon * there.x + here.sin_lon * there.y)
            southward = np.clip((inward - here.cos_lat * there.z) / sin, -1, 1)
            lean = here.skew / 2 * southward
            skews[0] += lean * eastward
            skews[1] += lean * (1 - 3 * eastward)

    square = (EARTH_RADIUS * angle) ** 2
    is_unfit = square < np.maximum(first.reach, second.reach) ** 2 * total / 2
    # Great circles converge, so a sideways step adds less to a distance than on a plane.
    square += (total - along) * angle * np.abs(cos) / sin - along
    # Where that leaves no distance, the variance gives way instead.
    law = _RiceLaw(
        distance=np.sqrt(np.maximum(square, 0)),
        variance=along + np.minimum(square, 0) / 2,
        skews=skews if skews.any() else None,
    )
    return _RiceMatch(law, is_from_antipode=cos < 0, is_unfit=is_unfit)


def _integrated_rule(where: Index, a: Sites, b: Sites) -> Rule:
    """Integrate in full the pairs of each site of `a` with the same row of `b`.

    Pairs with the same latitudes, spreads and gap in longitude are integrated only once.
    """
    gaps = longitude_gap(a.points[:, 0], b.points[:, 0])
    kinds_a = np.column_stack([a.points[:, 1], a.spread])
    kinds_b = np.column_stack([b.points[:, 1], b.spread])
    keys = np.column_stack([kinds_a, kinds_b, gaps])
    # Rows compare much faster as plain bytes.
    as_bytes = keys.view(np.dtype((np.void, keys.strides[0]))).ravel()
    _, distinct, index = np.unique(as_bytes, return_index=True, return_inverse=True)
    if b.is_exact:
        points = np.column_stack([gaps[distinct], b.points[distinct, 1]])
        rules = quadrature.rules_to_points(a.law, kinds_a[distinct], points)
    else:
        rules = _rules_between(a.law, kinds_a[distinct], kinds_b[distinct], gaps[distinct])
    nodes, weights = np.split(rules.take(index, axis=1), 2)
    return Rule(where, nodes, weights)


class _UncertainPair(NamedTuple):
    """All that the law of the distance between two uncertain sites depends on."""

    southern: quadrature.SiteKind
    northern: quadrature.SiteKind
    gap: float  # In degrees of longitude.


def _rules_between(law: ErrorLaw, kinds_a: Array, kinds_b: Array, gaps: Array) -> Array:
    """Return nodes above weights, with a column for each pair of uncertain sites."""
    pairs = []
    for kind_a, kind_b, gap in zip(kinds_a.tolist(), kinds_b.tolist(), gaps.tolist(), strict=True):
        # The ends are sorted, so that a pair has one rule whichever way round it is asked for.
        southern, northern = sorted([tuple(kind_a), tuple(kind_b)])
        pairs.append(_UncertainPair(southern, northern, gap))
    # In bands of half a degree, each site's cloud of nodes is still cached when next needed.
    in_bands = sorted(pairs, key=lambda pair: (round(2 * pair.southern[0]), pair.northern))
    rules = {pair: quadrature.rule_between(law, *pair) for pair in in_bands}
    return np.array([rules[pair] for pair in pairs]).T
