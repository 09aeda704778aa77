"""The squared-exponential field in the plane, as a sum of few functions with random coefficients.

The kernel is a product, exp(−β Δx²) exp(−β Δy²). Along one axis, exp(−β (x − x′)²) ≈ φ(x)′ φ(x′),
where φ holds the leading eigenfunctions, each scaled by the root of its eigenvalue. So the field is
f(x, y) = φ(x)′ C φ(y), where the elements of the matrix C are independent standard normals.
"""

import numpy as np
from scipy.special import roots_hermitenorm

from crugp.model.geometry import Array

# A Gauss–Hermite rule for means over a standard normal. 24 nodes reach beyond 8 sd, so the
# eigenfunctions hold wherever a displacement can go.
_NODES, _RAW_WEIGHTS = roots_hermitenorm(24)
_WEIGHTS = _RAW_WEIGHTS / _RAW_WEIGHTS.sum()
# The variance that the dropped eigenfunctions may have along each axis, as a share of the nugget.
# A smaller share makes the field more exact, and gives the sampler more coefficients to move.
_OMITTED_SHARE = 0.005


class Eigenbasis:
    """The eigenfunctions φ of exp(−βd²) on a line, weighted by where the true places may be.

    The true places are normal about the recorded `coordinates`, with the sd `location_sd`. The
    eigenproblem is solved at quadrature knots over that mixture, and Nyström's formula extends the
    solution to any x. `size` is the number of eigenfunctions kept.
    """

    def __init__(self, coordinates: Array, beta: float, location_sd: float, nugget: float) -> None:
        self._beta = beta
        self._knots = np.add.outer(coordinates, location_sd * _NODES).ravel()
        root_weights = np.sqrt(np.tile(_WEIGHTS, len(coordinates)) / len(coordinates))
        weighted_kernel = root_weights[:, None] * self._kernel(self._knots) * root_weights
        variances, vectors = np.linalg.eigh(weighted_kernel)
        # The eigenvalues rise, so this drops the smallest, up to the allowed total.
        kept = variances.cumsum() > _OMITTED_SHARE * nugget
        self._extension = root_weights[:, None] * vectors[:, kept] / np.sqrt(variances[kept])
        self.size = int(kept.sum())

    def __call__(self, x: Array) -> Array:
        """Return φ(x), with the shape of `x` and a last axis of eigenfunctions."""
        return self._kernel(x) @ self._extension

    def linearised(self, x: Array, sd: float) -> tuple[Array, Array]:
        """Return the intercept and slope from regressing φ(x + sd·z) on a standard normal z."""
        values = self(np.add.outer(x, sd * _NODES))
        intercept = _WEIGHTS @ values
        slope = (_WEIGHTS * _NODES) @ values
        return intercept, slope

    def second_moments(self, x: Array, sd: float) -> Array:
        """Return the mean of the matrix φφ′ at x + sd·z, over a standard normal z."""
        values = self(np.add.outer(x, sd * _NODES))
        return (values.mT * _WEIGHTS) @ values

    def _kernel(self, x: Array) -> Array:
        """Return the correlation of each x with every knot, on a last axis."""
        return np.exp(-self._beta * np.subtract.outer(x, self._knots) ** 2)
