"""KALE's exact intervals, which invert the paper's mixture over the location errors.

Given the displacements u, the error of a prediction with the weights γ is normal, with variance

    V(u) = k** − 2 Σᵢ γᵢ c(sᵢ + uᵢ, s*) + Σᵢⱼ γᵢγⱼ c(sᵢ + uᵢ, sⱼ + uⱼ) + noise.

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

# Up to this many values, all their pairs are few enough to follow, and in many draws.
_ALL_UP_TO = 64
_DRAWS_WITH_ALL = 1024
# Otherwise each target follows its most weighted values, in fewer draws. The work grows as the
# square of the first number times the second, and buys only a correction to the normal interval.
_HEAVIEST = 16
_DRAWS_WITH_HEAVIEST = 128
# Covariances are evaluated this many at a time, which stay in the processor's cache.
_VALUES_IN_CACHE = 2**17
# Single precision serves while variances and displacements are above this share of their scales.
_ROUNDING_SHOWS = 1e-3
# Rounding and cubature must not make any V(u) negative, so each is at least this share of the mean.
_LEAST_RATIO = 1e-3


def exact_half_width(patch: Patch, nugget: Array, level: float, seed: int) -> Array:
    """Return, for each target, the half width w at which E[2Φ(w / √V(u)) − 1] = `level`.

    `nugget` is what a new reading adds to each V(u), and `seed` is that of the draws of u.
    """
    weights = patch.weights().T
    if len(patch.rows) <= _ALL_UP_TO:
        draws = _DRAWS_WITH_ALL
        used = np.broadcast_to(np.arange(len(patch.rows)), weights.shape)
        mean_variance = patch.variance
    else:
        draws = _DRAWS_WITH_HEAVIEST
        used = np.sort(np.argpartition(-np.abs(weights), _HEAVIEST)[:, :_HEAVIEST])
        weights, mean_variance = _krige_from(patch, used)
    moved = patch.sites.draw(np.random.default_rng(seed), draws)
    unexplained_share = (mean_variance + nugget) / patch.prior
    change = _DrawnVariances(patch, used, weights, moved, unexplained_share).changes()
    ratio = np.maximum(1 + change / np.maximum(mean_variance, 1e-12 * patch.prior), _LEAST_RATIO)
    variances = ratio * (patch.variance / ratio.mean(0)) + nugget
    equal_weights = np.full(draws, 1 / draws)
    return mixture_quantile(0.0, np.sqrt(variances), equal_weights, share=(1 + level) / 2)


def _krige_from(patch: Patch, used: Index) -> tuple[Array, Array]:
    """Return each target's weights and variance, by simple kriging from its `used` rows alone."""
    cross = np.take_along_axis(patch.cross.T, used, axis=1)
    among = patch.local.matrix[used[:, :, None], used[:, None, :]]
    weights = np.linalg.solve(among, cross[..., None])[..., 0]
    return weights, patch.prior - (weights * cross).sum(1)


class _DrawnVariances:
    """The terms of V(u) that the displacements change, for a patch's targets and some draws.

    `used` has each target's rows of the patch, and `weights` their γ; both are (target, used).
    `moved` has the embedded true positions, as (row, draw, axis). `unexplained_share` is each
    target's error variance over its prior variance, which says how many digits are needed.
    """

    def __init__(
        self, patch: Patch, used: Index, weights: Array, moved: Array, unexplained_share: Array
    ) -> None:
        self.patch = patch
        self.used = used
        self.size, self.draws, _ = moved.shape
        # Positions about the targets' middle keep more digits of their differences.
        middle = patch.targets.embedded.mean(0)
        moved = moved - middle
        nodes = cubature.site_nodes(patch.targets).swapaxes(0, 1) - middle[:, None]
        reach = np.abs(moved[np.unique(used), 0]).max()
        displacement = np.ptp(moved[:, :2], axis=1).max()
        is_single_enough = min(unexplained_share.min(), displacement / reach) > _ROUNDING_SHOWS
        self.dtype = np.float32 if is_single_enough else float
        # These two are shaped (axis, row, draw) and (node, axis, target, 1, 1).
        self.moved = np.ascontiguousarray(moved.transpose(2, 0, 1), self.dtype)
        self.target_nodes = nodes.astype(self.dtype)[..., None, None]
        self.weights = weights.astype(self.dtype)
        self.pairs_at_once = max(_VALUES_IN_CACHE // self.draws, 1)

    def changes(self) -> Array:
        """Return V(u) less its mean over the draws, shaped (draw, target)."""
        half = self._between_values()
        self._subtract_to_targets(half)
        return 2 * (half - half.mean(axis=1, dtype=float, keepdims=True)).T

    def _between_values(self) -> Array:
        """Return the sum over i < j of γᵢγⱼ c(sᵢ + uᵢ, sⱼ + uⱼ), shaped (target, draw)."""
        targets, width = self.used.shape
        left, right = np.triu_indices(width, 1)
        # Targets share most pairs of values, so each distinct pair is numbered and evaluated once.
        keys = self.used[:, left] * self.size + self.used[:, right]
        is_wanted = np.zeros(self.size * self.size, bool)
        is_wanted[keys] = True
        distinct_keys = np.flatnonzero(is_wanted)
        number_of_key = np.empty(self.size * self.size, np.int32)
        number_of_key[distinct_keys] = np.arange(len(distinct_keys))

        covariances = np.empty((len(distinct_keys), self.draws), self.dtype)
        for start in range(0, len(distinct_keys), self.pairs_at_once):
            part = slice(start, start + self.pairs_at_once)
            i, j = np.divmod(distinct_keys[part], self.size)
            covariances[part] = self._covariance(i, self.patch.sites, j, self.moved.take(j, axis=1))

        products = self.weights[:, left] * self.weights[:, right]
        starts = np.arange(targets + 1) * len(left)
        by_pair_and_target = csc_array(
            (products.ravel(), number_of_key.take(keys).ravel(), starts),
            shape=(len(distinct_keys), targets),
        )
        return by_pair_and_target.T @ covariances

    def _subtract_to_targets(self, totals: Array) -> None:
        """Take Σᵢ γᵢ c(sᵢ + uᵢ, s*) from `totals`. For a cell it is a mean over a few nodes s*."""
        targets, width = self.used.shape
        length = max(self.pairs_at_once // width, 1)
        for start in range(0, targets, length):
            part = np.arange(start, min(start + length, targets))
            for node in self.target_nodes:
                to_target = self._covariance(
                    self.used[part], self.patch.targets, part[:, None], node[:, part]
                )
                weighted = (self.weights[part, None] @ to_target)[:, 0]
                totals[part] -= weighted / len(self.target_nodes)

    def _covariance(self, rows: Index, other: Sites, other_rows: Index, positions: Array) -> Array:
        """Return each draw's covariances of some values with `other` sites at `positions`."""
        kriging = self.patch.kriging
        sites = self.patch.sites
        ends = Ends(sites, rows[..., None], other, other_rows[..., None])
        gaps = Gaps(sites.geometry, self.moved.take(rows, axis=1), positions)
        return kriging.model.covariance.displaced(ends, gaps, kriging.parameters)
