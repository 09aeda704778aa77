"""A weighted mean of a predicted field, whose errors are correlated from place to place."""

from typing import NamedTuple

import numpy as np

from crugp.covariance.pairs import Mean
from crugp.inference.dense import DenseFactor
from crugp.inference.ensembles import with_joint_prior
from crugp.inference.kriging import Kriging
from crugp.model.geometry import Array
from crugp.model.sites import Sites


class Average(NamedTuple):
    """A mean over `pieces` on a grid, with `weights` that sum to one."""

    pieces: Sites
    weights: Array

    def moments(self, kriging: Kriging) -> tuple[float, float]:
        """The estimate of the latent field's mean, and its mean squared error."""
        data, model, parameters = kriging.data, kriging.model, kriging.parameters
        simple = np.zeros((len(data), 1))
        for patch in kriging.patches(self.pieces):
            simple[patch.rows] += patch.local.solve(patch.cross @ self.weights[patch.where, None])
        gap = self.weights @ model.trend(self.pieces) - simple[:, 0] @ kriging.design
        # The estimate is this one combination of the observations.
        combination, offset = simple[:, 0] + gap @ kriging.trend_weights, model.offset(data)
        estimate = offset + float((data.values - offset) @ combination)
        if isinstance(factor := kriging.factor, DenseFactor):
            prior = model.covariance.of_field(Mean(*self))(parameters).item()
            explained = np.vdot(simple, factor.matrix @ simple)
            return estimate, max(prior - explained + gap @ kriging.trend.covariance @ gap, 0.0)
        error = np.append(-combination, self.weights)[:, None]
        variance = with_joint_prior(
            kriging,
            self.pieces,
            lambda joint: type(factor)(model, joint, parameters).variance_of(error),
        )
        return estimate, variance.item()
