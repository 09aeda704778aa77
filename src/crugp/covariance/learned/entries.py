"""One learned season's fields and departure at sites, kept for the later steps of a series."""

from collections.abc import Callable
from threading import Lock
from typing import TypeVar

import numpy as np
from cachetools import LRUCache, cached

from crugp.covariance.learned.model import QUANTUM, Learned
from crugp.covariance.pairs import Listed, Matrix, Mean, Pairs
from crugp.model.geometry import Array, Index
from crugp.model.sites import Fingerprinted, Sites
from crugp.model.tiles import tiles

# Entries of a (site, anchor) array: the most for a grid to have its own kept whole.
_KEPT_WHOLE = 4_000_000
# Of a matrix between two grids. Each season keeps two, and twelve seasons fit in the cache.
_PAIRS_KEPT_WHOLE = 4_500_000
_FIELDS_KEPT_WHOLE = 300_000  # sites
_SITES_AT_ONCE, _TILE = 2048, 256
_DENSE_ENOUGH = 10  # Entries of a matrix for each that is listed.

_Function = TypeVar("_Function", bound=Callable[..., Array])
_cache: LRUCache[object, Array] = LRUCache(1_000_000_000, getsizeof=lambda array: array.nbytes)
_lock = Lock()


def _kept(by: str = "digest") -> Callable[[_Function], _Function]:
    """Cache by the arguments. Keys hold only fingerprints, so that they keep no arrays alive."""

    def decorate(function: _Function) -> _Function:
        def key(learned: Learned, *others: object) -> tuple[object, ...]:
            prints = (getattr(other, "fingerprint", other) for other in others)
            return function.__name__, getattr(learned, by), *prints

        return cached(_cache, key, _lock)(function)  # type: ignore[return-value]

    return decorate


def _home(sites: Sites, most: int) -> tuple[Fingerprinted, Index | slice]:
    """The grid that these sites are part of, if it is small, or else themselves; and their rows."""
    if (whole := sites.whole) and len(whole.sites) <= most:
        return whole, sites.rows
    whole = sites.shared().whole
    assert whole is not None
    return whole, slice(None)


def fields_at(learned: Learned, sites: Sites) -> Array:
    """The sd and the nugget, shaped (2, site)."""
    home, rows = _home(sites, _FIELDS_KEPT_WHOLE)
    return _fields(learned, home)[:, rows]


def kernel_entries(learned: Learned, pairs: Pairs, factor: float) -> Array:
    """A new array of so many times the background's kernels at these pairs, in the data's units."""
    if not (homes := _homes(pairs)):
        return _scaled(learned, pairs, _kernels(learned, pairs), factor)
    entries = _taken(_whole_kernels(learned, *homes), pairs)
    if pairs.b is None:
        variances = pairs.variances(entries)
        variances += (learned.background.kernel_variance - variances) / pairs.a.counts
    return _scaled(learned, pairs, entries, factor)


def held_entries(learned: Learned, pairs: Pairs, factor: float) -> Array:
    """The same of all but the `moving_share` of those kernels."""
    if not (homes := _homes(pairs)):
        return _held(learned, pairs, _kernels(learned, pairs), factor)
    entries = _taken(_whole_held(learned, *homes), pairs)
    if pairs.b is None:
        between = _whole_kernels(learned, *homes).diagonal()[pairs.a.rows]
        own = (1 - learned.moving_share) * (learned.background.kernel_variance - between)
        pairs.variances(entries)[:] += own * fields_at(learned, pairs.a)[0] ** 2 / pairs.a.counts
    entries *= factor
    return entries


def _homes(pairs: Pairs) -> tuple[Fingerprinted, Fingerprinted] | None:
    """The grids of the two ends, if the entries between all their sites are worth keeping."""
    first, second = pairs.a.whole, (pairs.a if pairs.b is None else pairs.b).whole
    if not (first and second) or (isinstance(pairs, Listed) and not len(pairs.first)):
        return None
    return (first, second) if len(first.sites) * len(second.sites) <= _PAIRS_KEPT_WHOLE else None


def _taken(whole: Array, pairs: Pairs) -> Array:
    if not isinstance(pairs, Matrix):
        a, i, b, j = pairs.ends()
        return whole.take(a.rows[i] * whole.shape[1] + b.rows[j])
    columns = (pairs.a if pairs.b is None else pairs.b).rows
    if len(columns) and (np.diff(columns) == 1).all():
        return whole[pairs.a.rows, columns[0] : columns[-1] + 1]
    return whole.take(pairs.a.rows, 0).take(columns, 1)


def _kernels(learned: Learned, pairs: Pairs) -> Array:
    smooth, rough = (v * pairs.correlation(k)(beta) for k, v, beta in learned.background.kernels)
    smooth += rough
    return smooth


def _held(learned: Learned, pairs: Pairs, kernels: Array, factor: float) -> Array:
    entries = _departure(learned, pairs)
    entries += (1 - learned.moving_share) * kernels
    entries += learned.background.constant
    return _scaled(learned, pairs, entries, factor)


def _scaled(learned: Learned, pairs: Pairs, entries: Array, factor: float) -> Array:
    other = pairs.a if pairs.b is None else pairs.b
    first, second = factor * fields_at(learned, pairs.a)[0], fields_at(learned, other)[0]
    if isinstance(pairs, Matrix):
        entries *= first[:, None]
        entries *= second
    else:
        _, i, _, j = pairs.ends()
        entries *= first[i] * second[j]
    return entries


def _departure(learned: Learned, pairs: Pairs) -> Array:
    if isinstance(pairs, Matrix):
        other = pairs.a if pairs.b is None else pairs.b
        if len(other) < len(pairs.a):
            return _links(learned, pairs.a) @ _weighted(learned, other).T
        return _weighted(learned, pairs.a) @ _links(learned, other).T
    a, i, b, j = pairs.ends()
    count = len(i) - len(a) * (pairs.b is None)
    listed = _listed(learned, a, i[:count], b, j[:count])
    if pairs.b is not None:
        return listed
    home, rows = _home(a, _KEPT_WHOLE // len(learned.anchors))
    return np.concatenate([listed, _variances(learned, home)[rows]])


def mean_variances(learned: Learned, pairs: Mean) -> Array:
    """A weighted sum's variance under the background's kernels, and under all the rest."""
    return _mean_variances(learned, _home(pairs.a, 0)[0], np.asarray(pairs.weights).tobytes())


def mean_links(learned: Learned, sites: Sites, mean: Mean) -> Array:
    """The same two parts of each site's covariance with that sum, shaped (2, site)."""
    home, rows = _home(sites, _KEPT_WHOLE // len(learned.anchors))
    weights = np.asarray(mean.weights).tobytes()
    return _mean_links(learned, home, _home(mean.a, 0)[0], weights)[:, rows]


def _listed(learned: Learned, a: Sites, i: Index, b: Sites, j: Index) -> Array:
    """Tile by tile of the first ends, so that time and memory grow linearly."""
    entries = np.empty(len(i))
    if not len(i):
        return entries
    if len(a) * len(b) <= _DENSE_ENOUGH * len(i):
        return _departure(learned, Matrix(a, b))[i, j]
    groups = list(tiles(a.embedded, lambda rows: len(rows) <= _TILE))
    tile = np.empty(len(a), np.intp)
    for number, rows in enumerate(groups):
        tile[rows] = number
    order = np.argsort(tile[i], kind="stable")
    for where in np.split(order, np.searchsorted(tile[i][order], np.arange(1, len(groups)))):
        if where.size:
            (left, row), (right, column) = (
                np.unique(e[where], return_inverse=True) for e in (i, j)
            )
            entries[where] = _departure(learned, Matrix(a[left], b[right]))[row, column]
    return entries


def _links(learned: Learned, sites: Sites) -> Array:
    home, rows = _home(sites, _KEPT_WHOLE // len(learned.anchors))
    return _links_of(learned, home)[rows]


def _weighted(learned: Learned, sites: Sites) -> Array:
    home, rows = _home(sites, _KEPT_WHOLE // len(learned.anchors))
    return _weighted_links(learned, home)[rows]


def _pieces(sites: Sites) -> list[slice]:
    return [slice(start, start + _SITES_AT_ONCE) for start in range(0, len(sites), _SITES_AT_ONCE)]


@_kept()
def _fields(learned: Learned, home: Fingerprinted) -> Array:
    sites = home.sites
    if len(sites) * len(learned.anchors) <= _KEPT_WHOLE:
        return np.vstack(learned.fields(sites.points, _surface_weights(learned, home)))
    return np.hstack([np.vstack(learned.fields(sites.points[piece])) for piece in _pieces(sites)])


@_kept("frame_digest")
def _surface_weights(learned: Learned, home: Fingerprinted) -> Array:
    return learned.surface.weights(home.sites.points)


@_kept("frame_digest")
def _whole_kernels(learned: Learned, first: Fingerprinted, second: Fingerprinted) -> Array:
    """Between different stations, even where the two sites are one."""
    return _kernels(learned, Matrix(first.sites, second.sites))


@_kept()
def _whole_held(learned: Learned, first: Fingerprinted, second: Fingerprinted) -> Array:
    pairs = Matrix(first.sites.shared(), second.sites.shared())
    return _held(learned, pairs, _whole_kernels(learned, first, second), 1.0)


@_kept("frame_digest")
def _whitener(learned: Learned) -> Array:
    return learned.whitener


@_kept()
def _coloured(learned: Learned) -> Array:
    whitener = _whitener(learned)
    return whitener @ (QUANTUM * learned.departure[0]) @ whitener


@_kept("frame_digest")
def _links_of(learned: Learned, home: Fingerprinted) -> Array:
    """The background's covariance of each site with each anchor."""
    return learned.background.between(home.sites, learned.anchor_sites)


@_kept()
def _weighted_links(learned: Learned, home: Fingerprinted) -> Array:
    return _links_of(learned, home) @ _coloured(learned)


@_kept()
def _variances(learned: Learned, home: Fingerprinted) -> Array:
    if len(home.sites) * len(learned.anchors) <= _KEPT_WHOLE:
        links = _links_of(learned, home)
        return np.einsum("ij,ij->i", _weighted_links(learned, home), links)
    pieces = (_home(home.sites[piece], 0)[0] for piece in _pieces(home.sites))
    return np.concatenate([_variances(learned, piece) for piece in pieces])


@_kept()
def _mean_variances(learned: Learned, home: Fingerprinted, weights: bytes) -> Array:
    sites = home.sites
    scaled = np.frombuffer(weights) * _fields(learned, home)[0]
    pairs = Mean(sites, scaled)
    kernels = sum(v * pairs.correlation(k)(beta)[0] for k, v, beta in learned.background.kernels)
    links = sum(scaled[piece] @ _links(learned, sites[piece]) for piece in _pieces(sites))
    rest = links @ _coloured(learned) @ links
    return np.array([kernels, rest + learned.background.constant * scaled.sum() ** 2])


@_kept()
def _mean_links(
    learned: Learned, home: Fingerprinted, cells: Fingerprinted, weights: bytes
) -> Array:
    sites, scaled = home.sites.shared(), np.frombuffer(weights) * _fields(learned, cells)[0]
    pieces, found = cells.sites.shared(), np.zeros((2, len(sites)))
    links = sum(scaled[piece] @ _links(learned, pieces[piece]) for piece in _pieces(pieces))
    for rows in _pieces(sites):
        for kernel, variance, beta in learned.background.kernels:
            found[0, rows] += variance * (
                Matrix(sites[rows], pieces).correlation(kernel)(beta) @ scaled
            )
        found[1, rows] = _links(learned, sites[rows]) @ (_coloured(learned) @ links)
    found[1] += learned.background.constant * scaled.sum()
    return found * _fields(learned, home)[0]
