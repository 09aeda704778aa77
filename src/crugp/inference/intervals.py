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
_VALUES_IN_CACHE = 2**15


def exact_half_width(patch: Patch, nugget: Array, level: float, seed: int) -> Array:
    weights = patch.weights().T
    if len(patch.rows) <= _ALL_UP_TO:
        used, draws = np.broadcast_to(np.arange(len(patch.rows)), weights.shape), _DRAWS_WITH_ALL
        usual = patch.variance
    else:
        used = np.sort(np.argpartition(-np.abs(weights), _HEAVIEST)[:, :_HEAVIEST])
        (weights, usual), draws = _krige_from(patch, used), _DRAWS
    moved = patch.sites.draw(np.random.default_rng(seed), draws)
    change = _variance_changes(patch, used, weights, moved)
    ratio = np.maximum(1 + change / np.maximum(usual, 1e-12 * patch.prior), 1e-3)
    variances = ratio * (patch.variance / ratio.mean(0)) + nugget
    return mixture_quantile(0.0, np.sqrt(variances), np.full(draws, 1 / draws), (1 + level) / 2)


def _krige_from(patch: Patch, used: Index) -> tuple[Array, Array]:
    """Each target's weights and variance from its `used` observations alone."""
    cross = np.take_along_axis(patch.cross.T, used, axis=1)
    among = patch.local.matrix[used[:, :, None], used[:, None, :]]
    weights = np.linalg.solve(among, cross[..., None])[..., 0]
    return weights, patch.prior - (weights * cross).sum(1)


def _variance_changes(patch: Patch, used: Index, weights: Array, moved: Array) -> Array:
    """V(u) less its mean over the draws, shaped (draw, target)."""
    (size, draws, _), targets = moved.shape, len(used)
    sites, kriging = patch.sites, patch.kriging
    moved = np.ascontiguousarray(moved.transpose(2, 0, 1))
    places = cubature.site_nodes(patch.targets).swapaxes(0, 1)[..., None, None]

    def covariance(i: Index, other: Sites, j: Index, second: Array) -> Array:
        ends = Ends(sites, i[..., None], other, j[..., None])
        gaps = Gaps(sites.geometry, moved.take(i, 1), second)
        return kriging.model.covariance.displaced(ends, gaps, kriging.parameters)

    # Targets share most pairs of observations, so each pair is evaluated once.
    left, right = np.triu_indices(used.shape[1], 1)
    keys = used[:, left] * size + used[:, right]
    pairs, column = np.unique(keys, return_inverse=True)
    starts = np.arange(targets + 1) * len(left)
    products = (weights[:, left] * weights[:, right]).ravel()
    among = np.empty((len(pairs), draws))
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
            half[part] -= np.einsum("tq,tqd->td", weights[part], to_target) / len(places)
    return 2 * (half - half.mean(1, keepdims=True)).T
