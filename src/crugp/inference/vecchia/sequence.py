"""The joint law of kriging errors at many targets, as one tile after another.

This is Vecchia's approximation of the errors' own covariance. Tiles run from a sparse sample of
the targets to all of them, and each is conditioned on the earlier targets around it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.spatial import KDTree

from crugp.covariance.pairs import Matrix
from crugp.inference.dense import DenseFactor
from crugp.inference.patch import Patch, Solved
from crugp.inference.vecchia.neighbourhoods import TARGETS_A_TILE
from crugp.inference.vecchia.ordering import conditioning_sets, maxmin_order
from crugp.model.geometry import Array, Index, norm
from crugp.model.sites import Sites
from crugp.model.tiles import tiles

_FIRST = 1500  # Targets in the sparsest sample.
_REFINEMENT = 2.5  # Of the spacing, from each sample to the next.
_QUADRATURE = 2e-3  # Its error, as a share of the variance within a cell.
_SAFETY = 1.5  # Times any error that shows as a negative variance.
_NEGLIGIBLE = 1e-5  # A share of an error's variance.


class Link(NamedTuple):
    """A `tile` of targets, the `earlier` ones that it depends on, and its `rows` of the data."""

    tile: Index
    earlier: Index
    rows: Index
    is_close: Index


class Conditional(NamedTuple):
    """A tile's errors are `slopes` times those at `given`, plus `root` times white noise."""

    given: Index
    slopes: Array
    root: Array


def sequence(kriging: Solved, targets: Sites, size: int = 10) -> Iterator[Link]:
    """Links that cover the targets. `size` is as for `Surroundings.tiles`."""
    points, count = targets.embedded, kriging.model.neighbours
    is_dense = isinstance(kriging.factor, DenseFactor)
    is_done = np.zeros(len(targets), bool)
    samples: list[tuple[Index, KDTree]] = []
    for level in _levels(kriging, points):
        known = np.concatenate([np.flatnonzero(is_done), level])
        samples.insert(0, (known, KDTree(points[known])))
        for part, rows, is_close in _tiles(kriging, targets[level], size, len(samples) == 1):
            tile, near = level[part], []
            for k, (sample, tree) in enumerate(samples):
                wanted = min(count if k == 0 or is_dense else count // 3 + 1, tree.n)
                near.append(
                    sample[tree.query(points[tile[:: 3 ** max(k - 1, 0)]], k=wanted)[1].ravel()]
                )
            earlier = np.unique(np.concatenate(near))
            yield Link(tile, earlier[is_done[earlier]], rows, is_close)
            is_done[tile] = True


def patch_of(kriging: Solved, targets: Sites, link: Link) -> Patch:
    """Of the link's tile, and then of its earlier targets."""
    where, factor = np.append(link.tile, link.earlier), kriging.factor
    if not isinstance(factor, DenseFactor):
        factor = factor.neighbourhood(link.rows, link.is_close)
    return Patch(kriging, targets[where], where, link.rows, factor)


def conditional(patch: Patch, link: Link) -> Conditional:
    """The law of simple kriging's errors in the link's tile."""
    kriging, size = patch.kriging, len(link.tile)
    field = kriging.model.covariance.of_field(Matrix(patch.targets))(kriging.parameters)
    errors = field - patch.white_cross.T @ patch.white_cross
    scale = np.sqrt(np.maximum(errors.diagonal(), 0) + 1e-3 * field.diagonal()) + 1e-150
    blur = np.zeros(len(errors))
    if link.earlier.size and not (patch.targets.is_exact and patch.sites.is_exact):
        blur[size:] = _blur(patch, errors, _NEGLIGIBLE * scale**2)[size:]
    errors = (errors + np.diag(blur)) / (scale * scale[:, None])
    factor, kept = _pivoted_root(errors[size:, size:], _NEGLIGIBLE)
    given, triangle = size + kept, factor[kept]
    white = solve_triangular(triangle, errors[given, :size], lower=True, check_finite=False)
    slopes = solve_triangular(triangle, white, lower=True, trans="T", check_finite=False).T
    # The earlier errors do not really hold the blur, so its share is left to the tile's own.
    lost = slopes * (np.sqrt(blur) / scale)[given]
    root, own = _root(errors[:size, :size] - white.T @ white + lost @ lost.T), scale[:size, None]
    return Conditional(patch.where[given], own * slopes / scale[given], own * root)


def _blur(patch: Patch, errors: Array, rounding: Array) -> Array:
    """Noise that keeps differences as small as quadrature's errors from carrying any weight."""
    covariance, parameters = patch.kriging.model.covariance, patch.kriging.parameters
    within = np.maximum(covariance.variance(patch.targets.exact(), parameters) - patch.prior, 0)
    blur = _QUADRATURE * within
    if lapack.dpotrf(errors + np.diag(blur / 2 + rounding))[1]:
        blur += _SAFETY * max(-np.linalg.eigvalsh(errors)[0], 0)
    return blur


def _root(matrix: Array) -> Array:
    """R with RRᵀ the nearest covariance to `matrix`, which quadrature may have left indefinite."""
    root = _pivoted_root(matrix, 1e-9)[0]
    if ((root**2).sum(1) - matrix.diagonal()).max() <= 1e-6:
        return root
    values, vectors = np.linalg.eigh(matrix)
    return vectors[:, values > 0] * np.sqrt(values[values > 0])


def _pivoted_root(matrix: Array, negligible: float) -> tuple[Array, Index]:
    """R with RRᵀ ≈ `matrix`, and the rows that are its triangle and all but fix the others.

    Targets may coincide, as at a pole, and a smooth kernel makes close ones all but equal.
    """
    if matrix.diagonal().max(initial=0) <= negligible:
        return np.empty((len(matrix), 0)), np.empty(0, int)
    factor, pivots, rank, _ = lapack.dpstrf(matrix, negligible, lower=True)
    return np.tril(factor[:, :rank])[np.argsort(pivots)], pivots[:rank] - 1


def _levels(kriging: Solved, points: Array) -> Iterator[Index]:
    """The targets that each ever denser sample adds."""
    order, factor = maxmin_order(points), kriging.factor
    level, first = np.zeros(len(points), int), _FIRST if isinstance(factor, DenseFactor) else 16
    if len(points) > first:
        gaps = norm(points - points[conditioning_sets(points, order, 1)[:, 0]])
        widest = gaps[order[0]] = gaps[order[first]] + 1e-300
        if not isinstance(factor, DenseFactor):
            # An error with many values between it and a sample's others tells nothing of them.
            gaps = np.minimum(gaps, factor.surroundings.span(points) / 1.5)
        finer = np.log(np.clip(gaps / widest, 1e-5, 1)) / -np.log(_REFINEMENT)
        level = np.ceil(finer).astype(int)
    return (np.flatnonzero(level == each) for each in np.unique(level))


def _tiles(
    kriging: Solved, targets: Sites, size: int, is_first: bool
) -> Iterator[tuple[Index, Index, Index]]:
    if not isinstance(kriging.factor, DenseFactor):
        yield from kriging.factor.surroundings.tiles(targets, size)
        return
    # The first sample is drawn whole, for the sake of terms that link distant places.
    most, rows = 2 * _FIRST if is_first else TARGETS_A_TILE, np.arange(len(kriging.data))
    for tile in tiles(targets.embedded, lambda some: len(some) <= most):
        yield tile, rows, np.ones(len(rows), bool)
