"""Metropolis over the true places, one at a time, with the field integrated out.

Each proposal is a fresh draw of one displacement from its prior, so nothing is tuned. It mixes
wherever the other values leave a value about as free as its location error does.
"""

import numpy as np
from scipy.spatial.distance import cdist

from crugp.inference.compiled import compiled
from crugp.model.geometry import Array
from crugp.study.design import Combination
from crugp.study.known.target_draws import TargetDraws

_SWEEPS_AN_INVERSE = 100  # Updates of the inverse gather rounding error.
# The study's 54 values, padded to whole vectors. Loops of a constant length vectorise best.
_WIDTH = 56


class PlaceChains:
    """Chains that start from the prior. A draw is one sweep over the places."""

    name = "places"

    def __init__(
        self,
        cell: Combination,
        points: Array,
        values: Array,
        targets: Array,
        chains: int,
        rng: np.random.Generator,
    ) -> None:
        self._cell, self._points, self._targets, self._rng = cell, points, targets, rng
        self._values = np.pad(values, (0, _WIDTH - len(values)))
        self._places = self._displaced(chains)

    def warm_up(self, draws: int) -> None:
        self.sample(draws)

    def sample(self, draws: int) -> TargetDraws:
        (beta, _, nugget), size = self._cell, len(self._points)
        means, variances = np.empty((2, len(self._places), draws, len(self._targets)))
        for chain, places in enumerate(self._places):
            for start in range(0, draws, _SWEEPS_AN_INVERSE):
                rows = chain, slice(start, start + _SWEEPS_AN_INVERSE)
                matrix = np.exp(-beta * cdist(places, places, "sqeuclidean"))
                inverse = np.pad(np.linalg.inv(matrix + nugget * np.eye(size)), (0, _WIDTH - size))
                proposals = self._displaced(len(means[rows]))
                slack = self._rng.exponential(size=proposals.shape[:2])
                problem = self._values, self._targets, float(beta), float(nugget)
                _sweep(places, inverse, proposals, slack, *problem, means[rows], variances[rows])
        return TargetDraws.from_normals(means, variances, self._rng)

    def _displaced(self, count: int) -> Array:
        errors = self._rng.standard_normal((count, *self._points.shape))
        return self._points + self._cell.location_variance**0.5 * errors


@compiled
def _sweep(
    places: Array,
    first_inverse: Array,
    proposals: Array,
    slack: Array,
    values: Array,
    targets: Array,
    beta: float,
    nugget: float,
    means: Array,
    variances: Array,
) -> None:
    """Move `places`, and krige the targets after each sweep."""
    size = len(places)
    # The compiler vectorises only where it can see that arrays do not overlap.
    inverse, x, y = np.empty((_WIDTH, _WIDTH)), np.zeros(_WIDTH), np.zeros(_WIDTH)
    cross, weights, own = np.empty(_WIDTH), np.empty(_WIDTH), np.empty(_WIDTH)
    for j, k in np.ndindex(_WIDTH, _WIDTH):
        inverse[j, k] = first_inverse[j, k]
    for j in range(size):
        x[j], y[j] = places[j, 0], places[j, 1]

    def krige(at: Array) -> None:
        at_x, at_y = at[0], at[1]
        for k in range(_WIDTH):
            cross[k] = _decay(beta * ((x[k] - at_x) ** 2 + (y[k] - at_y) ** 2))
        np.dot(inverse, cross, weights)

    def dot(left: Array, right: Array) -> float:
        total = 0.0
        for k in range(_WIDTH):
            total += left[k] * right[k]
        return total

    for sweep in range(len(proposals)):
        for i in range(size):
            krige(proposals[sweep, i])
            # Taking value i out of the inverse leaves the kriging weights of the others.
            precision, share = inverse[i, i], weights[i] / inverse[i, i]
            for k in range(_WIDTH):
                own[k] = inverse[i, k]
                weights[k] -= share * own[k]
            variance = 1 + nugget - dot(weights, cross)
            misfit = (values[i] - dot(weights, values)) ** 2 / variance
            loss = misfit - dot(own, values) ** 2 / precision + np.log(variance * precision)
            if loss / 2 < slack[sweep, i]:
                x[i] = places[i, 0] = proposals[sweep, i, 0]
                y[i] = places[i, 1] = proposals[sweep, i, 1]
                weights[i] = -1
                for j in range(size):
                    new, old = weights[j] / variance, own[j] / precision
                    for k in range(_WIDTH):
                        inverse[j, k] += new * weights[k] - old * own[k]
        for target in range(len(targets)):
            krige(targets[target])
            means[sweep, target] = dot(weights, values)
            variances[sweep, target] = 1 - dot(weights, cross)


@compiled
def _decay(x: float) -> float:
    """exp(−x) to within 1e-13, in a form that vectorises."""
    t, root = (x if x < 40 else 40.0) / -64, 1.0
    for order in range(9, 0, -1):
        root = 1 + t * (1 / order) * root
    for _ in range(6):
        root *= root
    return root
