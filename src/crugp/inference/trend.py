"""The trend's coefficients by generalised least squares, and their part in the likelihood."""

from typing import NamedTuple, Self

import numpy as np

from crugp.model.geometry import Array


class Trend(NamedTuple):
    """The fit b = (XᵀK⁻¹X)⁻¹ XᵀK⁻¹y. A model with a known mean has no coefficients."""

    residual: Array  # (1, −b), which combines the columns [y X] into the residual y − Xb.
    covariance: Array  # Of the coefficients: (XᵀK⁻¹X)⁻¹.
    misfit: float  # (y − Xb)ᵀ K⁻¹ (y − Xb).

    @classmethod
    def from_gram(cls, gram: Array) -> Self:
        """Fit the trend, given the Gram matrix [y X]ᵀ K⁻¹ [y X] of `Model.columns`."""
        # One coefficient is usual, and HMC is here too often for LAPACK's overhead.
        has_one_coefficient = len(gram) == 2 and gram[1, 1] > 0
        covariance = 1 / gram[1:, 1:] if has_one_coefficient else np.linalg.inv(gram[1:, 1:])
        residual = np.concatenate([[1.0], -covariance @ gram[1:, 0]])
        return cls(residual, covariance, misfit=float(residual @ gram @ residual))

    def log_density(self, *, restricted: bool) -> tuple[float, Array]:
        """Return what the Gram matrix adds to the log likelihood, and a derivative of that.

        The first is −½ `misfit`, with the coefficients at their best. If `restricted` they are
        integrated out instead, which adds −½ log|XᵀK⁻¹X| (REML; Patterson and Thompson, 1971).
        The second, which callers name `mixing`, is −2 times its derivative in the Gram matrix.
        """
        value = -self.misfit / 2
        mixing = self.residual * self.residual[:, None]
        if restricted and self.covariance.size:
            value += _log_determinant(self.covariance) / 2
            mixing[1:, 1:] += self.covariance
        return value, mixing


def _log_determinant(matrix: Array) -> float:
    return np.log(matrix[0, 0]) if matrix.size == 1 else np.linalg.slogdet(matrix).logabsdet
