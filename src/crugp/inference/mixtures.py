"""Predictions, and the mixtures of normals that KALE's and HMC's are."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from crugp.model.geometry import Array

# A normal density is all but the smallest double this many sds out, so z is cut there.
FARTHEST_Z = 38
# Newton's method stops at a step of this share of the sd. Its error is that step's square.
_LAST_STEP = 1e-4
# Even bisection alone would have reached the last digit before this many steps.
_MOST_STEPS = 100


class Prediction(NamedTuple):
    """Arrays of one value a target.

    Attributes
    ----------
    estimate
        The prediction.
    sd
        The standard deviation of its error.
    lower
        The interval's lower end.
    upper
        Its upper end.
    constraint
        1 − posterior / prior variance, and at least zero.
    """

    estimate: Array
    sd: Array
    lower: Array
    upper: Array
    constraint: Array


class MixtureSummary(NamedTuple):
    """The mean, sd and central interval of some mixtures of normals."""

    mean: Array
    sd: Array
    lower: Array
    upper: Array


def normal_half_width(sd: Array, level: float) -> Array:
    """Return half the width of the central interval that holds `level` of a normal law."""
    return ndtri((1 + level) / 2) * sd


def mixture_quantile(means: Array | float, sds: Array, weights: Array, share: float) -> Array:
    """Return the `share` quantile of each column's mixture of normals.

    `means` and `sds` are shaped (component, mixture), and the components' `weights` sum to one.
    Σ wₖ Φ((q − mₖ) / sₖ) = share is solved for q by Newton's method. The components' own quantiles
    bracket q, and a step that would leave the bracket halves it instead.
    """
    sds = np.maximum(sds, 1e-150)
    means = np.broadcast_to(means, sds.shape)
    own_quantiles = means + ndtri(share) * sds
    if len(own_quantiles) == 1:
        return own_quantiles[0]
    low = own_quantiles.min(0)
    high = own_quantiles.max(0)
    quantile = weights @ own_quantiles
    tolerance = _LAST_STEP * (weights @ sds)
    # These mixtures have yet to converge. At first all have, and a slice copies nothing.
    active: slice | np.ndarray = slice(None)
    for _ in range(_MOST_STEPS):
        before = quantile[active].copy()
        sd = sds[:, active]
        z = np.clip((before - means[:, active]) / sd, -FARTHEST_Z, FARTHEST_Z)
        miss = weights @ ndtr(z) - share
        density = weights @ (np.exp(-z * z / 2) / sd) / np.sqrt(2 * np.pi)
        low[active] = np.where(miss < 0, before, low[active])
        high[active] = np.where(miss > 0, before, high[active])
        newton = before - miss / np.maximum(density, 1e-300)
        is_inside = (low[active] <= newton) & (newton <= high[active])
        quantile[active] = np.where(is_inside, newton, (low[active] + high[active]) / 2)
        has_moved = np.abs(quantile[active] - before) > tolerance[active]
        active = np.arange(len(quantile))[active][has_moved]
        if not active.size:
            break
    return quantile


def summarise_mixture(
    means: Array, variances: Array, weights: Array, level: float
) -> MixtureSummary:
    """Summarise each column's mixture of normals, given as (component, mixture)."""
    mean = weights @ means
    sds = np.sqrt(variances)
    return MixtureSummary(
        mean=mean,
        sd=np.sqrt(weights @ (variances + (means - mean) ** 2)),
        lower=mixture_quantile(means, sds, weights, (1 - level) / 2),
        upper=mixture_quantile(means, sds, weights, (1 + level) / 2),
    )
