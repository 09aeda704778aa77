"""Short Gauss rules for the law of a distance."""

import math
from collections.abc import Iterator
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy.special import ive, ndtri

from crugp.model.geometry import Array, Index, Sphere, norm
from crugp.model.location_errors import ErrorLaw

NODES = 6
# Beyond this many standard deviations, the mean and variance of a distance say enough.
FAR = 12.0
_TABLE_STEP = 0.02
# Korobov lattices by dimension: their sizes and multipliers.
_LATTICES = {2: (987, 610), 4: (2**14, 2949)}
_STRETCH = 1.6
# Rounding a cloud of nodes to half a metre costs nothing beside the lattice's own error.
_CLOUD = np.float32
_POINTS_AT_ONCE = 96

SiteKind = tuple[
    float, ...
]  # A latitude and a spread: all that matters of a site but its longitude.


def gauss_rule(distances: Array, weights: Array) -> tuple[Array, Array]:
    """Compress each row of a discrete law to `NODES` nodes and weights, by Lanczos.

    The rule is Gaussian in √distance, which puts nodes near zero, where short ranges need them.
    """
    root = np.sqrt(distances)
    shares = (weights / weights.sum(-1, keepdims=True)).astype(root.dtype)
    current = np.broadcast_to(np.sqrt(shares), root.shape)
    previous, link = current, np.zeros((len(root), 1), root.dtype)
    jacobi = np.zeros((len(root), NODES + 1, NODES + 1))
    for step in range(NODES):
        following = root * current - link * previous
        jacobi[:, step, step] = centre = np.vecdot(following, current)
        following -= centre[:, None] * current
        link = np.sqrt(np.vecdot(following, following))[:, None]
        jacobi[:, step + 1, step] = link[:, 0]
        previous, current = current, following / np.maximum(link, 1e-30)
    nodes, vectors = np.linalg.eigh(jacobi[:, :NODES, :NODES])
    return nodes.T**2, vectors[:, 0].T ** 2


def rice_rule(offset: Array, dimension: int) -> tuple[Array, Array]:
    """A rule for the length of a standard normal vector whose mean has length `offset` < FAR."""
    table, position = _rice_table(dimension), offset / _TABLE_STEP
    row = position.astype(np.intp)
    rule = np.diff(table).take(row, axis=1, mode="clip")
    rule *= position - row
    rule += table.take(row, axis=1, mode="clip")
    return rule[:NODES], rule[NODES:]


def skew_weights(offset: Array, skews: Array) -> Array:
    """What to add to the weights of a two-dimensional `rice_rule` for a slightly skewed vector.

    With p along the mean and q across it, `skews` are the Edgeworth coefficients of He₃(p) and
    of He₁(p) He₂(q).
    """
    # The terms are so small that the nearest row serves.
    terms = _skew_table().take((offset / _TABLE_STEP + 0.5).astype(np.intp), axis=1, mode="clip")
    terms = terms.reshape(2, NODES, -1)
    terms *= skews[:, None]
    return terms[0] + terms[1]


def far_rule(distance: Array, variance: Array, dimension: int) -> Array:
    """Two equally weighted nodes for the same law, unstandardised, from `FAR` on."""
    ratio = variance / np.maximum(distance * distance, 1e-300)
    excess = (dimension - 1) / 2 * ratio
    mean = distance * (1 + excess * (1 + (3 - dimension) / 4 * ratio))
    sd = np.sqrt(variance * np.maximum(1 - excess, 0))
    return np.stack([mean - sd, mean + sd])


def _lengths(dimension: int) -> tuple[Array, Array, Array]:
    """The tables' offsets, and for each, a long rule for integrating over length."""
    offset = np.maximum(np.arange(0, FAR + 2 * _TABLE_STEP, _TABLE_STEP), 1e-6)[:, None]
    nodes, weights = np.polynomial.legendre.leggauss(48)
    middle = np.sqrt(offset**2 + dimension - 1)
    low, high = np.sqrt(np.maximum(middle - 7.5, 0)), np.sqrt(middle + 7.5)
    root = low + (high - low) * (nodes + 1) / 2
    return offset, root**2, weights * root


@cache
def _rice_table(dimension: int) -> Array:
    offset, length, weights = _lengths(dimension)
    density = np.exp(-((length - offset) ** 2) / 2) * ive(dimension / 2 - 1, length * offset)
    return np.vstack(gauss_rule(length, weights * length ** (dimension / 2) * density))


@cache
def _skew_table() -> Array:
    offset, length, weights = _lengths(2)
    angle = ((np.arange(32) + 0.5) * np.pi / 32)[:, None, None]
    p, q = length * np.cos(angle) - offset, length * np.sin(angle)
    mass = np.exp(-(p * p + q * q) / 2) * (weights * length)
    terms = np.stack([(mass * p * (square - k)).sum(0) for square, k in ((p * p, 3), (q * q, 1))])
    # Move each term onto the Rice rule's nodes, keeping its moments in √length.
    nodes = np.sqrt(_rice_table(2)[:NODES].T)
    centre = nodes.mean(1, keepdims=True)
    short, long = (polyvander(root - centre, NODES - 1) for root in (nodes, np.sqrt(length)))
    moments = np.einsum("ktl,tlm->tmk", terms / mass.sum((0, 2))[:, None], long)
    moments[:, 0] = 0  # Skew moves probability, and adds none.
    return np.linalg.solve(short.transpose(0, 2, 1), moments).T.reshape(2 * NODES, -1)


@lru_cache(maxsize=2**16)
def rule_between(law: ErrorLaw, first: SiteKind, second: SiteKind, gap: float) -> Array:
    """Nodes above weights for two uncertain sites, `gap` degrees of longitude apart."""
    (x, y, z), (u, v, w) = _cloud(law, first, 0), _cloud(law, second, 1)
    cos, sin = math.cos(math.radians(gap)), math.sin(math.radians(gap))
    chord = np.sqrt((x - cos * u + sin * v) ** 2 + (y - sin * u - cos * v) ** 2 + (z - w) ** 2)
    return np.concatenate(gauss_rule(Sphere().arc(chord)[None], _normal_nodes(4)[1]))[:, 0]


def rules_to_points(law: ErrorLaw, kinds: Array, points: Array) -> Array:
    """The same, a column each, from sites of these `kinds` at longitude zero to exact `points`."""
    kinds, kind = np.unique(kinds, axis=0, return_inverse=True)
    places, rules = (
        np.column_stack([0 * kinds[:, 0], kinds[:, 0]]),
        np.empty((2 * NODES, len(points))),
    )
    ends = places, kinds[:, 1:], kind.ravel(), Sphere().embed(points)
    for where, distances, weights in long_rules(law, *ends):
        rules[:, where] = np.vstack(gauss_rule(distances, weights))
    return rules


def long_rules(
    law: ErrorLaw, places: Array, spread: Array, site: Index, embedded: Array
) -> Iterator[tuple[Index, Array, Array]]:
    """Some rows, the distances from the `site` to the `embedded` point of each, and weights."""
    (z, weights), order = _normal_nodes(2), np.argsort(site, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(site[order])) + 1):
        cloud = law.displace(places[site[rows[0]]], spread[site[rows[0]]], z)
        # About the cloud's middle, |a − b|² keeps its digits as |a|² + |b|² − 2 a·b.
        points, cloud = embedded[rows] - cloud.mean(0), cloud - cloud.mean(0)
        left = np.column_stack([-2 * points, norm(points) ** 2, np.ones(len(rows))]).astype(_CLOUD)
        right = np.vstack([cloud.T, np.ones(len(z)), norm(cloud) ** 2]).astype(_CLOUD)
        for start in range(0, len(rows), _POINTS_AT_ONCE):
            squares = left[start : start + _POINTS_AT_ONCE] @ right
            chords = np.sqrt(np.abs(squares, out=squares), out=squares)
            yield (
                rows[start : start + _POINTS_AT_ONCE],
                Sphere().arc(chords),
                weights / weights.sum(),
            )


@lru_cache(maxsize=256)
def _cloud(law: ErrorLaw, kind: SiteKind, end: int) -> Array:
    z = _normal_nodes(4)[0][:, 2 * end : 2 * end + 2]
    return law.displace(np.array([0.0, kind[0]]), np.array(kind[1:]), z).T.astype(_CLOUD, "C")


@cache
def _normal_nodes(dimension: int) -> tuple[Array, Array]:
    """A lattice rule for standard normals, stretched to reach their tails."""
    size, multiplier = _LATTICES[dimension]
    share = (np.arange(size)[:, None] * multiplier ** np.arange(dimension) % size + 0.5) / size
    z = _STRETCH * ndtri(share)
    return z, np.exp(-(z * z).sum(1) * (1 - _STRETCH**-2) / 2)
