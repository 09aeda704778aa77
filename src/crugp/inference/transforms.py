"""Fields that are Gaussian after a root or a logarithm, and the way back to the data's units."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import log_ndtr, ndtr

from crugp.inference.mixtures import FARTHEST_Z, Prediction
from crugp.inference.validation import Errors
from crugp.model.geometry import Array

# A Gauss-Hermite rule for means over a standard normal. It is long, for the sake of the
# logarithm's tail and the root's kink at zero.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
_WEIGHTS /= _WEIGHTS.sum()
# The CRPS is an integral over quantiles. These are even in z, so that they reach the long tail.
_QUANTILES = np.linspace(-6, 7, 261)


class Transform(ABC):
    """A reading is g(x), where g never falls and x is the Gaussian field that is kriged."""

    @abstractmethod
    def forward(self, values: Array) -> Array:
        """Return the x of each reading, by the inverse of g."""

    @abstractmethod
    def forward_error(self, values: Array, sd: Array) -> Array:
        """Return the sd in x of readings whose known error has this `sd`."""

    @abstractmethod
    def back(self, x: Array, unresolved: Array | float = 0.0) -> Array:
        """Return E g(x + ε), where ε is normal with the variance that x leaves `unresolved`.

        That is the nugget if x is the latent field, and also the variation within a cell if x is
        the cell's mean.
        """

    @abstractmethod
    def _log_score(self, x: Array, errors: Errors) -> Array:
        """Return the negative log density of each reading g(x): that of x, plus log g′(x)."""

    def prediction(self, gaussian: Prediction, unresolved: Array | float) -> Prediction:
        """Turn a prediction of x into the data's units.

        The estimate and the sd are the mean and the sd of the back-transformed prediction. The
        interval's ends are back-transformed themselves, and so keep their coverage.
        """
        estimate = self.back(gaussian.estimate, unresolved + gaussian.sd**2)
        variance = np.zeros(len(estimate))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            at_node = self.back(gaussian.estimate + node * gaussian.sd, unresolved)
            variance += weight * (at_node - estimate) ** 2
        return Prediction(
            estimate=estimate,
            sd=np.sqrt(variance),
            lower=self.back(gaussian.lower, unresolved),
            upper=self.back(gaussian.upper, unresolved),
            constraint=gaussian.constraint,
        )

    def scores(self, x: Array, errors: Errors) -> dict[str, Array]:
        """Return what `Errors.scores` does, but in the data's units, for transformed values `x`.

        For a reading y and predicted quantiles q(p), the CRPS is 2 ∫ (q − y)(1[q > y] − p) dp.
        """
        mean = x - errors.error
        reading = self.back(x)
        crps = np.zeros(len(x))
        step = (_QUANTILES[1] - _QUANTILES[0]) / np.sqrt(2 * np.pi)
        for z in _QUANTILES:
            excess = self.back(mean + z * errors.sd) - reading
            crps += 2 * excess * ((excess > 0) - ndtr(z)) * step * np.exp(-z * z / 2)
        return {
            "squared_error": (reading - self.back(mean, errors.sd**2)) ** 2,
            "crps": crps,
            "log_score": self._log_score(x, errors),
        }


class Log(Transform):
    """g(x) = exp(x), so that readings are lognormal."""

    def forward(self, values: Array) -> Array:
        return np.log(values)

    def forward_error(self, values: Array, sd: Array) -> Array:
        """Return the sd of the logarithm of a lognormal reading with this mean and `sd`."""
        return np.sqrt(np.log1p((sd / values) ** 2))

    def back(self, x: Array, unresolved: Array | float = 0.0) -> Array:
        """Return the lognormal mean, exp(x + v / 2) for the unresolved variance v."""
        return np.exp(x + unresolved / 2)

    def _log_score(self, x: Array, errors: Errors) -> Array:
        return errors.log_score() + x


class Root(Transform):
    """g(x) = max(x, 0)², so that a reading of zero has a chance of its own."""

    def forward(self, values: Array) -> Array:
        return np.sqrt(values)

    def forward_error(self, values: Array, sd: Array) -> Array:
        """Return half the change in the root across ± `sd`, which is finite even at zero."""
        return (np.sqrt(values + sd) - np.sqrt(np.maximum(values - sd, 0))) / 2

    def back(self, x: Array, unresolved: Array | float = 0.0) -> Array:
        """Return (x² + s²) Φ(x / s) + x s φ(x / s), for the unresolved variance s²."""
        if not np.any(unresolved):
            return np.maximum(x, 0) ** 2
        sd = np.sqrt(np.maximum(unresolved, 1e-200))
        z = np.clip(x / sd, -FARTHEST_Z, FARTHEST_Z)
        density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        return np.maximum((x * x + unresolved) * ndtr(z) + x * sd * density, 0)

    def _log_score(self, x: Array, errors: Errors) -> Array:
        """Score a positive reading by its density, and a zero by the chance that x ≤ 0."""
        is_positive = x > 0
        slope = np.where(is_positive, 2 * x, 1.0)
        of_zero = -log_ndtr(errors.error / np.maximum(errors.sd, 1e-150))
        return np.where(is_positive, errors.log_score() + np.log(slope), of_zero)


TRANSFORMS: dict[str, Transform | None] = {"none": None, "sqrt": Root(), "log": Log()}
