"""Weighted means of a predicted field, whose errors are correlated from place to place."""

from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from crugp.inference.dense import DenseFactor
from crugp.inference.ensembles import joint_prior
from crugp.inference.kriging import Kriging
from crugp.model.geometry import Array, norm
from crugp.model.sites import Sites

_BINS = 2**13


class Averages:
    """Means over exact `places`, with `weights` shaped (place, mean) whose columns sum to one."""

    def __init__(self, places: Sites, weights: Array) -> None:
        self.places, self.weights = places, weights

    def moments(self, kriging: Kriging) -> tuple[Array, Array]:
        """The estimates of the latent field's means, and their mean squared errors."""
        data, model = kriging.data, kriging.model
        places = data.sites.exact(self.places.points)
        # Each estimate is one combination of the observations.
        combination = np.zeros((len(data), self.weights.shape[1]))
        for patch in kriging.patches(places):
            combination[patch.rows] += patch.local.solve(patch.cross @ self.weights[patch.where])
        gap = self.weights.T @ model.trend(places.points) - combination.T @ kriging.design
        simple, combination = combination, combination + (gap @ kriging.trend_weights).T
        offset = model.offset(data)
        estimate = offset + (data.values - offset) @ combination
        if isinstance(kriging.factor, DenseFactor):
            explained = (simple * (kriging.factor.matrix @ simple)).sum(0)
            from_trend = ((gap @ kriging.trend.covariance) * gap).sum(1)
            return estimate, np.maximum(self._prior_variance(kriging) - explained + from_trend, 0)
        smooth = kriging.parameters._replace(nugget=0.0)
        joint = type(kriging.factor)(model, joint_prior(kriging, places), smooth)
        return estimate, joint.variance_of(np.vstack([-combination, self.weights]))

    def _prior_variance(self, kriging: Kriging) -> Array:
        (chords, mass), kernel = self.chord_law, kriging.model.kernel
        distances = kernel.from_chord(chords, self.places.geometry)
        return kriging.parameters.tau2 * mass @ kernel(distances, kriging.parameters.beta)

    @cached_property
    def chord_law(self) -> tuple[Array, Array]:
        """The weight of pairs of places by their separation, which serves for any parameters."""
        points = self.places.embedded
        step = (2 * norm(points - points.mean(0)).max() + 1e-9) / _BINS
        mass = np.zeros((self.weights.shape[1], _BINS + 2))
        for total, weights in zip(mass, self.weights.T, strict=True):
            inside, weights = points[weights > 0], weights[weights > 0]
            for start in range(0, len(inside), 64):
                part = slice(start, start + 64)
                share, bins = np.modf(cdist(inside[part], inside).ravel() / step)
                bins, pairs = bins.astype(np.intp), np.outer(weights[part], weights).ravel()
                upper = np.bincount(bins, pairs * share, _BINS + 1)
                total[:-1] += np.bincount(bins, pairs, _BINS + 1) - upper
                total[1:] += upper
        return step * np.arange(_BINS + 2), mass
