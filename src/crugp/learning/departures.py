"""How the record's covariance departs from the background: one step of EM, then shrinkage.

Let C be the background's covariance of the anchors' values, and K its part among those that a
step saw. Given that step's values y, the expected outer product of all the values is

    E[x xᵀ | y] = C + C (ααᵀ − K⁻¹) C,  where α = K⁻¹y,

and α and K⁻¹ are filled out with zeros in the gaps. The mean of this over the steps is one step
of the EM algorithm (Dempster, Laird and Rubin, 1977) from C.

Departures are kept in whitened coordinates, where C is the identity and a step's departure is
C^½ (ααᵀ − K⁻¹) C^½. The symmetric root leaves each coordinate at its own anchor, so a taper there
drops the sampling noise between distant anchors, keeps the matrix valid, and leaves the
background's large-scale variance whole.

The result is rounded to multiples of `QUANTUM` after work in single precision. So even a change
in the order of the sums here moves some saved entries by a whole multiple.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import blas, cho_factor, cho_solve, eigh, solve_triangular
from scipy.spatial.distance import cdist

from crugp.covariance.learned.model import QUANTUM, Background, Shrinkage
from crugp.inference.linalg import cholesky, inverse_factor, lower_precision, mirrored
from crugp.learning.history import History
from crugp.model.geometry import Array, Index
from crugp.sharing import Shared

# No pattern gets less than this share of the variance that the background gives it. A lower floor
# would trust a short record's silence; a higher one would hide what a long record knows.
FLOOR = 0.2
# The record's greatest weight against the background, which so always keeps a share.
MOST_WEIGHT = 0.95
# The share of the background's modes that count as small scales. The rest, which the record tells
# best, are shrunk least.
_SMALL_SCALES = 0.85
# The largest eigenvalue of a departure. Two bytes hold up to 32 in multiples of `QUANTUM`.
_CEILING = 30.0
# An anchor's nugget stays within this factor of the background's, since one noisy diagonal entry
# is all that tells it.
_MOST_NUGGET_RATIO = 4.0
# The share of a value's unexplained variance that steadies the regression of the field on the
# values. Less would magnify noise between close anchors; more would smooth the departure away.
_RIDGE = 0.03
# Where steps see more than this share of the anchors, it is less work to correct one whole
# inverse for each step's gaps than to invert each step's own matrix.
_MOSTLY_SEEN = 0.7
# Up to this ratio of eigenvalues, the seven digits of single precision leave two for the least.
_WELL_CONDITIONED = 1e5


@dataclass(frozen=True, eq=False)
class ValueCovariance(Shared):
    """The covariance of standardised values at some sites, in the parts that steps combine.

    Attributes
    ----------
    between
        The covariance of two different stations, shaped (site, site).
    within
        The variance that one station has besides, at each site. A mean of m stations has 1/m of it.
    """

    between: Array
    within: Array

    @classmethod
    def stationary(cls, history: History, background: Background, nugget: float) -> Self:
        """Build the background's covariance at a record's sites, with one `nugget` for all."""
        between = background.between(history.sites, history.sites)
        return cls(
            between=(between + between.T) / 2,
            within=background.variance - between.diagonal() + nugget,
        )

    def of_step(self, rows: Index, station_share: Array, error_variance: Array) -> Array:
        """Return the matrix of the sites at `rows`, given one step's layers at every site."""
        matrix = self.between.take(rows, 0).take(rows, 1)
        matrix.flat[:: len(rows) + 1] += (self.within * station_share + error_variance)[rows]
        return matrix


class WhitenedFrame(Shared):
    """Whitened coordinates of the anchors' values, at the noise that each typically has.

    Attributes
    ----------
    values
        The background's covariance of the values.
    noise
        Each anchor's typical variance beyond `values.between`: its harmonic mean over the steps.
    station_share
        Each anchor's mean of 1 / counts.
    root
        C^½, the symmetric root of `values.between` with `noise` on its diagonal.
    large_scales
        A filter that passes the modes of C with the largest eigenvalues λ, by a factor of
        √(λ / (λ + λ₀)), where λ₀ is the largest eigenvalue of the small scales.
    is_well_conditioned
        Whether `root` may be used in single precision.
    """

    def __init__(
        self, history: History, weights: Array, background: Background, nugget: float
    ) -> None:
        self.nugget = nugget
        self.values = ValueCovariance.stationary(history, background, nugget)
        self.embedded = history.sites.embedded
        self._square_chords = cdist(self.embedded, self.embedded, "sqeuclidean").astype(np.float32)

        # The small addition serves an anchor that only steps of no weight saw.
        counted = history.seen * (weights[:, None] + 1e-9)
        noise = self.values.within * history.station_share + history.error_variance
        self.noise = counted.sum(0) / (counted / noise).sum(0)
        self.station_share = (counted * history.station_share).sum(0) / counted.sum(0)

        eigenvalues, modes = eigh(self.values.between + np.diag(self.noise), driver="evd")
        positive = np.maximum(eigenvalues, 0)
        self.root = (modes * np.sqrt(positive)) @ modes.T
        passed = np.sqrt(positive / (eigenvalues + np.quantile(eigenvalues, _SMALL_SCALES)))
        self.large_scales = ((modes * passed) @ modes.T).astype(np.float32)
        self.is_well_conditioned = eigenvalues[-1] < _WELL_CONDITIONED * eigenvalues[0]

    def tapered(self, departure: Array, taper: float) -> Array:
        """Multiply a departure by 1 / (1 + d² / taper²), for anchors that are d km apart."""
        return departure / (1 + self._square_chords / np.float32(taper**2))

    def shrunk(self, departure: Array, shrinkage: Shrinkage) -> Array:
        """Taper a departure, and weigh it against the background.

        With T the tapered departure, w the weight and F the filter of `large_scales`, the result
        is w T + (`MOST_WEIGHT` − w) F T F. So the largest scales keep the most weight there can be.
        """
        tapered = self.tapered(departure, shrinkage.taper)
        large = self.large_scales @ tapered @ self.large_scales
        return shrinkage.weight * tapered + (MOST_WEIGHT - shrinkage.weight) * large


class _SolvedSteps(NamedTuple):
    """What one step of EM needs of some steps, with zeros in their gaps."""

    alphas: Array  # Each step's K⁻¹y, shaped (step, site).
    precision: Array  # The weighted sum of the steps' K⁻¹, shaped (site, site).


def summed_departure(
    history: History, weights: Array, values: ValueCovariance, root: Array
) -> Array:
    """Return root Σ w (ααᵀ − K⁻¹) root: the steps' whitened departures, summed with `weights`."""
    seen = history.seen
    noise = np.where(seen, values.within * history.station_share + history.error_variance, 0.0)
    is_noise_steady = (noise == seen * noise.max(0)).all()
    has_few_gaps = seen.sum(1).mean() > _MOSTLY_SEEN * seen.any(0).sum()
    solve = _solve_by_gaps if is_noise_steady and has_few_gaps else _solve_by_values
    alphas, precision = solve(history, weights, values)
    return root @ ((alphas.T * weights) @ alphas - precision) @ root


def _solve_by_values(history: History, weights: Array, values: ValueCovariance) -> _SolvedSteps:
    """Invert the matrix of each step's values, once for all the steps that have the same one."""
    size = len(values.within)
    alphas = np.zeros((len(weights), size))
    lower_total = np.zeros(size * size)
    for steps in _alike(history.seen, history.station_share, history.error_variance):
        first = steps[0]
        rows = np.flatnonzero(np.isfinite(history.values[first]))
        matrix = values.of_step(rows, history.station_share[first], history.error_variance[first])
        whitener = inverse_factor(matrix)
        block = np.ix_(steps, rows)
        alphas[block] = history.values[block] @ whitener.T @ whitener
        entries = (rows[:, None] * size + rows).ravel()
        np.add.at(lower_total, entries, weights[steps].sum() * lower_precision(whitener).T.ravel())
    return _SolvedSteps(alphas, precision=mirrored(lower_total.reshape(size, size)))


def _solve_by_gaps(history: History, weights: Array, values: ValueCovariance) -> _SolvedSteps:
    """Invert one matrix of all the sites, and correct it for each step's gaps.

    With P that inverse and g a step's gaps, K⁻¹ = P − P[:, g] P[g, g]⁻¹ P[g, :]. This needs each
    site to have the same noise at every step. On a monthly land record it is several times as
    quick as `_solve_by_values`, which would take over a third of the time of learning.
    """
    seen = history.seen
    size = len(values.within)
    rows = np.flatnonzero(seen.any(0))
    first_seen = (seen.argmax(0), np.arange(size))
    matrix = values.of_step(
        rows, history.station_share[first_seen], history.error_variance[first_seen]
    )
    lower_inverse = lower_precision(inverse_factor(matrix))
    inverse = mirrored(lower_inverse)

    filled = np.nan_to_num(history.values[:, rows])
    alphas = filled @ inverse
    lower_total = weights.sum() * lower_inverse
    lower_loss = np.zeros_like(lower_total)
    for steps in _alike(seen):
        gaps = np.flatnonzero(~seen[steps[0], rows])
        if not gaps.size:
            continue
        factor = cholesky(inverse[np.ix_(gaps, gaps)])
        lost = solve_triangular(factor, inverse[gaps], lower=True, check_finite=False)
        alphas[steps] -= filled[steps] @ lost.T @ lost
        lower_loss = blas.dsyrk(1.0, lost, c=lower_loss, trans=True, lower=True, overwrite_c=True)
        lower_loss *= weights[steps].sum()
        lower_total -= lower_loss

    solved = _SolvedSteps(alphas=np.zeros(seen.shape), precision=np.zeros((size, size)))
    solved.alphas[:, rows] = alphas
    solved.precision[np.ix_(rows, rows)] = mirrored(lower_total)
    return solved


def _alike(*layers: Index) -> list[Index]:
    """Group the steps that are the same in every one of the `layers`, shaped (step, site)."""
    groups: dict[bytes, list[int]] = {}
    for step, row in enumerate(np.hstack(layers)):
        groups.setdefault(row.tobytes(), []).append(step)
    return [np.array(steps) for steps in groups.values()]


class Anchored(NamedTuple):
    """One season's departure and nugget, as `Learned` holds them."""

    departure: Index  # Shaped (anchor, anchor), in multiples of `QUANTUM`.
    nugget: Array  # At each anchor.


class Anchoring(Shared):
    """Moves a departure from the anchors' noisy, displaced values to the field at the anchors.

    The `features` Ψ are each value's covariance with the whitened field at the anchors, shaped
    (value, anchor). The gain G = Ψᵀ (ΨΨᵀ + ridge)⁻¹ regresses that field on the values, so a
    change Δ in the values' covariance is a change of G Δ Gᵀ in the field's.

    Any `site_variance` is part of the frame's nugget, which the features count as the field's.
    """

    def __init__(self, frame: WhitenedFrame, features: Array, site_variance: float = 0.0) -> None:
        self.features = features
        self.nugget = frame.nugget - site_variance
        self.station_share = frame.station_share
        explained = features @ features.T
        unexplained = frame.values.between.diagonal() - explained.diagonal() + frame.noise
        self.ridge = _RIDGE * np.maximum(unexplained, frame.noise - site_variance)
        self.gain = cho_solve(cho_factor(explained + np.diag(self.ridge)), features).T
        self.whitened_gain = self.gain @ frame.root

    def __call__(self, departure: Array) -> Anchored:
        """Split the values' whitened departure into the field's and a nugget at each anchor."""
        # A whitened value's variance is that of the smallest scales round its anchor.
        ratios = np.clip(1 + departure.diagonal(), 1 / _MOST_NUGGET_RATIO, _MOST_NUGGET_RATIO)
        nugget = self.nugget * ratios
        more_noise = (nugget - self.nugget) * self.station_share
        of_field = self.whitened_gain @ departure @ self.whitened_gain.T
        of_field -= (self.gain * more_noise) @ self.gain.T
        # Whitened, the matrix is well enough conditioned for single precision.
        eigenvalues, modes = eigh(of_field.astype(np.float32), driver="evd")
        bounded = (modes * np.clip(eigenvalues, FLOOR - 1, _CEILING)) @ modes.T
        multiples = np.round((bounded + bounded.T) / (2 * QUANTUM))
        return Anchored(departure=multiples.astype(np.int16), nugget=nugget)


def with_added(departure: Index, change: Array) -> Index:
    """Add a symmetric `change` to every season's departure, in multiples of `QUANTUM`."""
    multiples = np.round((change + change.T) / (2 * QUANTUM)).astype(np.int32)
    most = np.iinfo(departure.dtype).max
    return np.array([np.clip(each + multiples, -most, most) for each in departure], departure.dtype)
