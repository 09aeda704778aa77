"""Weighted means of a predicted field, whose errors are correlated from place to place."""

import numpy as np

from crugp.covariance.pairs import Mean
from crugp.inference.dense import DenseFactor
from crugp.inference.ensembles import joint_prior
from crugp.inference.kriging import Kriging
from crugp.model.geometry import Array
from crugp.model.sites import Sites


class Averages:
    """Means over exact `places`, with `weights` shaped (place, mean) whose columns sum to one."""

    def __init__(self, places: Sites, weights: Array) -> None:
        self.places, self.weights = places, weights
        self.means = [Mean(places, column) for column in weights.T]

    def moments(self, kriging: Kriging) -> tuple[Array, Array]:
        """The estimates of the latent field's means, and their mean squared errors."""
        data, model = kriging.data, kriging.model
        places = data.sites.exact(self.places.points)
        # Each estimate is one combination of the observations.
        combination = np.zeros((len(data), self.weights.shape[1]))
        for patch in kriging.patches(places):
            combination[patch.rows] += patch.local.solve(patch.cross @ self.weights[patch.where])
        gap = self.weights.T @ model.trend(places) - combination.T @ kriging.design
        simple, combination = combination, combination + (gap @ kriging.trend_weights).T
        offset = model.offset(data)
        estimate = offset + (data.values - offset) @ combination
        if isinstance(kriging.factor, DenseFactor):
            explained = (simple * (kriging.factor.matrix @ simple)).sum(0)
            from_trend = ((gap @ kriging.trend.covariance) * gap).sum(1)
            return estimate, np.maximum(self._prior_variance(kriging) - explained + from_trend, 0)
        joint = type(kriging.factor)(model, joint_prior(kriging, places), kriging.parameters)
        return estimate, joint.variance_of(np.vstack([-combination, self.weights]))

    def _prior_variance(self, kriging: Kriging) -> Array:
        of_field = kriging.model.covariance.of_field
        return np.hstack([of_field(mean)(kriging.parameters) for mean in self.means])
