"""Fitting the variance that some errors have beyond what a covariance claims.

The excess has two parts: a multiple of the background, and a further nugget. An error whose claimed
variance is v then has the variance v (1 + a x + b y). Here a and b are the amounts of the two
parts, and x and y are the error's *gains*: the share of v that a unit of each part would add.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from crugp.model.geometry import Array, Index

# An error counts as at most so many sds, lest one bad value decide the fit.
_MOST_SDS = 10.0
# The most of either part, where one unit about doubles the variance of an error that it bears on.
# A record has only a few wide regions and short records, and one odd one must not decide the rest.
_MOST_EXCESS = 3.0


class Excess(NamedTuple):
    """The amounts a and b, as shares of κ s²."""

    variance: float
    nugget: float


class ClaimedErrors(NamedTuple):
    """Some errors of cross-validation."""

    z: Array  # Each error over its claimed sd.
    gains: Array  # x above y, shaped (2, error).
    steps: Index  # The step of the record that each belongs to.
    sites: Index  # And its site.

    @property
    def squares(self) -> Array:
        """z², cut off where an error is more likely a bad value."""
        return np.minimum(self.z**2, _MOST_SDS**2)

    def allowing_for(self, excess: Excess) -> "ClaimedErrors":
        """Return the same errors, each over the sd that it has with this `excess`."""
        factors = 1 + np.array(excess) @ self.gains
        return self._replace(z=self.z / np.sqrt(factors), gains=self.gains / factors)


def fit_excess(errors: ClaimedErrors, weights: Array, groups: Index | None = None) -> Excess:
    """Return the excess, with neither part negative, that best fits errors of these `weights`.

    It minimises Σ w (log m + z² / m), where m = ρ (1 + a x + b y). Without `groups` ρ is one. With
    them, each group of errors has its own best ρ, so that only differences within a group count.
    """
    nugget_gains = errors.gains[1]
    if not (nugget_gains.any() and weights.any() and errors.z.any()):
        return Excess(0.0, 0.0)
    weights = weights / weights.sum()
    squares = errors.squares + 1e-12
    # A unit of nugget is a typical error's variance, which makes the two amounts alike in size.
    units = np.array([1.0, 1 / np.quantile(nugget_gains[nugget_gains > 0], 0.9)])
    gains = units[:, None] * errors.gains
    if groups is not None:
        _, groups = np.unique(groups, return_inverse=True)

    def deviance(amounts: Array) -> tuple[float, Array]:
        factors = 1 + amounts @ gains
        variances = factors
        if groups is not None:
            scales = np.bincount(groups, weights * squares / factors) / np.bincount(groups, weights)
            variances = factors * scales[groups]
        slopes = weights * (1 - squares / variances) / factors
        return weights @ (np.log(variances) + squares / variances), gains @ slopes

    found = minimize(deviance, np.zeros(2), jac=True, bounds=[(0, _MOST_EXCESS)] * 2)
    return Excess(*(units * found.x).tolist())
