"""Observations that are ready to predict from: all of kriging that no target enters."""

from crugp.covariance.parameters import Named
from crugp.inference.problem import Model, Observations
from crugp.inference.solvers import factor_of
from crugp.inference.trend import Trend
from crugp.model.geometry import Array
from crugp.model.sites import Sites


class Solved:
    """Observations with their covariance factorised and their trend estimated.

    Attributes
    ----------
    factor
        K, factorised by the model's solver.
    design, solved_design
        X and K⁻¹X, shaped (value, coefficient).
    trend_weights
        (XᵀK⁻¹X)⁻¹XᵀK⁻¹, which turns any values at the sites into the trend's coefficients.
    residual, alpha
        y − Xb, and K⁻¹ times that.
    """

    def __init__(self, model: Model, data: Observations, parameters: Named) -> None:
        self.model = model
        self.data = data
        self.parameters = model.covariance.named(parameters)
        self.factor = factor_of(model, data, self.parameters)
        columns = model.columns(data)
        solved = self.factor.solve(columns)
        self.offset = model.offset(data)
        self.design = columns[:, 1:]
        self.solved_design = solved[:, 1:]
        self.trend = Trend.from_gram(columns.T @ solved)
        self.trend_weights = self.trend.covariance @ self.solved_design.T
        self.residual = columns @ self.trend.residual
        self.alpha = solved @ self.trend.residual

    def mean(self, targets: Sites) -> Array:
        """Return the fitted trend x*ᵀb at each target, plus the offset and any known mean."""
        known = self.offset + self.model.covariance.expectation(targets)
        return known - self.model.trend(targets) @ self.trend.residual[1:]

    def cross(self, sites: Sites, targets: Sites) -> Array:
        """Return the field's covariances k* at these parameters, shaped (site, target)."""
        return self.model.covariance.cross(sites, targets, self.parameters)
