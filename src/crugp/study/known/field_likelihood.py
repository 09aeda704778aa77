"""The likelihood of a field, with each value's displacement integrated out.

A displacement's normal law is written as a weighted sum of narrow normals, centred on the nodes of
a grid. The field is all but linear across each narrow normal, so a value y has the density

    Σₖ wₖ N(y; fₖ, σ²ₓ + aₖ² + bₖ²),

where fₖ is the field's level at node k, and aₖ and bₖ are its changes along x and y over one narrow
sd. So the grid need only resolve the field's curvature, and not the far thinner band in which the
field is within a nugget of the value.
"""

from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from crugp.inference.compiled import compiled
from crugp.model.geometry import Array
from crugp.study.design import Combination
from crugp.study.known.eigenbasis import Eigenbasis

# The width of the grid, in sds of the displacement. A normal has 2e-5 of its mass beyond ±4.3 sd.
_SPAN = 8.6
# A narrow normal's sd, divided by the grid's spacing. At this value their sum ripples by 0.2%.
# Wider ones would ripple less, but the field would bend more across each.
_OVERLAP = 0.6
# Fields are evaluated in groups of about this many nodes, so that their arrays stay in the cache.
_NODES_IN_CACHE = 2**16
# The loops run in single precision, of which a vector register holds twice as many numbers.
_single = np.float32


class _AtNodes(NamedTuple):
    """The fields' fₖ, aₖ and bₖ at every node, or the log likelihood's derivatives by them.

    Each has the axes: field, lattice line along y, lattice line and node along x, node along y.
    """

    level: Array
    x_slope: Array
    y_slope: Array


def curvature_variance(cell: Combination, nodes: int) -> float:
    """Return the prior variance that a linear field misses across one narrow normal.

    That is (4βs²)², where s is the narrow normal's sd on a grid of `nodes` × `nodes`.
    """
    return (4 * cell.beta * cell.location_variance * (_OVERLAP * _SPAN / nodes) ** 2) ** 2


def nodes_needed(cell: Combination) -> int:
    """Return the side of the coarsest grid that misses a variance under a quarter of the nugget.

    It is a multiple of 8, which fills whole vector registers.
    """
    return next(n for n in count(16, 8) if curvature_variance(cell, n) < cell.nugget / 4)


class FieldLikelihood:
    """The likelihood of values recorded on a square lattice, with `nodes` × `nodes` about each.

    A field is a square matrix of coefficients in `basis`. The lattice makes the field at every node
    a product of three matrices. Single precision leaves it within 1e-6, against a nugget's sd of
    0.01 or more.
    """

    def __init__(
        self, basis: Eigenbasis, points: Array, values: Array, location_sd: float, nodes: int
    ) -> None:
        lattice, index = np.unique(points, return_inverse=True)
        # The values have the axes (y, x), with NaN where the lattice has none.
        self._values = np.full((len(lattice), len(lattice)), np.nan, _single)
        self._values[index[:, 1], index[:, 0]] = values

        # These three are in sds of the displacement.
        spacing = _SPAN / nodes
        offsets = spacing * (np.arange(nodes) - (nodes - 1) / 2)
        narrow_sd = _OVERLAP * spacing
        # The nodes' weights supply the part of the variance that the narrow normals do not.
        weights = softmax(-(offsets**2) / (2 * (1 - narrow_sd**2)))
        self._weights = np.outer(weights, weights).ravel().astype(_single)

        places = np.add.outer(lattice, location_sd * offsets)
        # The axes are: intercept or slope, lattice line, node, eigenfunction.
        self._along_y = np.array(basis.linearised(places, location_sd * narrow_sd), _single)
        self._along_x = self._along_y.reshape(2, -1, basis.size)
        # BLAS is twice as fast on small matrices that it need not transpose.
        self._along_y_transposed = self._along_y.mT.copy()
        self._along_x_transposed = self._along_x.mT.copy()

    def __call__(self, fields: Array, nugget: float) -> Array:
        """Return the log likelihood of each of `fields`, less a constant."""
        nodes = len(fields) * self._values.size * self._weights.size
        groups = np.array_split(fields, min(nodes // _NODES_IN_CACHE + 1, len(fields)))
        logs = [self._logs(self._at_nodes(group), nugget, differentiate=False) for group in groups]
        return np.concatenate(logs)

    def with_gradient(self, fields: Array, nugget: float) -> tuple[Array, Array]:
        """Return the log likelihood of each of `fields`, and its gradient by their coefficients."""
        at_nodes = self._at_nodes(fields)
        logs = self._logs(at_nodes, nugget, differentiate=True)
        by_level, by_x_slope, by_y_slope = at_nodes
        # The chain rule takes the derivatives back through the products of `_at_nodes`.
        x_level, x_slope = self._along_x_transposed
        y_level, y_slope = self._along_y
        gradient = (x_level @ by_level + x_slope @ by_x_slope) @ y_level
        gradient = gradient + x_level @ by_y_slope @ y_slope
        return logs, gradient.sum(1)

    def _at_nodes(self, fields: Array) -> _AtNodes:
        """Return each field's level and slopes at every node."""
        x_level, x_slope = self._along_x
        y_level, y_slope = fields.astype(_single)[:, None] @ self._along_y_transposed[:, None]
        return _AtNodes(
            level=x_level @ y_level, x_slope=x_slope @ y_level, y_slope=x_level @ y_slope
        )

    def _logs(self, at_nodes: _AtNodes, nugget: float, *, differentiate: bool) -> Array:
        """Return each field's log likelihood.

        With `differentiate`, also overwrite `at_nodes` with the derivatives by its elements.
        """
        logs = np.zeros(len(at_nodes.level))
        by_value = (len(logs), self._values.size, -1)
        _integrate(
            levels=at_nodes.level.reshape(by_value),
            x_slopes=at_nodes.x_slope.reshape(by_value),
            y_slopes=at_nodes.y_slope.reshape(by_value),
            values=self._values.ravel(),
            weights=self._weights,
            nugget=_single(nugget),
            differentiate=differentiate,
            logs=logs,
        )
        return logs


@compiled
def _integrate(
    levels: Array,
    x_slopes: Array,
    y_slopes: Array,
    values: Array,
    weights: Array,
    nugget: float,
    differentiate: bool,
    logs: Array,
) -> None:
    """Add each value's log density, by the sum at the top of this module, to its field's `logs`.

    The first three arrays have the shape (field, value, node). To `differentiate` is to overwrite
    them with the log likelihood's derivatives by them. A value of NaN adds nothing.
    """
    one = _single(1)
    nodes = len(weights)
    # The derivatives of each node's density by its level, and twice those by its variance.
    by_level = np.empty(nodes, _single)
    by_variance = np.empty(nodes, _single)
    for field in range(len(levels)):
        for site in range(len(values)):
            level = levels[field, site]
            x = x_slopes[field, site]
            y = y_slopes[field, site]
            value = values[site]
            total = _single(0)
            scale = _single(0)  # It stays 0 for a missing value, whose derivatives are 0.
            if not np.isnan(value):
                for k in range(nodes):
                    inverse_sd = one / np.sqrt(nugget + x[k] * x[k] + y[k] * y[k])
                    z = (value - level[k]) * inverse_sd
                    density = weights[k] * inverse_sd * _bell(z * z)
                    total += density
                    by_level[k] = density * z * inverse_sd
                    by_variance[k] = density * (z * z - one) * inverse_sd * inverse_sd
                logs[field] += np.log(total)
                scale = one / total
            if differentiate:
                for k in range(nodes):
                    # For a missing value the work arrays may hold anything, even NaN.
                    level[k] = scale * by_level[k] if scale else scale
                    factor = scale * by_variance[k] if scale else scale
                    x[k] *= factor
                    y[k] *= factor


@compiled
def _bell(square: np.float32) -> np.float32:
    """Return exp(−square / 2), to 1e-4 within 5 sd, and its value at 9 sd beyond that.

    Numba's exp does not vectorise. This takes Taylor's series of exp(−square / 128) to the fourth
    order, and squares it six times to raise it to the power 64.
    """
    capped = square if square < _single(81) else _single(81)
    t = capped * _single(-1 / 128)
    power = _single(1) + t * (
        _single(1) + t * (_single(1 / 2) + t * (_single(1 / 6) + t * _single(1 / 24)))
    )
    for _ in range(6):
        power *= power
    return power
