"""How the record's covariance departs from the background: one step of EM, then shrinkage.

Departures are kept in coordinates where the background's covariance of the values is the
identity. The symmetric root leaves each coordinate at its own anchor, so a taper there drops the
sampling noise between distant anchors, keeps the matrix valid, and leaves the background's
large-scale variance whole.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh, solve_triangular
from scipy.spatial.distance import cdist

from crugp.covariance.learned.model import QUANTUM, Background, Shrinkage
from crugp.inference.linalg import cholesky, inverse_factor, lower_precision, mirrored
from crugp.learning.history import History
from crugp.model.geometry import Array, Index
from crugp.sharing import Shared

# No direction gets less than this share of the background's variance.
FLOOR = 0.2
MOST_WEIGHT = 0.95
_SMALL_SCALES = 0.85  # of the background's modes
_CEILING = 30.0  # Within what two bytes hold.
_NUGGET_RATIOS = 0.25, 4.0
_RIDGE = 0.03
_MOSTLY_SEEN = 0.7


@dataclass(frozen=True, eq=False)
class ValueCovariance(Shared):
    """The covariance of standardised values at some sites, in the parts that steps combine."""

    between: Array  # Of two stations.
    within: Array  # What one station's variance has besides.

    @classmethod
    def stationary(cls, history: History, background: Background, nugget: float) -> Self:
        between = background.between(history.sites, history.sites)
        return cls((between + between.T) / 2, background.variance - between.diagonal() + nugget)

    def of_step(self, rows: Index, share: Array, errors: Array) -> Array:
        matrix = self.between.take(rows, 0).take(rows, 1)
        matrix.flat[:: len(rows) + 1] += (self.within * share + errors)[rows]
        return matrix


class WhitenedFrame(Shared):
    """Whitened coordinates of the anchors' values, at the noise that each typically has."""

    def __init__(
        self, history: History, weights: Array, background: Background, nugget: float
    ) -> None:
        self.nugget = nugget
        self.values = ValueCovariance.stationary(history, background, nugget)
        counted = history.seen * (weights[:, None] + 1e-9)
        noise = self.values.within * history.station_share + history.error_variance
        self.noise = counted.sum(0) / (counted / noise).sum(0)
        self.station_share = (counted * history.station_share).sum(0) / counted.sum(0)
        values, vectors = eigh(self.values.between + np.diag(self.noise), driver="evd")
        self.root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        self.embedded = history.sites.embedded
        large = np.sqrt(np.maximum(values, 0) / (values + np.quantile(values, _SMALL_SCALES)))
        self.large_scales = ((vectors * large) @ vectors.T).astype(np.float32)
        self.is_well_conditioned = values[-1] < 1e5 * values[0]

    def tapered(self, departure: Array, reach: float) -> Array:
        squares = cdist(self.embedded, self.embedded, "sqeuclidean").astype(np.float32)
        return departure / (1 + squares / np.float32(reach**2))

    def shrunk(self, departure: Array, shrinkage: Shrinkage) -> Array:
        """The largest scales, which the record tells best, keep the most weight there can be."""
        tapered, weight = self.tapered(departure, shrinkage.taper), shrinkage.weight
        large = self.large_scales @ tapered @ self.large_scales
        return weight * tapered + (MOST_WEIGHT - weight) * large


def summed_departure(
    history: History, weights: Array, values: ValueCovariance, root: Array
) -> Array:
    """The weighted sum over steps of the values' expected outer product, less the identity."""
    seen = history.seen
    noise = np.where(seen, values.within * history.station_share + history.error_variance, 0.0)
    is_steady = (noise == seen * noise.max(0)).all()
    has_few_gaps = seen.sum(1).mean() > _MOSTLY_SEEN * seen.any(0).sum()
    invert = _by_gaps if is_steady and has_few_gaps else _by_values
    solved, precision = invert(history, weights, values)
    return root @ ((solved.T * weights) @ solved - precision) @ root


def _by_values(history: History, weights: Array, values: ValueCovariance) -> tuple[Array, Array]:
    """Each step's K⁻¹ times its values, and the weighted sum of those K⁻¹, with zero in gaps."""
    size = len(values.within)
    precisions, solved = np.zeros(size * size), np.zeros((len(weights), size))
    for steps in _alike(history.seen, history.station_share, history.error_variance):
        rows = np.flatnonzero(np.isfinite(history.values[steps[0]]))
        noise = history.station_share[steps[0]], history.error_variance[steps[0]]
        inverse = inverse_factor(values.of_step(rows, *noise))
        block = np.ix_(steps, rows)
        solved[block] = history.values[block] @ inverse.T @ inverse
        precision = lower_precision(inverse).T.ravel()
        np.add.at(
            precisions, (rows[:, None] * size + rows).ravel(), weights[steps].sum() * precision
        )
    return solved, mirrored(precisions.reshape(size, size))


def _by_gaps(history: History, weights: Array, values: ValueCovariance) -> tuple[Array, Array]:
    """The same where each site keeps its noise: one inverse, less what each step lacks."""
    seen, size = history.seen, len(values.within)
    rows, first = np.flatnonzero(seen.any(0)), (seen.argmax(0), np.arange(size))
    matrix = values.of_step(rows, history.station_share[first], history.error_variance[first])
    whole = mirrored(lower_precision(inverse_factor(matrix)))
    found, total = np.nan_to_num(history.values[:, rows]) @ whole, weights.sum() * whole
    for steps in _alike(seen):
        if (gaps := np.flatnonzero(~seen[steps[0], rows])).size:
            factor = cholesky(whole[np.ix_(gaps, gaps)])
            lost = solve_triangular(factor, whole[gaps], lower=True, check_finite=False)
            found[steps] -= np.nan_to_num(history.values[np.ix_(steps, rows)]) @ lost.T @ lost
            total -= weights[steps].sum() * (lost.T @ lost)
    solved, precision = np.zeros(seen.shape), np.zeros((size, size))
    solved[:, rows], precision[np.ix_(rows, rows)] = found, total
    return solved, precision


def _alike(*layers: Index) -> list[Index]:
    """Groups of the steps that are the same in every layer."""
    groups: dict[bytes, list[int]] = {}
    for step, row in enumerate(np.hstack(layers)):
        groups.setdefault(row.tobytes(), []).append(step)
    return [np.array(steps) for steps in groups.values()]


class Anchoring(Shared):
    """Moves a departure from the anchors' noisy, displaced values to the field at the anchors."""

    def __init__(self, frame: WhitenedFrame, features: Array) -> None:
        self.features, self.nugget, self.station_share = features, frame.nugget, frame.station_share
        explained = features @ features.T
        rest = frame.values.between.diagonal() - explained.diagonal() + frame.noise
        ridge = _RIDGE * np.maximum(rest, frame.noise)
        self.gain = cho_solve(cho_factor(explained + np.diag(ridge)), features).T
        self.whitened_gain = self.gain @ frame.root

    def __call__(self, departure: Array) -> tuple[Index, Array]:
        """The field's departure, as `Learned` holds it, and the nugget at each anchor."""
        # A whitened value's variance is that of the smallest scales round its anchor.
        nugget = self.nugget * np.clip(1 + departure.diagonal(), *_NUGGET_RATIOS)
        moved = self.whitened_gain @ departure @ self.whitened_gain.T
        moved -= (self.gain * ((nugget - self.nugget) * self.station_share)) @ self.gain.T
        # Whitened, the matrix is well enough conditioned for single precision.
        values, vectors = eigh(moved.astype(np.float32), driver="evd")
        floored = (vectors * np.clip(values, FLOOR - 1, _CEILING)) @ vectors.T
        return np.round((floored + floored.T) / (2 * QUANTUM)).astype(np.int16), nugget
