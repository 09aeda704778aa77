"""The joint law of kriging errors at many targets, as one tile after another.

This is Vecchia's approximation of the errors' own covariance. Tiles run from a sparse sample of
the targets to all of them, and each is conditioned on the earlier targets around it. It serves
either solver: the `Factor` says how the targets are sampled and grouped.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.spatial import KDTree

from crugp.covariance.pairs import Matrix
from crugp.inference.interfaces import Factor
from crugp.inference.local_factor import LocalFactor
from crugp.inference.patch import Patch
from crugp.inference.solved import Solved
from crugp.inference.vecchia.neighbourhoods import GROUP_SIZE
from crugp.inference.vecchia.ordering import conditioning_sets, maxmin_order
from crugp.model.geometry import Array, Index, norm
from crugp.model.sites import Sites

# Each sample's spacing is this many times finer than the last's. A larger ratio means fewer
# samples, but leaves more of each tile's errors unexplained by the earlier ones.
_REFINEMENT = 2.5
# Targets that are closer than this share of the first spacing, or coincide, go in the last sample.
_FINEST_SPACING = 1e-5
# In each sparser sample a tile's targets share more of their neighbours, so this many times fewer
# of them look for any.
_THINNING = 3
# The error of a cell's covariances by quadrature, as a share of the variance within the cell.
_QUADRATURE_ERROR = 2e-3
# If that error shows as a negative variance, this many times as much is added, to be clear of it.
_SAFETY = 1.5
# An earlier error is left out if the others fix all but this share of its variance.
_NEGLIGIBLE = 1e-5
# An error's scale includes this share of the field's variance, so that it is never zero.
_LEAST_SCALE = 1e-3


class Link(NamedTuple):
    """One step of the sequence: a tile of targets, and all that its errors depend on."""

    tile: Index  # Positions among all the targets.
    earlier: Index  # The targets of earlier tiles that it is conditioned on.
    rows: Index  # The values that predict it.
    is_close: Index  # For each of the `rows`, whether it is among the closest to some target.


class Conditional(NamedTuple):
    """A tile's errors are `slopes` times those at the targets `given`, plus `root` times noise.

    The noise is standard normal, with one number for each column of `root`.
    """

    given: Index
    slopes: Array
    root: Array


class _TargetSample(NamedTuple):
    """All the targets down to some spacing, and a search tree of them."""

    targets: Index
    tree: KDTree


def sequence(kriging: Solved, targets: Sites, size: int = GROUP_SIZE) -> Iterator[Link]:
    """Yield links that cover the targets, each after all that it depends on.

    `size` is as for `Factor.sample_groups`.
    """
    points = targets.embedded
    is_done = np.zeros(len(targets), bool)
    samples: list[_TargetSample] = []  # The densest comes first.
    for added in _levels(kriging.factor, points):
        is_first = not samples
        so_far = np.concatenate([np.flatnonzero(is_done), added])
        samples.insert(0, _TargetSample(so_far, KDTree(points[so_far])))
        for group in kriging.factor.sample_groups(targets[added], size=size, is_first=is_first):
            tile = added[group.where]
            around = _targets_around(kriging, points[tile], samples)
            yield Link(tile, around[is_done[around]], group.rows, group.is_close)
            is_done[tile] = True


def _levels(factor: Factor, points: Array) -> Iterator[Index]:
    """Yield the targets that each ever denser sample adds.

    A target's spacing is its distance to the nearest one before it in the max-min order.
    """
    order = maxmin_order(points)
    level = np.zeros(len(points), int)
    if len(points) > factor.first_sample_size:
        nearest_earlier = conditioning_sets(points, order, 1)[:, 0]
        spacing = norm(points - points[nearest_earlier])
        first_spacing = spacing[order[factor.first_sample_size]] + 1e-300
        spacing[order[0]] = first_spacing  # No target comes before it.
        spacing = np.minimum(spacing, factor.error_reach(points))
        share = np.clip(spacing / first_spacing, _FINEST_SPACING, 1)
        level = np.ceil(np.log(share) / -np.log(_REFINEMENT)).astype(int)
    for each in np.unique(level):
        yield np.flatnonzero(level == each)


def _targets_around(kriging: Solved, points: Array, samples: list[_TargetSample]) -> Index:
    """Return the nearest targets to a tile's `points` from each sample, done or not."""
    found = []
    for coarseness, sample in enumerate(samples):
        wanted = kriging.factor.coarse_neighbours if coarseness else kriging.model.neighbours
        stride = _THINNING ** max(coarseness - 1, 0)
        _, nearest = sample.tree.query(points[::stride], k=min(wanted, sample.tree.n))
        found.append(sample.targets[nearest.ravel()])
    return np.unique(np.concatenate(found))


def patch_of(kriging: Solved, targets: Sites, link: Link, local: LocalFactor) -> Patch:
    """Return the patch of a link's tile and then its earlier targets, kriged through `local`."""
    where = np.append(link.tile, link.earlier)
    return Patch(kriging, targets[where], where=where, rows=link.rows, local=local)


def conditional(
    patch: Patch, link: Link, root_of: Callable[[Array], Array] | None = None
) -> Conditional:
    """Return the law of simple kriging's errors in a link's tile, given its earlier ones.

    The errors of the link's `patch` have the covariance E = k** − k*ᵀK⁻¹k*. With t for the tile
    and g for the given targets, the slopes are E_tg E_gg⁻¹, and E_tt − E_tg E_gg⁻¹ E_gt remains.
    `root_of` takes the root of that, scaled. The default gives one with the fewest columns.
    """
    kriging = patch.kriging
    size = len(link.tile)
    field = kriging.model.covariance.of_field(Matrix(patch.targets))(kriging.parameters)
    errors = field - patch.white_cross.T @ patch.white_cross
    scale = np.sqrt(np.maximum(errors.diagonal(), 0) + _LEAST_SCALE * field.diagonal()) + 1e-150
    blur = np.zeros(len(errors))
    uses_quadrature = not (patch.targets.is_exact and patch.sites.is_exact)
    if link.earlier.size and uses_quadrature:
        blur[size:] = _blur(patch, errors, rounding=_NEGLIGIBLE * scale**2)[size:]
    errors = (errors + np.diag(blur)) / (scale * scale[:, None])

    earlier_root, kept = _pivoted_root(errors[size:, size:], _NEGLIGIBLE)
    given = size + kept
    triangle = earlier_root[kept]
    white = solve_triangular(triangle, errors[given, :size], lower=True, check_finite=False)
    slopes = solve_triangular(triangle, white, lower=True, trans="T", check_finite=False).T
    # The earlier errors do not really hold the blur, so its share is left to the tile's own.
    lost = slopes * (np.sqrt(blur) / scale)[given]
    root = (root_of or _root)(errors[:size, :size] - white.T @ white + lost @ lost.T)
    tile_scale = scale[:size, None]
    return Conditional(
        given=patch.where[given], slopes=tile_scale * slopes / scale[given], root=tile_scale * root
    )


def _blur(patch: Patch, errors: Array, rounding: Array) -> Array:
    """Return a variance to add to each error, so that quadrature's own errors carry no weight."""
    kriging = patch.kriging
    at_points = kriging.model.covariance.variance(patch.targets.exact(), kriging.parameters)
    within_cell = np.maximum(at_points - patch.prior, 0)
    blur = _QUADRATURE_ERROR * within_cell
    _, is_indefinite = lapack.dpotrf(errors + np.diag(blur / 2 + rounding))
    if is_indefinite:
        least_eigenvalue = np.linalg.eigvalsh(errors)[0]
        blur += _SAFETY * max(-least_eigenvalue, 0)
    return blur


def _root(matrix: Array) -> Array:
    """Return R with RRᵀ the nearest covariance to a `matrix` whose diagonal is at most about one.

    Quadrature may have left it indefinite. Cholesky's factor then overshoots its diagonal, and
    the slower eigenvectors are needed.
    """
    root, _ = _pivoted_root(matrix, negligible=1e-9)
    overshoot = (root**2).sum(1) - matrix.diagonal()
    if overshoot.max() <= 1e-6:
        return root
    values, vectors = np.linalg.eigh(matrix)
    return vectors[:, values > 0] * np.sqrt(values[values > 0])


def triangular_root(matrix: Array) -> Array:
    """Return a root as `_root` does, but lower triangular and with an inverse.

    Each column then belongs to one target, whatever the matrix.
    """
    jitter = _NEGLIGIBLE * np.eye(len(matrix))
    try:
        return np.linalg.cholesky(matrix + jitter)
    except np.linalg.LinAlgError:
        root = _root(matrix)
        return np.linalg.cholesky(root @ root.T + jitter)


def _pivoted_root(matrix: Array, negligible: float) -> tuple[Array, Index]:
    """Return R with RRᵀ ≈ `matrix`, and the rows of R that form a lower triangle.

    Those rows fix each of the others to within a `negligible` variance. Targets may coincide, as
    at a pole, and a smooth kernel makes close ones all but equal.
    """
    if matrix.diagonal().max(initial=0) <= negligible:
        return np.empty((len(matrix), 0)), np.empty(0, int)
    factor, pivots, rank, _ = lapack.dpstrf(matrix, negligible, lower=True)
    root = np.tril(factor[:, :rank])[np.argsort(pivots)]
    return root, pivots[:rank] - 1  # LAPACK counts from one.
