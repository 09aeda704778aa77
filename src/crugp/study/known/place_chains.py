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

# Updates of the inverse covariance gather rounding error, so it is computed afresh this often.
_SWEEPS_AN_INVERSE = 100
# The study's 54 values, padded to whole vectors. Loops of a constant length vectorise best.
_WIDTH = 56


class PlaceChains:
    """Chains over the true places, which start from the prior. A draw is one sweep over them all.

    `points` and `targets` have the shape (n, 2), and there can be at most 56 points.
    """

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
        self._cell = cell
        self._points = points
        self._targets = targets
        self._rng = rng
        self._values = np.pad(values, (0, _WIDTH - len(values)))
        self._places = self._displaced(chains)

    def warm_up(self, draws: int) -> None:
        """Move the chains away from their starts, in `draws` sweeps that are not kept."""
        self.sample(draws)

    def sample(self, draws: int) -> TargetDraws:
        """Sweep each chain `draws` times, and return the targets' kriging after each sweep."""
        shape = (len(self._places), draws, len(self._targets))
        means = np.empty(shape)
        variances = np.empty(shape)
        for chain, places in enumerate(self._places):
            for start in range(0, draws, _SWEEPS_AN_INVERSE):
                end = min(start + _SWEEPS_AN_INVERSE, draws)
                proposals = self._displaced(end - start)
                # Metropolis accepts a fall in the log likelihood of up to −log U, for a uniform U.
                allowed_falls = self._rng.exponential(size=proposals.shape[:2])
                _sweep(
                    places=places,
                    first_inverse=self._inverse_covariance(places),
                    proposals=proposals,
                    allowed_falls=allowed_falls,
                    values=self._values,
                    targets=self._targets,
                    beta=float(self._cell.beta),
                    nugget=float(self._cell.nugget),
                    means=means[chain, start:end],
                    variances=variances[chain, start:end],
                )
        return TargetDraws.from_normals(means, variances, self._rng)

    def _inverse_covariance(self, places: Array) -> Array:
        """Return the inverse covariance of values at `places`, padded with zeros to `_WIDTH`."""
        size = len(places)
        correlation = np.exp(-self._cell.beta * cdist(places, places, "sqeuclidean"))
        inverse = np.linalg.inv(correlation + self._cell.nugget * np.eye(size))
        return np.pad(inverse, (0, _WIDTH - size))

    def _displaced(self, count: int) -> Array:
        """Return `count` draws of all the true places from their prior, as (count, point, 2)."""
        errors = self._rng.standard_normal((count, *self._points.shape))
        return self._points + self._cell.location_variance**0.5 * errors


@compiled
def _sweep(
    places: Array,
    first_inverse: Array,
    proposals: Array,
    allowed_falls: Array,
    values: Array,
    targets: Array,
    beta: float,
    nugget: float,
    means: Array,
    variances: Array,
) -> None:
    """Offer each of `places` its proposal, sweep by sweep, and move it in place if it accepts.

    After each sweep the targets are kriged, into that sweep's row of `means` and `variances`.

    Moving place i changes only the density of value i given the others. With Q the inverse
    covariance, that density now has the variance 1 / Qᵢᵢ and the error (Qy)ᵢ / Qᵢᵢ. At the
    proposal, it comes from kriging the other values. So a move costs O(n²), with no factorisation.
    """
    size = len(places)
    # The compiler vectorises only where it can see that arrays do not overlap, so these are copies.
    inverse = np.empty((_WIDTH, _WIDTH))
    x = np.zeros(_WIDTH)
    y = np.zeros(_WIDTH)
    for j, k in np.ndindex(_WIDTH, _WIDTH):
        inverse[j, k] = first_inverse[j, k]
    for j in range(size):
        x[j] = places[j, 0]
        y[j] = places[j, 1]
    cross = np.empty(_WIDTH)
    weights = np.empty(_WIDTH)
    own_row = np.empty(_WIDTH)

    def krige(at: Array) -> None:
        """Krige at one place: fill `cross` with its covariances, and then `weights`."""
        at_x = at[0]
        at_y = at[1]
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
            precision = inverse[i, i]
            share = weights[i] / inverse[i, i]
            for k in range(_WIDTH):
                own_row[k] = inverse[i, k]
                weights[k] -= share * own_row[k]
            variance = 1 + nugget - dot(weights, cross)
            new_misfit = (values[i] - dot(weights, values)) ** 2 / variance
            old_misfit = dot(own_row, values) ** 2 / precision
            twice_the_fall = new_misfit - old_misfit + np.log(variance * precision)
            if twice_the_fall / 2 < allowed_falls[sweep, i]:
                x[i] = places[i, 0] = proposals[sweep, i, 0]
                y[i] = places[i, 1] = proposals[sweep, i, 1]
                # Two changes of rank one take the old place out of the inverse, and put the new in.
                weights[i] = -1
                for j in range(size):
                    added = weights[j] / variance
                    removed = own_row[j] / precision
                    for k in range(_WIDTH):
                        inverse[j, k] += added * weights[k] - removed * own_row[k]
        for target in range(len(targets)):
            krige(targets[target])
            means[sweep, target] = dot(weights, values)
            variances[sweep, target] = 1 - dot(weights, cross)


@compiled
def _decay(x: float) -> float:
    """Return exp(−x) to within 1e-13, for x ≥ 0, in a form that vectorises.

    This takes Taylor's series of exp(−x / 64) to the ninth order, and squares it six times. Beyond
    x = 40 the result is far below that error, so x is capped there.
    """
    capped = x if x < 40 else 40.0
    t = capped / -64
    power = 1.0
    for order in range(9, 0, -1):
        power = 1 + t * (1 / order) * power
    for _ in range(6):
        power *= power
    return power
