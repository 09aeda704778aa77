"""Short Gauss rules for the law of a distance.

A rule is a few distances dₖ with weights wₖ, such that E ρ(βd) ≈ Σ wₖ ρ(βdₖ) for any kernel ρ and
any β. Under normal errors the distance follows Rice's law, whose rules are tabulated. Any other
law is first laid out on a long lattice of nodes, which is then compressed.
"""

import math
from collections.abc import Iterator
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy.special import ive, ndtri

from crugp.model.geometry import Array, Index, Sphere, norm
from crugp.model.location_errors import ErrorLaw

# The nodes of a short rule. Each costs a kernel's value a pair in every likelihood, and six hold
# the tests within 2e-4 τ² of brute force.
NODES = 6
# Beyond this many standard deviations, the mean and variance of a distance say enough.
FAR = 12.0
# The step of the tables' offsets, in sds. Interpolation errs as its square, less than a rule does.
_TABLE_STEP = 0.02
# Korobov lattices by dimension, which is two for each uncertain end: their sizes and multipliers.
# Their own error must be below the short rule's, and their cost is paid once for a whole fit.
_LATTICES = {2: (987, 610), 4: (2**14, 2949)}
# A lattice is laid out for a normal that is so many times as wide, and then weighted back. It so
# reaches the tails, at some cost to the middle.
_STRETCH = 1.6
# Rounding a cloud of nodes to half a metre costs nothing beside the lattice's own error.
_CLOUD_PRECISION = np.float32
# The distances from so many points to a cloud take 0.4 MB, and stay in a processor's cache.
_POINTS_AT_ONCE = 96

# A latitude and then a spread: all that matters of a site but its longitude.
SiteKind = tuple[float, ...]


def gauss_rule(distances: Array, weights: Array) -> tuple[Array, Array]:
    """Compress each row of a discrete law to `NODES` nodes and weights, each shaped (node, row).

    Lanczos's iteration gives the law's Jacobi matrix. Its eigenvalues are the nodes, and the
    squares of its eigenvectors' first entries are the weights (Golub and Welsch, 1969).

    The rule is Gaussian in √distance, which puts nodes near zero, where short ranges need them.
    """
    root = np.sqrt(distances)
    shares = (weights / weights.sum(-1, keepdims=True)).astype(root.dtype)
    current = np.broadcast_to(np.sqrt(shares), root.shape)
    previous = current
    off_diagonal = np.zeros((len(root), 1), root.dtype)
    jacobi = np.zeros((len(root), NODES + 1, NODES + 1))
    for step in range(NODES):
        following = root * current - off_diagonal * previous
        diagonal = np.vecdot(following, current)
        following -= diagonal[:, None] * current
        off_diagonal = np.sqrt(np.vecdot(following, following))[:, None]
        jacobi[:, step, step] = diagonal
        jacobi[:, step + 1, step] = off_diagonal[:, 0]
        previous = current
        current = following / np.maximum(off_diagonal, 1e-30)
    nodes, vectors = np.linalg.eigh(jacobi[:, :NODES, :NODES])
    return nodes.T**2, vectors[:, 0].T ** 2


def rice_rule(offset: Array, dimension: int) -> tuple[Array, Array]:
    """Return nodes and weights for the length of a standard normal vector whose mean is not zero.

    Each `offset` is the length of such a mean, and is below `FAR`. The results are shaped
    (node, offset), and are interpolated in a table.
    """
    table = _rice_table(dimension)
    position = offset / _TABLE_STEP
    column = position.astype(np.intp)
    rule = np.diff(table).take(column, axis=1, mode="clip")
    rule *= position - column
    rule += table.take(column, axis=1, mode="clip")
    return rule[:NODES], rule[NODES:]


def skew_weights(offset: Array, skews: Array) -> Array:
    """Return what to add to the weights of a two-dimensional `rice_rule` for a slight skew.

    With p along the mean and q across it, the two rows of `skews` are the coefficients of the
    Hermite polynomials He₃(p) and He₁(p) He₂(q) in the vector's Edgeworth series.
    """
    # The terms are so small that the table's nearest offset serves.
    nearest = (offset / _TABLE_STEP + 0.5).astype(np.intp)
    terms = _skew_table().take(nearest, axis=1, mode="clip").reshape(2, NODES, -1)
    terms *= skews[:, None]
    return terms[0] + terms[1]


def far_rule(distance: Array, variance: Array, dimension: int) -> Array:
    """Return two equally weighted nodes for the length of a normal vector, shaped (2, pair).

    Its mean has the length `distance`, which is `FAR` sds or more, and each axis has this
    `variance`. The nodes match the length's mean and sd, as series in variance / distance².
    """
    ratio = variance / np.maximum(distance * distance, 1e-300)
    excess = (dimension - 1) / 2 * ratio
    mean = distance * (1 + excess * (1 + (3 - dimension) / 4 * ratio))
    sd = np.sqrt(variance * np.maximum(1 - excess, 0))
    return np.stack([mean - sd, mean + sd])


def _lengths(dimension: int) -> tuple[Array, Array, Array]:
    """Return the tables' offsets as a column, and a long rule's lengths and weights for each.

    The rule is Gauss–Legendre's in √length, over 7.5 sds on each side of the usual length. Its
    weights hold no density yet, and are right only up to a factor in each row.
    """
    offset = np.maximum(np.arange(0, FAR + 2 * _TABLE_STEP, _TABLE_STEP), 1e-6)[:, None]
    nodes, weights = np.polynomial.legendre.leggauss(48)
    middle = np.sqrt(offset**2 + dimension - 1)
    low = np.sqrt(np.maximum(middle - 7.5, 0))
    high = np.sqrt(middle + 7.5)
    root = low + (high - low) * (nodes + 1) / 2
    return offset, root**2, weights * root


@cache
def _rice_table(dimension: int) -> Array:
    """Tabulate `rice_rule`: its nodes above its weights, with a column for each offset.

    In p dimensions and at an offset m, a length r has a density in proportion to
    r^(p/2) exp(−(r² + m²) / 2) I(rm), with I the modified Bessel function of order p/2 − 1.
    """
    offset, length, weights = _lengths(dimension)
    density = np.exp(-((length - offset) ** 2) / 2) * ive(dimension / 2 - 1, length * offset)
    return np.vstack(gauss_rule(length, weights * length ** (dimension / 2) * density))


@cache
def _skew_table() -> Array:
    """Tabulate the two terms of `skew_weights`, one above the other, with a column an offset."""
    offset, length, weights = _lengths(2)
    # Integrate each term round a half circle of each length. Arrays are (angle, offset, length).
    angle = ((np.arange(32) + 0.5) * np.pi / 32)[:, None, None]
    p = length * np.cos(angle) - offset
    q = length * np.sin(angle)
    mass = np.exp(-(p * p + q * q) / 2) * (weights * length)
    along = (mass * p * (p * p - 3)).sum(0)
    across = (mass * p * (q * q - 1)).sum(0)
    terms = np.stack([along, across]) / mass.sum((0, 2))[:, None]

    # Move each term onto the Rice rule's nodes, keeping its moments in √length.
    nodes = np.sqrt(_rice_table(2)[:NODES].T)
    centre = nodes.mean(1, keepdims=True)
    short_powers = polyvander(nodes - centre, NODES - 1)
    long_powers = polyvander(np.sqrt(length) - centre, NODES - 1)
    moments = np.einsum("ktl,tlm->tmk", terms, long_powers)
    moments[:, 0] = 0  # Skew moves probability, and adds none.
    return np.linalg.solve(short_powers.transpose(0, 2, 1), moments).T.reshape(2 * NODES, -1)


@lru_cache(maxsize=2**16)
def rule_between(law: ErrorLaw, first: SiteKind, second: SiteKind, gap: float) -> Array:
    """Return the nodes and then the weights for two uncertain sites, `gap`° of longitude apart."""
    x, y, z = _cloud(law, first, 0)
    u, v, w = _cloud(law, second, 1)
    # The second cloud is turned about the Earth's axis by the gap.
    cos = math.cos(math.radians(gap))
    sin = math.sin(math.radians(gap))
    chord = np.sqrt((x - cos * u + sin * v) ** 2 + (y - sin * u - cos * v) ** 2 + (z - w) ** 2)
    _, weights = _normal_nodes(4)
    return np.concatenate(gauss_rule(Sphere().arc(chord)[None], weights))[:, 0]


def rules_to_points(law: ErrorLaw, kinds: Array, points: Array) -> Array:
    """Return nodes above weights, with a column for each uncertain site and its exact point.

    Each row of `kinds` is the `SiteKind` of a site at longitude zero, and each row of `points` is
    a longitude and a latitude.
    """
    distinct, kind = np.unique(kinds, axis=0, return_inverse=True)
    places = np.column_stack([np.zeros(len(distinct)), distinct[:, 0]])
    rules = np.empty((2 * NODES, len(points)))
    for rule in long_rules(law, places, distinct[:, 1:], kind.ravel(), Sphere().embed(points)):
        rules[:, rule.rows] = np.vstack(gauss_rule(rule.distances, rule.weights))
    return rules


class LongRule(NamedTuple):
    """The `distances` of the pairs at `rows`, shaped (pair, node), and the nodes' `weights`."""

    rows: Index
    distances: Array
    weights: Array


def long_rules(
    law: ErrorLaw, places: Array, spread: Array, site: Index, embedded: Array
) -> Iterator[LongRule]:
    """Yield uncompressed rules that cover some pairs of an uncertain site and an exact point.

    The sites have these `places` and this `spread`. Pair k is of site[k] and the point embedded[k].
    """
    z, weights = _normal_nodes(2)
    shares = weights / weights.sum()
    by_site = np.argsort(site, kind="stable")
    for rows in np.split(by_site, np.flatnonzero(np.diff(site[by_site])) + 1):
        this_site = site[rows[0]]
        cloud = law.displace(places[this_site], spread[this_site], z)
        # About the cloud's middle, |a − b|² keeps its digits as |a|² + |b|² − 2 a·b, which is one
        # matrix product.
        middle = cloud.mean(0)
        points = embedded[rows] - middle
        cloud = cloud - middle
        left = np.column_stack([-2 * points, norm(points) ** 2, np.ones(len(rows))])
        left = left.astype(_CLOUD_PRECISION)
        right = np.vstack([cloud.T, np.ones(len(z)), norm(cloud) ** 2]).astype(_CLOUD_PRECISION)
        for start in range(0, len(rows), _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            squares = left[part] @ right
            chords = np.sqrt(np.abs(squares, out=squares), out=squares)
            yield LongRule(rows[part], Sphere().arc(chords), shares)


@lru_cache(maxsize=256)
def _cloud(law: ErrorLaw, kind: SiteKind, end: int) -> Array:
    """Return a site's embedded nodes at longitude zero, as end 0 or 1 of a pair: (axis, node)."""
    z, _ = _normal_nodes(4)
    latitude, *spread = kind
    cloud = law.displace(np.array([0.0, latitude]), np.array(spread), z[:, 2 * end : 2 * end + 2])
    return cloud.T.astype(_CLOUD_PRECISION, "C")


@cache
def _normal_nodes(dimension: int) -> tuple[Array, Array]:
    """Return a lattice's nodes for standard normals, shaped (node, axis), and relative weights."""
    size, multiplier = _LATTICES[dimension]
    share = (np.arange(size)[:, None] * multiplier ** np.arange(dimension) % size + 0.5) / size
    z = _STRETCH * ndtri(share)
    return z, np.exp(-(z * z).sum(1) * (1 - _STRETCH**-2) / 2)
