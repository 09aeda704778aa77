"""Kriging of some targets from the observations near them, or from all."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from crugp.caching import cached_property
from crugp.covariance.parameters import Named
from crugp.inference import linalg
from crugp.inference.dense import DenseFactor
from crugp.inference.problem import Model, Observations, Trend
from crugp.inference.solvers import factor_of
from crugp.inference.vecchia.neighbourhoods import Neighbourhood
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites

_MANY = 500  # values
_NOISIEST = 1e3  # times the signal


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
        gap = self.unexplained_trend
        from_trend = ((gap @ self.kriging.trend.covariance) * gap).sum(1)
        return np.maximum(self.prior - self._explained() + from_trend, 0)

    def _explained(self) -> Array:
        """k*ᵀK⁻¹k*. At a value's own place, k* is its column of K less its noise."""
        sites, at_sites = self._targets_at_sites()
        if not at_sites.size:
            return np.einsum("ij,ij->j", self.white_cross, self.white_cross)
        explained = np.empty(len(self.targets))
        others = np.delete(np.arange(len(explained)), at_sites)
        white = linalg.whiten(self.local.whitener, self.cross.take(others, axis=1))
        explained[others] = np.einsum("ij,ij->j", white, white)
        signal = self.cross[sites, at_sites]
        noise = self.local.matrix[sites, sites] - signal
        explained[at_sites] = signal - noise + noise**2 * self.local.precision_diagonal()[sites]
        return explained

    def _targets_at_sites(self) -> tuple[Index, Index]:
        """Sites and the targets at their very places, where it pays to look and that form holds."""
        sites, terms = self.sites, self.kriging.model.covariance.own_noise
        is_plain = sites.is_exact and self.targets.is_exact and not (sites.parts or sites.placed)
        is_independent = "error_covariance" not in sites.layers and all(
            t.is_diagonal for t in terms
        )
        if len(sites) < _MANY or not (is_plain and is_independent):
            return np.empty(0, int), np.empty(0, int)
        distances, nearest = KDTree(sites.points).query(self.targets.points)
        at_sites = np.flatnonzero(distances == 0)
        rows = nearest[at_sites]
        # The form is a difference of terms as large as the noise, so vast noise would swamp it.
        keeps_digits = self.local.matrix[rows, rows] < _NOISIEST * self.cross[rows, at_sites]
        return rows[keeps_digits], at_sites[keeps_digits]

    def weights(self) -> Array:
        """The paper's γ, shaped (observation, target)."""
        simple = linalg.whiten(self.local.whitener, self.white_cross, back=True)
        return simple + (self.unexplained_trend @ self.kriging.trend_weights[:, self.rows]).T
