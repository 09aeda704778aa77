"""The exact factor of the values that predict some targets, which may be all the values."""

import numpy as np

from crugp.caching import cached_property
from crugp.inference import linalg
from crugp.model.geometry import Array


class LocalFactor:
    """A covariance `matrix` K of some values, which is factorised when that is first needed."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    @cached_property
    def whitener(self) -> Array:
        """L⁻¹, where K = LLᵀ. It turns the values into independent ones of unit variance."""
        return linalg.inverse_factor(self.matrix.copy())

    def solve(self, matrix: Array) -> Array:
        """Return K⁻¹ times a matrix that is shaped (value, column)."""
        white = linalg.whiten(self.whitener, matrix)
        return linalg.whiten(self.whitener, white, back=True)

    def solve_vector(self, vector: Array) -> Array:
        """Return K⁻¹ times one vector."""
        return self.solve(vector[:, None])[:, 0]

    def precision_diagonal(self) -> Array:
        """Return the diagonal of K⁻¹."""
        return self._precision_diagonal

    def local_alpha(self, residual: Array, alpha: Array) -> Array:
        """Return the vector whose product with k* is a target's estimate, less the trend.

        `residual` and `alpha` are these values' entries of y − Xb and of α. If these are all the
        values, the answer is α itself.
        """
        return alpha

    @cached_property
    def _precision_diagonal(self) -> Array:
        return np.vecdot(self.whitener.T, self.whitener.T)
