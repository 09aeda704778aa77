"""What both samplers give, and whether it can be trusted."""

from typing import NamedTuple, Self

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import softmax

from crugp.inference.hmc.diagnostics import ESS_AT_LEAST, RHAT_BELOW
from crugp.inference.mixtures import Prediction, summarise_mixture
from crugp.model.geometry import Array
from crugp.study.design import TAU2


class Checks(NamedTuple):
    """The worst over the targets."""

    rhat_max: float
    ess_min: float  # Of the weighted mean, so it counts both the weights and autocorrelation.
    weights_ess: float  # Kish's, which counts only the weights.

    @property
    def passed(self) -> bool:
        enough = self.ess_min >= ESS_AT_LEAST and self.weights_ess >= ESS_AT_LEAST
        return self.rhat_max < RHAT_BELOW and enough


class TargetDraws(NamedTuple):
    """By chain and draw: the normal law of the field at each target, without the nugget."""

    means: Array
    variances: Array
    values: Array  # One draw from that law.
    log_weights: Array

    @classmethod
    def from_normals(cls, means: Array, variances: Array, rng: np.random.Generator) -> Self:
        values = rng.normal(means, np.sqrt(variances))
        return cls(means, variances, values, np.zeros(means.shape[:2]))

    def followed_by(self, later: Self) -> Self:
        return type(self)(*(np.hstack(pair) for pair in zip(self, later, strict=True)))

    @property
    def length(self) -> int:
        return self.log_weights.shape[1]

    @property
    def mean_errors(self) -> Array:
        """The Monte Carlo standard error of each target's estimate."""
        return np.sqrt(self._variances(self.means)[1])

    def predict(self, nugget: float, level: float) -> Prediction:
        weights = softmax(self.log_weights).ravel()
        means, variances = (part.reshape(len(weights), -1) for part in self[:2])
        mean, sd, lower, upper = summarise_mixture(means, variances + nugget, weights, level)
        return Prediction(mean, sd, lower, upper, np.maximum(1 - sd**2 / (TAU2 + nugget), 0))

    def check(self) -> Checks:
        rhat = array_stats.rhat(self.values, chain_axis=0, draw_axis=1)
        of_a_draw, of_the_mean = self._variances(self.values)
        weights_ess = 1 / (softmax(self.log_weights) ** 2).sum()
        return Checks(rhat.max(), (of_a_draw / of_the_mean).min(), weights_ess)

    def _variances(self, series: Array) -> tuple[Array, Array]:
        """Of one draw, and of the weighted mean of all."""
        weights = softmax(self.log_weights)[..., None]
        errors = series - (weights * series).sum((0, 1))
        # To first order, the weighted mean's error is the plain mean of these.
        terms = weights.size * weights * errors
        ess = array_stats.ess(terms, chain_axis=0, draw_axis=1, method="mean")
        return (weights * errors**2).sum((0, 1)), terms.var((0, 1)) / ess
