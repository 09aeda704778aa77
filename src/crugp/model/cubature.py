"""Joint nodes for the true positions of a pair of sites, to average any function of the two.

Distant pairs take a few nodes that integrate cubics exactly. Close pairs take a lattice, since
distance has a kink at zero. The laws at the two ends may differ.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from crugp.model.geometry import Array, Index, norm
from crugp.model.location_errors import ErrorLaw
from crugp.model.sites import Sites

_NODES_IN_CACHE = 2**15
# Korobov lattices by the number of uncertain ends: their sizes and multipliers.
_LATTICES = {1: (144, 89), 2: (307, 74)}


class PairNodes(NamedTuple):
    """The pairs at `where`, which are rows `i` and `j` of clouds shaped (axis, node, site)."""

    where: Index
    i: Index
    j: Index
    clouds: tuple[Array, Array]

    def positions(self) -> tuple[Array, Array]:
        """Both ends at equally weighted nodes, shaped (axis, node, pair)."""
        return self.clouds[0].take(self.i, axis=2), self.clouds[1].take(self.j, axis=2)


def pair_nodes(a: Sites, i: Index, b: Sites, j: Index, reach: float = 5.0) -> Iterator[PairNodes]:
    """Nodes that together cover the pairs (a[i], b[j]), with independent errors at each end.

    Pairs are close within `reach` standard deviations.
    """
    laws = tuple(sites.law if sites.positions is None else None for sites in (a, b))
    is_close = np.zeros(len(i), bool)
    if any(laws):
        (here, radius), (there, other) = _extent(a), _extent(b)
        for start in range(0, len(i), _NODES_IN_CACHE):
            left, right = i[start : start + _NODES_IN_CACHE], j[start : start + _NODES_IN_CACHE]
            apart = norm(here.take(left, axis=0) - there.take(right, axis=0))
            is_close[start : start + len(left)] = apart < reach * np.hypot(
                radius[left], other[right]
            )
    for close in (False, True):
        if (chosen := np.flatnonzero(is_close == close)).size:
            deviations = _deviations(laws, a.points.shape[1], close)
            (first, left), (second, right) = (
                _clouds(sites, rows[chosen], nodes)
                for sites, rows, nodes in zip((a, b), (i, j), deviations, strict=True)
            )
            step = _NODES_IN_CACHE // first.shape[1]
            for start in range(0, len(chosen), step):
                part = slice(start, start + step)
                yield PairNodes(chosen[part], left[part], right[part], (first, second))


def site_nodes(sites: Sites) -> Array:
    """The few nodes of each site alone, shaped (axis, node, site)."""
    law = sites.law if sites.positions is None else None
    deviations = _deviations((law, None), sites.points.shape[1], False)[0]
    return _clouds(sites, np.arange(len(sites)), deviations)[0]


def _extent(sites: Sites) -> tuple[Array, Array]:
    if sites.positions is not None:
        return sites.positions, np.zeros(len(sites))
    return sites.embedded, sites.law.radius(sites.spread)


def _clouds(sites: Sites, rows: Index, deviations: Array) -> tuple[Array, Index]:
    """The nodes of the sites that `rows` names, and where each row is among those."""
    is_used = np.zeros(len(sites), bool)
    is_used[rows] = True
    used = np.flatnonzero(is_used)
    if sites.positions is not None:
        cloud = np.repeat(sites.positions[used, None], len(deviations), axis=1)
    elif sites.law.is_drawn:
        draws = np.arange(len(deviations)) % sites.spread.shape[1]
        cloud = sites.embedded[used, None] + sites.spread[np.ix_(used, draws)]
    else:
        z = sites.law.to_normal(deviations)
        cloud = sites.law.displace(sites.points[used, None], sites.spread[used, None], z)
    return cloud.T.copy(), (np.cumsum(is_used) - 1)[rows]


@cache
def _deviations(laws: tuple[ErrorLaw | None, ...], dimension: int, close: bool) -> list[Array]:
    """Each end's nodes in standard deviations, with mean zero and unit covariance between all."""
    uncertain = [law for law in laws if law]
    axes = dimension * len(uncertain)
    if not axes:
        return [np.zeros((1, dimension))] * 2
    if close:
        size, multiplier = _LATTICES[len(uncertain)]
        generator = np.array([pow(multiplier, axis, size) for axis in range(axes)])
        shares = np.hsplit(
            (np.arange(size)[:, None] * generator % size + 0.5) / size, len(uncertain)
        )
        nodes = np.hstack([law.quantile(s) for law, s in zip(uncertain, shares, strict=True)])
        nodes = nodes @ np.linalg.inv(np.linalg.cholesky(nodes.T @ nodes / size)).T
    else:
        signs = hadamard(1 << (axes - 1).bit_length())[:, :axes]
        nodes = np.vstack([signs, -signs]).astype(float)
    ends = iter(np.hsplit(nodes, len(uncertain)))
    return [next(ends) if law else np.zeros((len(nodes), dimension)) for law in laws]
