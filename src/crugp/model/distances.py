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
from crugp.model.sites import Sites

_PAIRS_IN_CACHE = 2**15
_ZERO, _ONE, _HALVES = np.zeros(1), np.ones((1, 1)), np.full((2, 1), 0.5)


class Rule(NamedTuple):
    """Distances and their weights, shaped (node, pair), for the pairs at `where`."""

    where: Index | slice
    nodes: Array
    weights: Array

    def compact(self) -> "Rule":
        """In half the memory, with weights rounded so that they still sum to exactly one."""
        weights = np.round(self.weights * 2**24) / 2**24
        weights[0] += 1 - weights.sum(0)
        where = self.where if isinstance(self.where, slice) else self.where.astype(np.int32)
        return Rule(where, self.nodes.astype(np.float32), weights.astype(np.float32))


def distance_rules(a: Sites, i: Index, b: Sites, j: Index, *, once: bool = False) -> Iterator[Rule]:
    """Rules that together cover the pairs (a[i], b[j]), with independent errors at each end.

    Long rules that are to be used only `once` are not worth shortening.
    """
    if a.positions is not None and b.positions is not None:
        for part in _parts(len(i), _PAIRS_IN_CACHE):
            ends = a.positions.take(i[part], 0), b.positions.take(j[part], 0)
            yield Rule(part, a.geometry.distance(*ends)[None], _ONE)
    elif not _have_own_rules(a, b):
        yield from cubature_rules(a, i, b, j)
    elif a.law.is_drawn:
        for part in _parts(len(i), 32):
            distances = a.geometry.distance(a[i[part]].shifted(), b[j[part]].shifted())
            yield Rule(part, *quadrature.gauss_rule(distances, np.ones(distances.shape[1])))
    elif isinstance(a.geometry, Sphere):
        yield from _spherical_rules(a, i, b, j, once)
    else:
        for part in _parts(len(i), _PAIRS_IN_CACHE):
            distance = norm(a.points[i[part]] - b.points[j[part]])
            variance = a.spread[i[part], 0] ** 2 + b.spread[j[part], 0] ** 2
            every = np.ones(len(distance), bool)
            yield from _rice_rules(part.start, _Rice(distance, variance), a.points.shape[1], every)


def _parts(total: int, size: int) -> Iterator[slice]:
    return (slice(start, min(start + size, total)) for start in range(0, total, size))


def cubature_rules(a: Sites, i: Index, b: Sites, j: Index) -> Iterator[Rule]:
    """Rougher rules, which take any two laws and are quick to make."""
    for nodes in cubature.pair_nodes(a, i, b, j):
        first, second = nodes.positions()
        first -= second
        distances = a.geometry.arc(np.sqrt(np.einsum("knp,knp->np", first, first)))
        yield Rule(nodes.where, distances, np.full((len(distances), 1), 1 / len(distances)))


def _have_own_rules(a: Sites, b: Sites) -> bool:
    if a.positions is not None:
        return False
    if b.is_exact:
        return a.law.is_drawn or not b.law.is_drawn
    return a.law == b.law and b.positions is None and a.law.shares_rules(a.spread, b.spread)


class _Rice(NamedTuple):
    """The length of a normal vector: its mean's length, its variance on each axis, any skew."""

    distance: Array
    variance: Array
    skews: Array | None = None


def _rice_rules(start: int, law: _Rice, dimension: int, chosen: Index) -> Iterator[Rule]:
    sd = np.sqrt(law.variance)
    close = law.distance < quadrature.FAR * sd
    if (near := np.flatnonzero(chosen & close)).size:
        sd = sd[near]
        offset = law.distance[near] / sd
        nodes, weights = quadrature.rice_rule(offset, dimension)
        if law.skews is not None:
            weights += quadrature.skew_weights(offset, law.skews.take(near, 1) / (sd * sd * sd))
        yield Rule(start + near, nodes * sd, weights.copy())
    if (far := np.flatnonzero(chosen & ~close)).size:
        nodes = quadrature.far_rule(law.distance[far], law.variance[far], dimension)
        yield Rule(start + far, nodes, _HALVES)


class _Ends(NamedTuple):
    """One end of many pairs: unit vectors at each law's centre, and its moments and reach."""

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


def _ends(sites: Sites) -> Array:
    centre, *moments = sites.law.moments(sites.points, sites.spread)
    lon, lat = np.radians(centre).T
    up = Sphere().embed(centre).T / EARTH_RADIUS
    reach = sites.law.reach(sites.points, sites.spread)
    return np.vstack([up, np.sin(lon), np.cos(lon), np.cos(lat), *moments, reach])


def _spherical_rules(a: Sites, i: Index, b: Sites, j: Index, once: bool) -> Iterator[Rule]:
    # An exact end has no use for all but its place.
    ends_a, ends_b = _ends(a), _ends(b)[: 3 if b.is_exact else None]
    irregular = []
    for part in _parts(len(i), _PAIRS_IN_CACHE):
        first, second = _Ends(*ends_a.take(i[part], 1)), _Ends(*ends_b.take(j[part], 1))
        law, opposite, unfit = _match_rice(first, second)
        irregular.append(part.start + np.flatnonzero(unfit))
        yield from _rice_rules(part.start, law, 2, ~unfit & ~opposite)
        if opposite.any():
            for rule in _rice_rules(part.start, law._replace(skews=None), 2, ~unfit & opposite):
                yield rule._replace(nodes=np.pi * EARTH_RADIUS - rule.nodes)
    if not (irregular and (where := np.concatenate(irregular)).size):
        return
    if once and b.is_exact:
        ends = a.points, a.spread, i[where], b.embedded[j[where]]
        for rows, distances, weights in quadrature.long_rules(a.law, *ends):
            yield Rule(where[rows], distances.T, weights[:, None])
    else:
        yield _fine_rules(where, a[i[where]], b[j[where]])


def _match_rice(first: _Ends, second: _Ends) -> tuple[_Rice, Index, Index]:
    """Each pair's Rice law; whether that runs from the antipode; whether it is a poor fit."""
    cos = first.x * second.x + first.y * second.y + first.z * second.z
    side = np.copysign(1.0, cos)
    chord = np.sqrt(sum((p - side * q) ** 2 for p, q in zip(first[:3], second[:3], strict=True)))
    angle = 2 * np.arcsin(chord / 2) + 1e-14
    sin = chord * np.sqrt(1 - chord * chord / 4) + 1e-14
    total = first.east + first.north + (second.east + second.north)
    along, skews = np.zeros_like(cos), np.zeros((2, len(cos)))
    for here, there in ((first, second), (second, first))[: 1 if second.east is _ZERO else 2]:
        eastward = np.minimum(((here.cos_lon * there.y - here.sin_lon * there.x) / sin) ** 2, 1)
        along += here.north + eastward * (here.east - here.north)
        if here.skew.any():
            away = here.z * (here.cos_lon * there.x + here.sin_lon * there.y)
            lean = here.skew / 2 * np.clip((away - here.cos_lat * there.z) / sin, -1, 1)
            skews[0] += lean * eastward
            skews[1] += lean * (1 - 3 * eastward)
    square = (EARTH_RADIUS * angle) ** 2
    unfit = square < np.maximum(first.reach, second.reach) ** 2 * total / 2
    # Great circles converge, so a sideways step adds less to a distance than on a plane.
    square += (total - along) * angle * np.abs(cos) / sin - along
    variance = along + np.minimum(square, 0) / 2
    law = _Rice(np.sqrt(np.maximum(square, 0)), variance, skews if skews.any() else None)
    return law, cos < 0, unfit


def _fine_rules(where: Index, a: Sites, b: Sites) -> Rule:
    gap = longitude_gap(a.points[:, 0], b.points[:, 0])
    keys = np.column_stack([a.points[:, 1], a.spread, b.points[:, 1], b.spread, gap])
    rows = keys.view(np.dtype((np.void, keys.strides[0]))).ravel()
    _, distinct, index = np.unique(rows, return_index=True, return_inverse=True)
    keys, width = keys[distinct], 1 + a.spread.shape[1]
    if b.is_exact:
        rules = quadrature.rules_to_points(a.law, keys[:, :width], keys[:, [-1, width]])
    else:
        # The ends are sorted, so that a pair has one rule whichever way round it is asked for.
        asked = [(*sorted([tuple(k[:width]), tuple(k[width:-1])]), k[-1]) for k in keys.tolist()]
        # In bands of latitude, each site's cloud of nodes is still cached when next needed.
        in_bands = sorted(asked, key=lambda key: (round(2 * key[0][0]), key[1]))
        found = {key: quadrature.rule_between(a.law, *key) for key in in_bands}
        rules = np.array([found[key] for key in asked]).T
    return Rule(where, *np.split(rules.take(index, axis=1), 2))
