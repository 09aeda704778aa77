"""The squared-exponential field as f(x, y) = φ(x)′ C φ(y), with C standard normal."""

import numpy as np
from scipy.special import roots_hermitenorm

from crugp.model.geometry import Array

_NODES, _WEIGHTS = roots_hermitenorm(24)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_OMITTED_SHARE = 0.005  # Of the nugget, along each axis.


class Eigenbasis:
    """The eigenfunctions φ of exp(−βd²) on a line, weighted by where the true places may be."""

    def __init__(self, coordinates: Array, beta: float, location_sd: float, nugget: float) -> None:
        self._beta, self._knots = beta, np.add.outer(coordinates, location_sd * _NODES).ravel()
        roots = np.sqrt(np.tile(_WEIGHTS, len(coordinates)) / len(coordinates))
        variances, vectors = np.linalg.eigh(roots[:, None] * self._kernel(self._knots) * roots)
        kept = variances.cumsum() > _OMITTED_SHARE * nugget
        self._extension = roots[:, None] * vectors[:, kept] / np.sqrt(variances[kept])
        self.size = int(kept.sum())

    def __call__(self, x: Array) -> Array:
        return self._kernel(x) @ self._extension

    def linearised(self, x: Array, sd: float) -> tuple[Array, Array]:
        """The intercept and slope of the regression of φ(x + sd·z) on a standard normal z."""
        values = self(np.add.outer(x, sd * _NODES))
        return _WEIGHTS @ values, (_WEIGHTS * _NODES) @ values

    def second_moments(self, x: Array, sd: float) -> Array:
        """The mean of φφ′ at x + sd·z."""
        values = self(np.add.outer(x, sd * _NODES))
        return (values.mT * _WEIGHTS) @ values

    def _kernel(self, x: Array) -> Array:
        return np.exp(-self._beta * np.subtract.outer(x, self._knots) ** 2)
