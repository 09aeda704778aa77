"""A weighted mean of a predicted field, whose errors are correlated from place to place."""

from typing import NamedTuple

from crugp.inference.kriging import Kriging
from crugp.model.geometry import Array
from crugp.model.sites import Sites


class KrigedArea(NamedTuple):
    """The `estimate` of an area's mean, its mean squared error, and each value's weight in it."""

    estimate: float
    variance: float
    value_weights: Array


class Average(NamedTuple):
    """A mean over `pieces` on a grid, with `weights` that sum to one."""

    pieces: Sites
    weights: Array

    def moments(self, kriging: Kriging) -> tuple[float, float]:
        """Return the estimate of the latent field's mean, and its mean squared error."""
        estimate, variance, _ = self.kriged(kriging)
        return estimate, variance

    def kriged(self, kriging: Kriging) -> KrigedArea:
        """Krige the latent field's mean.

        This is block kriging: the equations of `patch`, with k*, k** and x* averaged over the
        pieces. The solver does the simple kriging, and the trend's part is added here.
        """
        model = kriging.model
        data = kriging.data
        simple = kriging.factor.krige_mean(kriging, self.pieces, self.weights)
        gap = self.weights @ model.trend(self.pieces) - simple.weights @ kriging.design
        estimate = simple.estimate + float(self.weights @ kriging.mean(self.pieces))
        variance = float(simple.variance + gap @ kriging.trend.covariance @ gap)
        # Where a smooth field is all but known, cubature's errors could pass for less than the
        # values' own noise leaves, which is then nearly all of the error.
        noise = model.covariance.nugget(data.sites, kriging.parameters) + data.error_variance
        gamma = simple.weights + gap @ kriging.trend_weights
        return KrigedArea(estimate, max(variance, float(noise @ gamma**2)), gamma)
