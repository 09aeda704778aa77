"""The exact solver: one Cholesky factor of the whole covariance matrix."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from crugp.inference import linalg
from crugp.inference.problem import JITTER, Model, Observations, Parameters, Score, Trend
from crugp.model.correlation import CorrelationMatrix
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites

_ENTRIES_AT_ONCE = 2**21


class DenseLikelihood:
    """The (pseudo-)likelihood, with the trend's coefficients at their best values."""

    def __init__(self, model: Model, data: Observations) -> None:
        self.data, self.columns = data, model.columns(data)
        self.correlation = CorrelationMatrix(model.kernel, data.sites)

    def score(self, parameters: Parameters) -> Score:
        """The information here is the average of observed and expected, which costs only O(n²)."""
        whitener, slope = self._factorise(parameters)
        white = linalg.whiten(whitener, self.columns)
        trend = Trend.from_gram(white.T @ white)
        alpha = linalg.whiten(whitener, white @ trend.residual[:, None], back=True)[:, 0]
        noise, share = self._diagonals(parameters)
        # ∂K α for each parameter. That of log τ² is K less its noise.
        pushed = np.column_stack(
            [self.columns @ trend.residual - noise * alpha, slope @ alpha, share * alpha]
        )
        white_pushed = linalg.whiten(whitener, pushed)
        value = np.log(whitener.diagonal()).sum() - trend.misfit / 2
        precision = linalg.lower_precision(whitener)
        own = precision.diagonal()
        along_slope = 2 * np.vdot(precision.T, slope) - own @ slope.diagonal()
        traces = np.array([len(own) - own @ noise, along_slope, own @ share])
        return Score(value, (alpha @ pushed - traces) / 2, white_pushed.T @ white_pushed / 2)

    def fisher(self, parameters: Parameters) -> Array:
        """The paper's H: ½ tr(K⁻¹ ∂K K⁻¹ ∂K)."""
        whitener, slope = self._factorise(parameters)
        precision = linalg.mirrored(linalg.lower_precision(whitener))
        noise, share = self._diagonals(parameters)
        terms = np.eye(len(noise)) - precision * noise, precision @ slope, precision * share
        flipped = [term.T.copy() for term in terms]
        return np.array([[np.vdot(left, right) / 2 for right in flipped] for left in terms])

    def _factorise(self, parameters: Parameters) -> tuple[Array, Array]:
        correlation, slope = self.correlation.with_slope(parameters.beta)
        slope *= parameters.tau2
        return linalg.inverse_factor(covariance(correlation, self.data, parameters)), slope

    def _diagonals(self, parameters: Parameters) -> tuple[Array, Array]:
        """The part of K that does not grow with τ², and K's derivative in the nugget."""
        return self.data.noise(parameters) - JITTER * parameters.tau2, 1 / self.data.sites.counts


class DenseFactor:
    """K at given parameters, ready to solve with."""

    def __init__(self, model: Model, data: Observations, parameters: Parameters) -> None:
        correlation = CorrelationMatrix(model.kernel, data.sites)(parameters.beta)
        self.matrix = covariance(correlation, data, parameters)
        self.whitener = linalg.inverse_factor(self.matrix.copy())

    def solve(self, matrix: Array) -> Array:
        return linalg.whiten(self.whitener, linalg.whiten(self.whitener, matrix), back=True)

    def precision_diagonal(self) -> Array:
        return np.einsum("ij,ij->j", self.whitener, self.whitener)

    def precision_block(self, rows: Index) -> Array:
        return self._precision[np.ix_(rows, rows)]

    def neighbourhoods(self, targets: Sites) -> Iterator[tuple[Index, Index, "DenseFactor"]]:
        """Groups of targets, the observations that predict them, and the factor of those."""
        size = len(self.matrix)
        step = max(_ENTRIES_AT_ONCE // size, 256)
        for start in range(0, len(targets), step):
            yield np.arange(start, min(start + step, len(targets))), np.arange(size), self

    @cached_property
    def _precision(self) -> Array:
        return linalg.mirrored(linalg.lower_precision(self.whitener.copy(order="F")))


def covariance(correlation: Array, data: Observations, parameters: Parameters) -> Array:
    """Turn the observations' correlation matrix into K, in place."""
    correlation *= parameters.tau2
    correlation.flat[:: len(data) + 1] += data.noise(parameters)
    return correlation
