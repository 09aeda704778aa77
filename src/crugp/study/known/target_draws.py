"""The draws that both samplers give, the prediction made from them, and checks of convergence."""

from typing import NamedTuple, Self

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import softmax

from crugp.inference.hmc.diagnostics import ESS_AT_LEAST, RHAT_BELOW
from crugp.inference.mixtures import Prediction, summarise_mixture
from crugp.model.geometry import Array
from crugp.study.design import TAU2


class Checks(NamedTuple):
    """Measures of a run's convergence, each at the target where it is worst."""

    rhat_max: float
    # The effective sample size of the weighted mean, which allows for weights and autocorrelation.
    ess_min: float
    # Kish's effective sample size, (Σw)² / Σw², which allows only for the weights.
    weights_ess: float

    @property
    def passed(self) -> bool:
        """Whether the run meets the limits that the library sets for its own chains."""
        has_enough_draws = self.ess_min >= ESS_AT_LEAST and self.weights_ess >= ESS_AT_LEAST
        return self.rhat_max < RHAT_BELOW and has_enough_draws


class _SamplingVariances(NamedTuple):
    """Two variances of a sampled quantity, for each target."""

    of_a_draw: Array
    of_the_mean: Array  # The squared Monte Carlo error of the weighted mean of all the draws.


class TargetDraws(NamedTuple):
    """The normal distribution of the field at each target, given each draw of each chain.

    `log_weights` has the shape (chain, draw), and the other arrays (chain, draw, target).
    """

    means: Array
    variances: Array  # They do not include the nugget.
    values: Array  # One draw from each of those distributions, for the checks of convergence.
    log_weights: Array  # The logs of the importance weights, up to a constant.

    @classmethod
    def from_normals(cls, means: Array, variances: Array, rng: np.random.Generator) -> Self:
        """Return equally weighted draws with these moments, drawing their `values` with `rng`."""
        values = rng.normal(means, np.sqrt(variances))
        return cls(means, variances, values, log_weights=np.zeros(means.shape[:2]))

    def followed_by(self, later: Self) -> Self:
        """Return these chains, each continued by its `later` draws."""
        joined = [np.hstack(pair) for pair in zip(self, later, strict=True)]
        return type(self)(*joined)

    @property
    def length(self) -> int:
        """The number of draws in each chain."""
        return self.log_weights.shape[1]

    @property
    def mean_errors(self) -> Array:
        """The Monte Carlo standard error of each target's estimate."""
        return np.sqrt(self._sampling_variances(self.means).of_the_mean)

    def predict(self, nugget: float, level: float) -> Prediction:
        """Predict a new reading at each target, from the weighted mixture of the draws' normals."""
        weights = softmax(self.log_weights).ravel()
        means = self.means.reshape(len(weights), -1)
        variances = self.variances.reshape(len(weights), -1)
        mean, sd, lower, upper = summarise_mixture(means, variances + nugget, weights, level)
        constraint = np.maximum(1 - sd**2 / (TAU2 + nugget), 0)
        return Prediction(mean, sd, lower, upper, constraint)

    def check(self) -> Checks:
        """Measure how well the chains agree, and how many independent draws they are worth."""
        rhat = array_stats.rhat(self.values, chain_axis=0, draw_axis=1)
        variances = self._sampling_variances(self.values)
        ess = variances.of_a_draw / variances.of_the_mean
        weights_ess = 1 / (softmax(self.log_weights) ** 2).sum()
        return Checks(rhat_max=rhat.max(), ess_min=ess.min(), weights_ess=weights_ess)

    def _sampling_variances(self, series: Array) -> _SamplingVariances:
        """Return the weighted variance of `series`, and the variance of its weighted mean."""
        weights = softmax(self.log_weights)[..., None]
        errors = series - (weights * series).sum((0, 1))
        # To first order, the weighted mean's error is the plain mean of these.
        terms = weights.size * weights * errors
        ess = array_stats.ess(terms, chain_axis=0, draw_axis=1, method="mean")
        return _SamplingVariances(
            of_a_draw=(weights * errors**2).sum((0, 1)),
            of_the_mean=terms.var((0, 1)) / ess,
        )
