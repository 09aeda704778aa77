"""The likelihood of a field, with each value's displacement integrated out.

A displacement's normal law is written as a grid of narrow normals. The field is all but linear
across each, which makes the value normal there too. So the grid need only resolve the field's
curvature, and not the far thinner band in which the field is within a nugget of the value.
"""

from itertools import count

import numpy as np
from scipy.special import softmax

from crugp.inference.compiled import compiled
from crugp.model.geometry import Array
from crugp.study.design import Combination
from crugp.study.known.eigenbasis import Eigenbasis

_SPAN = 8.6  # Of the grid, in standard deviations of the displacement.
_OVERLAP = 0.6  # A narrow normal's sd over the grid's spacing. Their sum ripples by 0.2%.
_NODES_IN_CACHE = 2**16
_single = np.float32


def curvature_variance(cell: Combination, nodes: int) -> float:
    """The prior variance that a linear field misses across one narrow normal of a grid."""
    return (4 * cell.beta * cell.location_variance * (_OVERLAP * _SPAN / nodes) ** 2) ** 2


def nodes_needed(cell: Combination) -> int:
    """The coarsest grid that misses under a quarter of the nugget. Multiples of 8 vectorise."""
    return next(n for n in count(16, 8) if curvature_variance(cell, n) < cell.nugget / 4)


class FieldLikelihood:
    """For values recorded on a square lattice, with a grid of `nodes` × `nodes` about each.

    The lattice makes the field at every node a product of three matrices. Single precision
    leaves it within 1e-6, against a nugget's sd of 0.01 or more.
    """

    def __init__(
        self, basis: Eigenbasis, points: Array, values: Array, location_sd: float, nodes: int
    ) -> None:
        lattice, index = np.unique(points, return_inverse=True)
        self._values = np.full((len(lattice), len(lattice)), np.nan, _single)
        self._values[index[:, 1], index[:, 0]] = values
        spacing = _SPAN / nodes
        offsets, narrow = spacing * (np.arange(nodes) - (nodes - 1) / 2), _OVERLAP * spacing
        weights = softmax(-(offsets**2) / (2 * (1 - narrow**2)))
        self._weights = np.outer(weights, weights).ravel().astype(_single)
        places = np.add.outer(lattice, location_sd * offsets)
        # Intercept or slope, lattice line, node, eigenfunction.
        self._along = np.array(basis.linearised(places, location_sd * narrow), _single)
        self._along_x = self._along.reshape(2, -1, basis.size)
        # BLAS is twice as fast on small matrices that it need not transpose.
        self._along_y, self._back_x = self._along.mT.copy(), self._along_x.mT.copy()

    def __call__(self, fields: Array, nugget: float) -> Array:
        """The log likelihood of each matrix of coefficients, less a constant."""
        nodes = len(fields) * self._values.size * self._weights.size
        parts = np.array_split(fields, min(nodes // _NODES_IN_CACHE + 1, len(fields)))
        return np.concatenate([self._evaluate(part, nugget, False)[0] for part in parts])

    def with_gradient(self, fields: Array, nugget: float) -> tuple[Array, Array]:
        logs, (by_level, by_x_slope, by_y_slope) = self._evaluate(fields, nugget, True)
        (level, slope), (y_level, y_slope) = self._back_x, self._along
        gradient = (level @ by_level + slope @ by_x_slope) @ y_level
        return logs, (gradient + level @ by_y_slope @ y_slope).sum(1)

    def _evaluate(self, fields: Array, nugget: float, gradient: bool) -> tuple[Array, list[Array]]:
        level, slope = self._along_x
        y_level, y_slope = fields.astype(_single)[:, None] @ self._along_y[:, None]
        parts = [level @ y_level, slope @ y_level, level @ y_slope]
        by_value = (part.reshape(len(fields), self._values.size, -1) for part in parts)
        logs = np.zeros(len(fields))
        _integrate(*by_value, self._values.ravel(), self._weights, _single(nugget), gradient, logs)
        return logs, parts


@compiled
def _integrate(
    levels: Array,
    x_slopes: Array,
    y_slopes: Array,
    values: Array,
    weights: Array,
    nugget: float,
    gradient: bool,
    logs: Array,
) -> None:
    """Add up `logs`. For a `gradient`, overwrite the first three with the derivatives by them."""
    one, size = _single(1), len(weights)
    by_level, by_variance = np.empty(size, _single), np.empty(size, _single)
    for field in range(len(levels)):
        for site in range(len(values)):
            level, x, y = levels[field, site], x_slopes[field, site], y_slopes[field, site]
            value, total, scale = values[site], _single(0), _single(0)
            if not np.isnan(value):
                for k in range(size):
                    root = one / np.sqrt(nugget + x[k] * x[k] + y[k] * y[k])
                    z = (value - level[k]) * root
                    density = weights[k] * root * _bell(z * z)
                    total += density
                    by_level[k] = density * z * root
                    by_variance[k] = density * (z * z - one) * root * root
                logs[field] += np.log(total)
                scale = one / total
            if gradient:
                for k in range(size):
                    level[k] = scale * by_level[k] if scale else scale
                    factor = scale * by_variance[k] if scale else scale
                    x[k] *= factor
                    y[k] *= factor


@compiled
def _bell(square: np.float32) -> np.float32:
    """exp(−square / 2), to 1e-4 within 5 sd and level beyond 9. Numba's exp does not vectorise."""
    t = (square if square < _single(81) else _single(81)) * _single(-1 / 128)
    root = _single(1) + t * (
        _single(1) + t * (_single(1 / 2) + t * (_single(1 / 6) + t * _single(1 / 24)))
    )
    for _ in range(6):
        root *= root
    return root
