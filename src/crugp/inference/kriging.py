"""KALE: the best linear prediction under location error. With exact sites it is KILE."""

from collections.abc import Iterator
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from crugp.inference import linalg
from crugp.inference.dense import DenseFactor
from crugp.inference.intervals import exact_half_width
from crugp.inference.mixtures import Prediction, normal_half_width
from crugp.inference.problem import Model, Observations, Parameters, Trend
from crugp.inference.solvers import factor_of
from crugp.model.correlation import CorrelationMatrix
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites
from crugp.progress import progress


class Kriging:
    """A predictor at given parameters.

    >>> data = Observations(Sites.in_plane([0.0, 1.0], variance=0.01), [1.0, 3.0])
    >>> Kriging(Model(), data, Parameters(1.0, 0.5, 0.1)).predict([0.5]).estimate.round(6)
    array([2.])
    """

    def __init__(self, model: Model, data: Observations, parameters: Parameters) -> None:
        self.model, self.data, self.parameters = model, data, parameters
        self.factor = factor_of(model, data, parameters)
        columns = model.columns(data)
        self.solved = self.factor.solve(columns)
        self.design, self.trend = columns[:, 1:], Trend.from_gram(columns.T @ self.solved)
        # Turns any values at the sites into the trend's coefficients.
        self.trend_weights = self.trend.covariance @ self.solved[:, 1:].T

    def predict(
        self,
        targets: ArrayLike,
        level: float = 0.95,
        *,
        latent: bool = False,
        intervals: Literal["exact", "normal"] = "exact",
        seed: int = 0,
    ) -> Prediction:
        """Predict at exact points: a new reading with its nugget, or the `latent` field."""
        places = self.data.sites.exact(targets)
        estimate, sd, half = np.empty((3, len(places)))
        nugget = 0.0 if latent else self.parameters.nugget
        with progress(None, "predict", len(places)) as bar:
            for patch in self.patches(places):
                where = patch.where
                estimate[where], sd[where] = patch.estimate, np.sqrt(patch.variance + nugget)
                if intervals == "exact" and not patch.sites.is_exact:
                    half[where] = exact_half_width(patch, nugget, level, seed)
                else:
                    half[where] = normal_half_width(sd[where], level)
                bar.update(len(where))
        constraint = np.maximum(1 - sd**2 / (self.parameters.tau2 + nugget), 0)
        return Prediction(estimate, sd, estimate - half, estimate + half, constraint)

    def moments(self, targets: Sites) -> tuple[Array, Array]:
        """The estimate of the latent field, and its mean squared error."""
        estimate, variance = np.empty((2, len(targets)))
        for patch in self.patches(targets):
            estimate[patch.where], variance[patch.where] = patch.estimate, patch.variance
        return estimate, variance

    def patches(self, targets: Sites) -> Iterator["Patch"]:
        for where, rows, local in self.factor.neighbourhoods(targets):
            yield Patch(self, targets[where], where, rows, local)


class Patch:
    """Kriging of some targets from the observations near them, or from all."""

    def __init__(
        self, kriging: Kriging, targets: Sites, where: Index, rows: Index, local: DenseFactor
    ) -> None:
        self.kriging, self.targets, self.where, self.rows = kriging, targets, where, rows
        self.local, self.sites = local, kriging.data.sites[rows]
        tau2, beta, _ = kriging.parameters
        self.cross = CorrelationMatrix(kriging.model.kernel, self.sites, targets)(beta)
        self.cross *= tau2

    @cached_property
    def unexplained_trend(self) -> Array:
        """The part of each target's trend that simple kriging does not reproduce."""
        reproduced = self.cross.T @ self.local.solve(self.kriging.design[self.rows])
        return self.kriging.model.trend(self.targets.points) - reproduced

    def interpolate(self, columns: Array, coefficients: Array) -> Array:
        """Krige columns of values at every site, given their trends' coefficients."""
        simple = self.cross.T @ self.local.solve(columns[self.rows])
        return simple + self.unexplained_trend @ coefficients

    @property
    def estimate(self) -> Array:
        offset = self.kriging.model.offset(self.kriging.data)
        values = self.kriging.data.values[:, None] - offset
        return offset + self.interpolate(values, -self.kriging.trend.residual[1:, None])[:, 0]

    @cached_property
    def white_cross(self) -> Array:
        return linalg.whiten(self.local.whitener, self.cross)

    @cached_property
    def variance(self) -> Array:
        gap, white = self.unexplained_trend, self.white_cross
        from_trend = ((gap @ self.kriging.trend.covariance) * gap).sum(1)
        explained = np.einsum("ij,ij->j", white, white)
        return np.maximum(self.kriging.parameters.tau2 - explained + from_trend, 0)

    def weights(self) -> Array:
        """The paper's γ, shaped (observation, target)."""
        simple = linalg.whiten(self.local.whitener, self.white_cross, back=True)
        return simple + (self.unexplained_trend @ self.kriging.trend_weights[:, self.rows]).T
