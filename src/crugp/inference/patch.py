"""Kriging of some targets from the observations near them, or from all."""

from dataclasses import dataclass

import numpy as np

from crugp.caching import cached_property
from crugp.covariance.parameters import Named
from crugp.inference import linalg
from crugp.inference.dense import DenseFactor
from crugp.inference.problem import Model, Observations, Trend
from crugp.inference.solvers import factor_of
from crugp.inference.vecchia.neighbourhoods import Neighbourhood
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites


class Solved:
    """Observations with their covariance factorised and their trend estimated."""

    def __init__(self, model: Model, data: Observations, parameters: Named) -> None:
        self.model, self.data, self.parameters = model, data, model.covariance.named(parameters)
        self.factor = factor_of(model, data, self.parameters)
        columns = model.columns(data)
        self.solved = self.factor.solve(columns)
        self.design, self.trend = columns[:, 1:], Trend.from_gram(columns.T @ self.solved)
        # Turns any values at the sites into the trend's coefficients.
        self.trend_weights = self.trend.covariance @ self.solved[:, 1:].T
        self.offset, self.residual = model.offset(data), columns @ self.trend.residual
        self.alpha = self.solved @ self.trend.residual

    def mean(self, targets: Sites) -> Array:
        """The fitted trend."""
        return self.offset - self.model.trend(targets) @ self.trend.residual[1:]


@dataclass
class Patch:
    """The `targets`, which are at `where` among all, and the `rows` of the data that they use."""

    kriging: Solved
    targets: Sites
    where: Index
    rows: Index
    local: DenseFactor

    def __post_init__(self) -> None:
        kriging, sites = self.kriging, self.kriging.data.sites
        self.sites = sites if self.local is kriging.factor else sites[self.rows]
        self.cross = kriging.model.covariance.cross(self.sites, self.targets, kriging.parameters)

    @cached_property
    def prior(self) -> Array:
        """The field's variance at the targets."""
        return self.kriging.model.covariance.variance(self.targets, self.kriging.parameters)

    @cached_property
    def nugget(self) -> Array:
        return self.kriging.model.covariance.nugget(self.targets, self.kriging.parameters)

    @cached_property
    def unexplained_trend(self) -> Array:
        """The part of each target's trend that simple kriging does not reproduce."""
        reproduced = self.local.solve(self.kriging.design[self.rows]).T @ self.cross
        return self.kriging.model.trend(self.targets) - reproduced.T

    def interpolate(self, columns: Array, coefficients: Array) -> Array:
        """Krige columns of values at every site, given their trends' coefficients."""
        simple = self.cross.T @ self.local.solve(columns[self.rows])
        return simple + self.unexplained_trend @ coefficients

    @property
    def estimate(self) -> Array:
        kriging = self.kriging
        alpha: Array = kriging.alpha[self.rows]
        if isinstance(self.local, Neighbourhood):
            alpha = self.local.gather(kriging.residual[self.rows], alpha)
        return kriging.mean(self.targets) + alpha @ self.cross

    @cached_property
    def white_cross(self) -> Array:
        return linalg.whiten(self.local.whitener, self.cross)

    @cached_property
    def variance(self) -> Array:
        gap, white = self.unexplained_trend, self.white_cross
        from_trend = ((gap @ self.kriging.trend.covariance) * gap).sum(1)
        explained = np.einsum("ij,ij->j", white, white)
        return np.maximum(self.prior - explained + from_trend, 0)

    def weights(self) -> Array:
        """The paper's γ, shaped (observation, target)."""
        simple = linalg.whiten(self.local.whitener, self.white_cross, back=True)
        return simple + (self.unexplained_trend @ self.kriging.trend_weights[:, self.rows]).T
