"""Predictions, and the mixtures of normals that KALE's and HMC's are."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from crugp.model.geometry import Array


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


def normal_half_width(sd: Array, level: float) -> Array:
    return ndtri((1 + level) / 2) * sd


def mixture_quantile(means: Array | float, sds: Array, weights: Array, share: float) -> Array:
    """The `share` quantile of each column's mixture, by Newton's method inside a bracket."""
    sds = np.maximum(sds, 1e-150)
    means = np.broadcast_to(means, sds.shape)
    each = means + ndtri(share) * sds
    if len(each) == 1:
        return each[0]
    low, high, guess = each.min(0), each.max(0), weights @ each
    tolerance = 1e-4 * (weights @ sds)
    active: slice | np.ndarray = slice(None)
    for _ in range(100):
        at, sd = guess[active].copy(), sds[:, active]
        z = np.clip((at - means[:, active]) / sd, -38, 38)
        miss = weights @ ndtr(z) - share
        density = weights @ (np.exp(-z * z / 2) / sd) / np.sqrt(2 * np.pi)
        low[active] = np.where(miss < 0, at, low[active])
        high[active] = np.where(miss > 0, at, high[active])
        newton = at - miss / np.maximum(density, 1e-300)
        inside = (low[active] <= newton) & (newton <= high[active])
        guess[active] = np.where(inside, newton, (low[active] + high[active]) / 2)
        # Newton's error is the square of its last step.
        active = np.arange(len(guess))[active][np.abs(guess[active] - at) > tolerance[active]]
        if not active.size:
            break
    return guess


def summarise_mixture(
    means: Array, variances: Array, weights: Array, level: float
) -> tuple[Array, Array, Array, Array]:
    """The mean, sd and central interval of each column's mixture."""
    mean, sds = weights @ means, np.sqrt(variances)
    sd = np.sqrt(weights @ (variances + (means - mean) ** 2))
    lower, upper = (mixture_quantile(means, sds, weights, (1 + s * level) / 2) for s in (-1, 1))
    return mean, sd, lower, upper
