"""The costly parts of one learned season at some sites, kept for the later steps of a series.

Each step's sites are some of one grid, their parent. So a part is computed once for that whole
grid, and a step takes its rows. What is returned may be a view of the cache: never write to it.

With the symbols of `model`, a site's *links* are c₀(a, G). Then ψ(a)ᵀ D ψ(b) is the product of
a's links, the *link departure* c₀(G, G)^−½ D c₀(G, G)^−½, and b's links.
"""

from collections.abc import Callable
from threading import Lock
from typing import NamedTuple, TypeVar

import numpy as np
from cachetools import LRUCache, cached
from scipy.linalg import blas

from crugp.covariance.learned.model import QUANTUM, Learned, LocalFields
from crugp.model.geometry import Array, Index
from crugp.model.sites import Fingerprinted, Sites

# What one process keeps. It holds twelve seasons of the largest grids that are kept whole.
_CACHE_BYTES = 1_000_000_000
# The most entries of a (site, anchor) array that is kept for a whole grid: 32 MB, and enough for
# a global grid of 5° with the most anchors. Larger grids are worked on in pieces.
_LINKS_KEPT_WHOLE = 4_000_000
# The most sites whose sd and nugget are kept as one grid, which is enough for a global one of 0.5°.
_FIELDS_KEPT_WHOLE = 300_000
# The sites in a piece of a large grid. Their links take up to 25 MB.
_SITES_AT_ONCE = 2048

_ArrayMaker = TypeVar("_ArrayMaker", bound=Callable[..., Array])
_cache: LRUCache[object, Array] = LRUCache(_CACHE_BYTES, getsizeof=lambda array: array.nbytes)
_lock = Lock()


def kept_for_season(function: _ArrayMaker) -> _ArrayMaker:
    """Cache a function of one season's `Learned`, and of grids or other hashable arguments."""
    return _kept(function, lambda learned: learned.digest)


def kept_for_all_seasons(function: _ArrayMaker) -> _ArrayMaker:
    """Cache a function that uses only what the seasons share: anchors, background, smoothness."""
    return _kept(function, lambda learned: learned.frame_digest)


def _kept(function: _ArrayMaker, digest_of: Callable[[Learned], str]) -> _ArrayMaker:
    """Wrap a function in the cache. Keys hold only fingerprints, and so keep no arrays alive."""

    def key(learned: Learned, *arguments: object) -> tuple[object, ...]:
        fingerprints = (getattr(each, "fingerprint", each) for each in arguments)
        return function.__name__, digest_of(learned), *fingerprints

    return cached(_cache, key, _lock)(function)  # type: ignore[return-value]


class OnGrid(NamedTuple):
    """Where some sites are: at these `rows` of a `grid` whose results are kept."""

    grid: Fingerprinted
    rows: Index | slice


def grid_for_links(learned: Learned, sites: Sites) -> OnGrid:
    """Place the sites on a grid that is small enough for its links to be kept."""
    return _on_grid(sites, most=_LINKS_KEPT_WHOLE // len(learned.anchors))


def _on_grid(sites: Sites, most: int) -> OnGrid:
    """Place the sites on their parent if it has at most so many, or else on themselves."""
    parent = sites.whole
    if parent and len(parent.sites) <= most:
        return OnGrid(parent, as_run(sites.rows))
    return OnGrid(sites.as_whole, slice(None))


def as_run(rows: Index) -> Index | slice:
    """Turn consecutive rows into a slice, which takes them without a copy."""
    if len(rows) and (np.diff(rows) == 1).all():
        return slice(rows[0], rows[-1] + 1)
    return rows


def pieces_of(sites: Sites) -> list[slice]:
    """Cut the sites into runs that are short enough for their links to fit in memory."""
    return [slice(start, start + _SITES_AT_ONCE) for start in range(0, len(sites), _SITES_AT_ONCE)]


def fields_at(learned: Learned, sites: Sites) -> LocalFields:
    """Return one season's sd and nugget at each site's recorded place."""
    grid, rows = _on_grid(sites, most=_FIELDS_KEPT_WHOLE)
    sd, nugget = _grid_fields(learned, grid)
    return LocalFields(sd[rows], nugget[rows])


def links_at(learned: Learned, sites: Sites) -> Array:
    """Return the background's covariance of each site with each anchor, shaped (site, anchor)."""
    grid, rows = grid_for_links(learned, sites)
    return _grid_links(learned, grid)[rows]


def weighted_links_at(learned: Learned, sites: Sites) -> Array:
    """Return the sites' links times the link departure, shaped (site, anchor)."""
    grid, rows = grid_for_links(learned, sites)
    return _grid_weighted_links(learned, grid)[rows]


def departure_variances_at(learned: Learned, sites: Sites) -> Array:
    """Return ψ(a)ᵀ D ψ(a) for each site a."""
    grid, rows = grid_for_links(learned, sites)
    return _grid_departure_variances(learned, grid)[rows]


@kept_for_season
def link_departure(learned: Learned) -> Array:
    """Return c₀(G, G)^−½ D c₀(G, G)^−½, shaped (anchor, anchor)."""
    whitener = _whitener(learned)
    return whitener @ (QUANTUM * learned.departure[0]) @ whitener


@kept_for_all_seasons
def _whitener(learned: Learned) -> Array:
    return learned.whitener


@kept_for_season
def _grid_fields(learned: Learned, grid: Fingerprinted) -> Array:
    """Return the sd above the nugget, shaped (2, site)."""
    sites = grid.sites
    if len(sites) * len(learned.anchors) <= _LINKS_KEPT_WHOLE:
        return np.vstack(learned.fields(sites.points, _surface_weights(learned, grid)))
    of_pieces = [np.vstack(learned.fields(sites.points[piece])) for piece in pieces_of(sites)]
    return np.hstack(of_pieces)


@kept_for_all_seasons
def _surface_weights(learned: Learned, grid: Fingerprinted) -> Array:
    return learned.surface.weights(grid.sites.points)


@kept_for_all_seasons
def _grid_links(learned: Learned, grid: Fingerprinted) -> Array:
    return learned.background.between(grid.sites, learned.anchor_sites)


@kept_for_season
def _grid_weighted_links(learned: Learned, grid: Fingerprinted) -> Array:
    return _grid_links(learned, grid) @ link_departure(learned)


@kept_for_season
def _grid_departure_variances(learned: Learned, grid: Fingerprinted) -> Array:
    """Return xᵀ S x for the links x of each site, where S is the link departure."""
    sites = grid.sites
    if len(sites) * len(learned.anchors) > _LINKS_KEPT_WHOLE:
        pieces = [sites[piece].as_whole for piece in pieces_of(sites)]
        return np.concatenate([_grid_departure_variances(learned, piece) for piece in pieces])
    # S is symmetric, so one triangle of it, with half of its diagonal, gives half of the sum.
    triangle = link_departure(learned).copy()
    np.fill_diagonal(triangle, triangle.diagonal() / 2)
    links = _grid_links(learned, grid)
    return 2 * np.vecdot(blas.dtrmm(1.0, triangle.T, links.T).T, links)
