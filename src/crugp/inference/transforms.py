"""Fields that are Gaussian after a root or a logarithm, and the way back to the data's units."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import log_ndtr, ndtr

from crugp.inference.mixtures import Prediction
from crugp.inference.validation import Errors
from crugp.model.geometry import Array

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
_WEIGHTS /= _WEIGHTS.sum()
# Even in z, so that they reach the long tail.
_QUANTILES = np.linspace(-6, 7, 261)


class Transform(ABC):
    """A reading is g(x), with x Gaussian."""

    @abstractmethod
    def forward(self, values: Array) -> Array:
        """The inverse of g."""

    @abstractmethod
    def forward_error(self, values: Array, sd: Array) -> Array:
        """What a known error of the readings becomes."""

    @abstractmethod
    def back(self, x: Array, unresolved: Array | float = 0.0) -> Array:
        """E g(x + ε), where ε has the variance that x leaves `unresolved`.

        That is the nugget if x is the latent field, and also the variation within a cell if x is
        the cell's mean.
        """

    @abstractmethod
    def _log_score(self, x: Array, errors: Errors) -> Array: ...

    def prediction(self, gaussian: Prediction, unresolved: Array | float) -> Prediction:
        """The mean and sd of the readings, and the interval's ends, which keep their coverage."""
        mean, sd, lower, upper, constraint = gaussian
        estimate, variance = self.back(mean, unresolved + sd**2), np.zeros(len(mean))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            variance += weight * (self.back(mean + node * sd, unresolved) - estimate) ** 2
        ends = self.back(lower, unresolved), self.back(upper, unresolved)
        return Prediction(estimate, np.sqrt(variance), *ends, constraint)

    def scores(self, x: Array, errors: Errors) -> dict[str, Array]:
        """As `Errors.scores`, in the data's units, for the transformed values `x`."""
        mean, reading, crps = x - errors.error, self.back(x), np.zeros(len(x))
        step = (_QUANTILES[1] - _QUANTILES[0]) / np.sqrt(2 * np.pi)
        for z in _QUANTILES:
            over = self.back(mean + z * errors.sd) - reading
            crps += 2 * over * ((over > 0) - ndtr(z)) * step * np.exp(-z * z / 2)
        return {
            "squared_error": (reading - self.back(mean, errors.sd**2)) ** 2,
            "crps": crps,
            "log_score": self._log_score(x, errors),
        }


class Log(Transform):
    def forward(self, values: Array) -> Array:
        return np.log(values)

    def forward_error(self, values: Array, sd: Array) -> Array:
        return np.sqrt(np.log1p((sd / values) ** 2))

    def back(self, x: Array, unresolved: Array | float = 0.0) -> Array:
        return np.exp(x + unresolved / 2)

    def _log_score(self, x: Array, errors: Errors) -> Array:
        return errors.scores()["log_score"] + x


class Root(Transform):
    """g(x) = max(x, 0)², so that a reading of zero has a chance of its own."""

    def forward(self, values: Array) -> Array:
        return np.sqrt(values)

    def forward_error(self, values: Array, sd: Array) -> Array:
        return (np.sqrt(values + sd) - np.sqrt(np.maximum(values - sd, 0))) / 2

    def back(self, x: Array, unresolved: Array | float = 0.0) -> Array:
        if not np.any(unresolved):
            return np.maximum(x, 0) ** 2
        sd = np.sqrt(np.maximum(unresolved, 1e-200))
        z = np.clip(x / sd, -38, 38)
        density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        return np.maximum((x * x + unresolved) * ndtr(z) + x * sd * density, 0)

    def _log_score(self, x: Array, errors: Errors) -> Array:
        of_zero = -log_ndtr(errors.error / np.maximum(errors.sd, 1e-150))
        return np.where(x > 0, errors.scores()["log_score"] + np.log(2 * x + (x <= 0)), of_zero)


TRANSFORMS: dict[str, Transform | None] = {"none": None, "sqrt": Root(), "log": Log()}
