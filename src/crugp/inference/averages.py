"""A weighted mean of a predicted field, whose errors are correlated from place to place."""

from typing import NamedTuple

from crugp.covariance.pairs import Mean
from crugp.inference.dense import DenseFactor
from crugp.inference.kriging import Kriging
from crugp.model.geometry import Array
from crugp.model.sites import Sites


class Average(NamedTuple):
    """A mean over `pieces` on a grid, with `weights` that sum to one."""

    pieces: Sites
    weights: Array

    def moments(self, kriging: Kriging) -> tuple[float, float]:
        """The estimate of the latent field's mean, and its mean squared error."""
        model, factor = kriging.model, kriging.factor
        if isinstance(factor, DenseFactor):
            mean = Mean(*self)
            cross = model.covariance.with_mean(kriging.data.sites, mean, kriging.parameters)
            simple = factor.solve(cross[:, None])[:, 0]
            prior = model.covariance.of_field(mean)(kriging.parameters).item()
            estimate = float(simple @ kriging.residual)
            variance = float(prior - simple @ factor.matrix @ simple)
        else:
            from crugp.inference.vecchia.integrals import krige_mean

            estimate, variance, simple = krige_mean(kriging, factor, *self)
        gap = self.weights @ model.trend(self.pieces) - simple @ kriging.design
        estimate += float(self.weights @ kriging.mean(self.pieces))
        # Where a smooth field is all but known, cubature's errors could pass for less than the
        # values' own noise leaves, which is then nearly all of the error.
        data = kriging.data
        noise = model.covariance.nugget(data.sites, kriging.parameters) + data.error_variance
        least = float(noise @ (simple + gap @ kriging.trend_weights) ** 2)
        return estimate, max(float(variance + gap @ kriging.trend.covariance @ gap), least)
