"""KALE's exact intervals. Its error is normal given the displacements u, with variance V(u).

The mean of V(u) is the kriging variance, so draws need only give its spread. That spread comes
from the observations with the most weight; with many, it is taken from those alone.
"""

import numpy as np
from scipy.sparse import csc_array

from crugp.covariance.displaced import Gaps
from crugp.covariance.pairs import Ends
from crugp.inference.mixtures import mixture_quantile
from crugp.inference.patch import Patch
from crugp.model import cubature
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites

_ALL_UP_TO, _DRAWS_WITH_ALL = 64, 1024
_HEAVIEST, _DRAWS = 16, 128
_VALUES_IN_CACHE = 2**17
# Single precision serves while variances and displacements are above this share of their scales.
_ROUNDING_SHOWS = 1e-3


def exact_half_width(patch: Patch, nugget: Array, level: float, seed: int) -> Array:
    weights = patch.weights().T
    if len(patch.rows) <= _ALL_UP_TO:
        used, draws = np.broadcast_to(np.arange(len(patch.rows)), weights.shape), _DRAWS_WITH_ALL
        usual = patch.variance
    else:
        used = np.sort(np.argpartition(-np.abs(weights), _HEAVIEST)[:, :_HEAVIEST])
        (weights, usual), draws = _krige_from(patch, used), _DRAWS
    moved = patch.sites.draw(np.random.default_rng(seed), draws)
    change = _variance_changes(patch, used, weights, moved, (usual + nugget) / patch.prior)
    ratio = np.maximum(1 + change / np.maximum(usual, 1e-12 * patch.prior), 1e-3)
    variances = ratio * (patch.variance / ratio.mean(0)) + nugget
    return mixture_quantile(0.0, np.sqrt(variances), np.full(draws, 1 / draws), (1 + level) / 2)


def _krige_from(patch: Patch, used: Index) -> tuple[Array, Array]:
    """Each target's weights and variance from its `used` observations alone."""
    cross = np.take_along_axis(patch.cross.T, used, axis=1)
    among = patch.local.matrix[used[:, :, None], used[:, None, :]]
    weights = np.linalg.solve(among, cross[..., None])[..., 0]
    return weights, patch.prior - (weights * cross).sum(1)


def _variance_changes(
    patch: Patch, used: Index, weights: Array, moved: Array, unexplained: Array
) -> Array:
    """V(u) less its mean over the draws, shaped (draw, target)."""
    (size, draws, _), targets = moved.shape, len(used)
    sites, kriging, middle = patch.sites, patch.kriging, patch.targets.embedded.mean(0)
    moved, places = (
        moved - middle,
        cubature.site_nodes(patch.targets).swapaxes(0, 1) - middle[:, None],
    )
    reach = np.abs(moved[np.unique(used), 0]).max()
    is_coarse = min(unexplained.min(), np.ptp(moved[:, :2], axis=1).max() / reach) > _ROUNDING_SHOWS
    kind = np.float32 if is_coarse else float
    moved = np.ascontiguousarray(moved.transpose(2, 0, 1), kind)
    places, weights = places.astype(kind)[..., None, None], weights.astype(kind)

    def covariance(i: Index, other: Sites, j: Index, second: Array) -> Array:
        ends = Ends(sites, i[..., None], other, j[..., None])
        gaps = Gaps(sites.geometry, moved.take(i, 1), second)
        return kriging.model.covariance.displaced(ends, gaps, kriging.parameters)

    # Targets share most pairs of observations, so each pair is evaluated once.
    left, right = np.triu_indices(used.shape[1], 1)
    keys = used[:, left] * size + used[:, right]
    is_wanted = np.zeros(size * size, bool)
    is_wanted[keys] = True
    pairs, numbers = np.flatnonzero(is_wanted), np.empty(size * size, np.int32)
    numbers[pairs] = np.arange(len(pairs))
    column = numbers.take(keys)
    starts = np.arange(targets + 1) * len(left)
    products = (weights[:, left] * weights[:, right]).ravel()
    among = np.empty((len(pairs), draws), kind)
    step = max(_VALUES_IN_CACHE // draws, 1)
    for start in range(0, len(pairs), step):
        i, j = np.divmod(pairs[start : start + step], size)
        among[start : start + step] = covariance(i, sites, j, moved.take(j, 1))
    half = csc_array((products, column.ravel(), starts), (len(pairs), targets)).T @ among
    step = max(step // used.shape[1], 1)
    for start in range(0, targets, step):
        part = np.arange(start, min(start + step, targets))
        for node in places:
            to_target = covariance(used[part], patch.targets, part[:, None], node[:, part])
            half[part] -= (weights[part, None] @ to_target)[:, 0] / len(places)
    return 2 * (half - half.mean(1, float, keepdims=True)).T
