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

# So many nodes or pairs are worked on at once. Their arrays then fit in a processor's cache.
_NODES_IN_CACHE = 2**15
# Korobov lattices by the number of uncertain ends: their sizes and multipliers. Larger ones cost
# more in proportion, and these hold the tests within 1e-3 τ² of brute force.
_LATTICES = {1: (144, 89), 2: (307, 74)}


class PairNodes(NamedTuple):
    """The pairs at `where`, which are rows `i` and `j` of clouds shaped (axis, node, site)."""

    where: Index
    i: Index
    j: Index
    clouds: tuple[Array, Array]

    def positions(self) -> tuple[Array, Array]:
        """Return both ends at equally weighted nodes, each shaped (axis, node, pair)."""
        return self.clouds[0].take(self.i, axis=2), self.clouds[1].take(self.j, axis=2)


def pair_nodes(a: Sites, i: Index, b: Sites, j: Index, reach: float = 5.0) -> Iterator[PairNodes]:
    """Yield nodes that together cover the pairs (a[i], b[j]), with independent errors at each end.

    Pairs count as close within `reach` standard deviations of their gap.
    """
    laws = (_uncertain_law(a), _uncertain_law(b))
    is_close = _are_close(a, i, b, j, reach) if any(laws) else np.zeros(len(i), bool)
    for close in (False, True):
        chosen = np.flatnonzero(is_close == close)
        if not chosen.size:
            continue
        of_a, of_b = _deviations(laws, a.points.shape[1], close)
        first_cloud, first_rows = _cloud(a, i[chosen], of_a)
        second_cloud, second_rows = _cloud(b, j[chosen], of_b)
        step = _NODES_IN_CACHE // len(of_a)
        for start in range(0, len(chosen), step):
            part = slice(start, start + step)
            yield PairNodes(
                where=chosen[part],
                i=first_rows[part],
                j=second_rows[part],
                clouds=(first_cloud, second_cloud),
            )


def site_nodes(sites: Sites) -> Array:
    """Return a few equally weighted positions of each site alone, shaped (axis, node, site)."""
    deviations, _ = _deviations((_uncertain_law(sites), None), sites.points.shape[1], False)
    cloud, _ = _cloud(sites, np.arange(len(sites)), deviations)
    return cloud


def _uncertain_law(sites: Sites) -> ErrorLaw | None:
    """Return the sites' law, or None if their true positions are known."""
    return sites.law if sites.positions is None else None


def _are_close(a: Sites, i: Index, b: Sites, j: Index, reach: float) -> Index:
    """Return whether each pair is within `reach` standard deviations of its gap."""
    centres_a, radii_a = _centres_and_radii(a)
    centres_b, radii_b = _centres_and_radii(b)
    is_close = np.empty(len(i), bool)
    for start in range(0, len(i), _NODES_IN_CACHE):
        part = slice(start, start + _NODES_IN_CACHE)
        apart = norm(centres_a.take(i[part], axis=0) - centres_b.take(j[part], axis=0))
        is_close[part] = apart < reach * np.hypot(radii_a[i[part]], radii_b[j[part]])
    return is_close


def _centres_and_radii(sites: Sites) -> tuple[Array, Array]:
    """Return each site's embedded place, and the sd of its position along its widest axis."""
    if sites.positions is not None:
        return sites.positions, np.zeros(len(sites))
    return sites.embedded, sites.law.radius(sites.spread)


def _cloud(sites: Sites, rows: Index, deviations: Array) -> tuple[Array, Index]:
    """Displace each site that `rows` names by every one of the `deviations`.

    Returns the positions, shaped (axis, node, site named), and where each row is among them.
    """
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
    """Return each end's nodes in standard deviations, shaped (node, axis).

    Over all the axes of the uncertain ends, the nodes have mean zero and the identity as their
    covariance. An end whose law is None stays at zero.
    """
    uncertain = [law for law in laws if law]
    if not uncertain:
        return [np.zeros((1, dimension))] * 2
    if close:
        nodes = _lattice_nodes(uncertain, dimension)
    else:
        nodes = _sign_nodes(dimension * len(uncertain))
    of_uncertain = iter(np.hsplit(nodes, len(uncertain)))
    return [next(of_uncertain) if law else np.zeros((len(nodes), dimension)) for law in laws]


def _lattice_nodes(laws: list[ErrorLaw], dimension: int) -> Array:
    """Take a Korobov lattice through the laws' quantiles, and make its covariance the identity."""
    size, multiplier = _LATTICES[len(laws)]
    generator = np.array([pow(multiplier, axis, size) for axis in range(dimension * len(laws))])
    shares = (np.arange(size)[:, None] * generator % size + 0.5) / size
    of_laws = np.hsplit(shares, len(laws))
    nodes = np.hstack([law.quantile(each) for law, each in zip(laws, of_laws, strict=True)])
    return nodes @ np.linalg.inv(np.linalg.cholesky(nodes.T @ nodes / size)).T


def _sign_nodes(axes: int) -> Array:
    """Return nodes of ±1 that integrate every cubic exactly, under any symmetric law.

    The columns of a Hadamard matrix are orthogonal, and its negative cancels the odd moments.
    """
    power_of_two = 1 << (axes - 1).bit_length()
    signs = hadamard(power_of_two)[:, :axes]
    return np.vstack([signs, -signs]).astype(float)
