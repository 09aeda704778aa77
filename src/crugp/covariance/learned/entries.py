"""One learned season's covariance at pairs of sites, in the data's units.

In the symbols of `model`, the background c₀ is some kernels and a constant. HMC moves a share of
those kernels and holds the rest, so the covariance comes in two parts:

    kernel_entries:  s(a) s(b) kernels(a, b)
    held_entries:    s(a) s(b) [share × kernels(a, b) + (1 + γ) constant + ψ(a)ᵀ D ψ(b)]

Where both ends lie on small grids, the matrix of the whole grids is kept, and each step of a series
only takes its entries.
"""

import numpy as np

from crugp.covariance.learned import kept
from crugp.covariance.learned.model import Learned
from crugp.covariance.pairs import Listed, Matrix, Pairs
from crugp.model.geometry import Array, Index
from crugp.model.sites import Fingerprinted, Sites
from crugp.model.tiles import tiles

# The most entries of a matrix between two grids that is kept: 36 MB. Each season keeps two, among
# the values and from them to the targets, so twelve seasons fit in the cache.
_PAIRS_KEPT_WHOLE = 4_500_000
# Listed pairs are taken from a whole matrix if that has at most so many entries for each. A matrix
# product is far quicker an entry than gathering the links of each pair.
_DENSE_ENOUGH = 10
# Otherwise they are taken from tiles of so many sites. Larger tiles waste more entries, and
# smaller ones more calls.
_TILE = 256


def kernel_entries(learned: Learned, pairs: Pairs, factor: float) -> Array:
    """Return a new array of `factor` times the covariances under the background's kernels."""
    grids = _small_grids(pairs)
    if grids is None:
        return _times_sd(learned, pairs, _kernels(learned, pairs), factor)
    entries = _taken(_grid_kernels(learned, *grids), pairs)
    if pairs.b is None:
        # The grid's diagonal is of two stations. A mean of m has 1/m of one with itself.
        variances = pairs.variances(entries)
        variances += (learned.background.kernel_variance - variances) / pairs.a.counts
    return _times_sd(learned, pairs, entries, factor)


def held_entries(learned: Learned, pairs: Pairs, kernel_share: float, factor: float) -> Array:
    """Return a new array of `factor` times the covariances of the part that does not move.

    That is the departure, the background's constant, and `kernel_share` of its kernels. With a
    share of 1 + γ it is the whole covariance. γ raises only the field as it is averaged over the
    location errors: how much one station differs from that is known from the anchors.
    """
    grids = _small_grids(pairs)
    if grids is None:
        kernels = kernel_share * _kernels(learned, pairs)
        if pairs.b is None and learned.unseen.variance:
            variances = pairs.variances(kernels)
            variances -= learned.unseen.variance * _within(learned, pairs.a) / pairs.a.counts
        return _held(learned, pairs, kernels, factor)
    entries = _taken(_grid_held(learned, *grids, kernel_share), pairs)
    if pairs.b is None:
        # The grid's diagonal is of two stations. A mean of m has 1/m of one with itself.
        between = _grid_kernels(learned, *grids).diagonal()[pairs.a.rows]
        within_share = kernel_share - learned.unseen.variance
        within = within_share * (learned.background.kernel_variance - between)
        variances = pairs.variances(entries)
        variances += within * kept.fields_at(learned, pairs.a).sd ** 2 / pairs.a.counts
    entries *= factor
    return entries


def _small_grids(pairs: Pairs) -> tuple[Fingerprinted, Fingerprinted] | None:
    """Return the parents of the two ends, if the whole matrix between them is worth keeping."""
    first = pairs.a.whole
    second = pairs.other.whole
    has_only_variances = isinstance(pairs, Listed) and not len(pairs.first)
    if not first or not second or has_only_variances:
        return None
    if len(first.sites) * len(second.sites) > _PAIRS_KEPT_WHOLE:
        return None
    return first, second


def _taken(of_grids: Array, pairs: Pairs) -> Array:
    """Copy the entries of some pairs out of the matrix between their parents."""
    if not isinstance(pairs, Matrix):
        a, i, b, j = pairs.ends()
        return of_grids.take(a.rows[i] * of_grids.shape[1] + b.rows[j])
    columns = kept.as_run(pairs.other.rows)
    if isinstance(columns, slice):
        return of_grids[pairs.a.rows, columns]
    return of_grids.take(pairs.a.rows, 0).take(columns, 1)


@kept.kept_for_all_seasons
def _grid_kernels(learned: Learned, first: Fingerprinted, second: Fingerprinted) -> Array:
    """Return the kernels between two grids, for different stations even where the sites are one."""
    return _kernels(learned, Matrix(first.sites, second.sites))


@kept.kept_for_season
def _grid_held(
    learned: Learned, first: Fingerprinted, second: Fingerprinted, kernel_share: float
) -> Array:
    """Return `held_entries` between two grids, for different stations and a factor of one."""
    pairs = Matrix(first.sites.shared(), second.sites.shared())
    return _held(learned, pairs, kernel_share * _grid_kernels(learned, first, second), factor=1.0)


def _kernels(learned: Learned, pairs: Pairs) -> Array:
    """Return the sum of the background's kernels, before the sd is applied."""
    total, *others = (
        variance * pairs.correlation(kernel)(beta)
        for kernel, variance, beta in learned.background.kernels
    )
    for other in others:
        total += other
    return total


def _within(learned: Learned, sites: Sites) -> Array:
    """Return the kernels' variance at a station, less its covariance with another of its site."""
    if sites.is_exact:
        return np.zeros(len(sites))
    every = np.arange(len(sites))
    return learned.background.kernel_variance - _kernels(
        learned, Listed(sites, every, every, sites)
    )


def _held(learned: Learned, pairs: Pairs, held_kernels: Array, factor: float) -> Array:
    """Add the departure and the constant to the kernels that are held, and apply the sd."""
    entries = _departure(learned, pairs)
    entries += held_kernels
    entries += learned.raised_constant
    return _times_sd(learned, pairs, entries, factor)


def _times_sd(learned: Learned, pairs: Pairs, entries: Array, factor: float) -> Array:
    """Multiply the `entries`, in place, by `factor` and by the sd at both ends."""
    first = factor * kept.fields_at(learned, pairs.a).sd
    second = kept.fields_at(learned, pairs.other).sd
    if isinstance(pairs, Matrix):
        entries *= first[:, None]
        entries *= second
    else:
        ends = pairs.ends()
        entries *= first[ends.i] * second[ends.j]
    return entries


def _departure(learned: Learned, pairs: Pairs) -> Array:
    """Return ψ(a)ᵀ D ψ(b) at the pairs, in their layout."""
    if isinstance(pairs, Matrix):
        return _departure_matrix(learned, pairs.a, pairs.other)
    a, i, b, j = pairs.ends()
    if pairs.b is not None:
        return _departure_list(learned, a, i, b, j)
    distinct = len(i) - len(a)
    of_pairs = _departure_list(learned, a, i[:distinct], b, j[:distinct])
    return np.concatenate([of_pairs, kept.departure_variances_at(learned, a)])


def _departure_matrix(learned: Learned, a: Sites, b: Sites) -> Array:
    """Return the departure of every pair. D is applied to the end that has fewer sites."""
    if len(b) < len(a):
        return kept.links_at(learned, a) @ kept.weighted_links_at(learned, b).T
    return kept.weighted_links_at(learned, a) @ kept.links_at(learned, b).T


def _departure_list(learned: Learned, a: Sites, i: Index, b: Sites, j: Index) -> Array:
    """Return the departure of the pairs (a[i], b[j]).

    Few pairs of many sites are taken tile by tile of `a`, so that time and memory grow linearly.
    """
    entries = np.empty(len(i))
    if not len(i):
        return entries
    if len(a) * len(b) <= _DENSE_ENOUGH * len(i):
        return _departure_matrix(learned, a, b)[i, j]

    groups = list(tiles(a.embedded, lambda rows: len(rows) <= _TILE))
    tile_of_site = np.empty(len(a), np.intp)
    for number, rows in enumerate(groups):
        tile_of_site[rows] = number
    tile_of_pair = tile_of_site[i]
    by_tile = np.argsort(tile_of_pair, kind="stable")
    starts = np.searchsorted(tile_of_pair[by_tile], np.arange(1, len(groups)))
    for in_tile in np.split(by_tile, starts):
        if in_tile.size:
            of_a, row = np.unique(i[in_tile], return_inverse=True)
            of_b, column = np.unique(j[in_tile], return_inverse=True)
            entries[in_tile] = _departure_matrix(learned, a[of_a], b[of_b])[row, column]
    return entries
