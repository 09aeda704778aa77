"""What a stretch of a record says of how long each scale of the weather lasts.

The modes are grouped into *bands* of like scale, and the remainder is a last band. Band b has the
covariance C_b in space. With Qₜ the inverse covariance among the values yₜ of a step, take a
weighted sum of steps d = Σ wₜ Qₜ yₜ. The statistic dᵀ C_b d has the expectation

    Σ_c Σₜ Σₛ wₜ wₛ γ_c(t − s) tr(C_b Qₜ C_c Qₛ),

which is linear in each band's covariance in time γ_c (MINQUE; Rao, 1971). Within a stretch, the
trace for two different steps is taken as its mean over all such pairs.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from crugp.inference.linalg import inverse_factor
from crugp.model.geometry import Array, Index


class Space(NamedTuple):
    """The covariance of the standardised values at some places."""

    matrix: Array
    modes: Array  # B, shaped (place, mode).
    level: Array  # The shape, in these units, of a field that is the same everywhere.

    def among(self, places: Index) -> "Space":
        """Return the same at some of the places."""
        return Space(self.matrix[np.ix_(places, places)], self.modes[places], self.level[places])

    def precision(self) -> Array:
        """Return the Q of a step without gaps, which ignores a field's level as kriging does."""
        whitener = inverse_factor(self.matrix.copy())
        level = whitener @ self.level
        whitener = whitener - np.outer(level, level @ whitener) / (level @ level)
        return whitener.T @ whitener


class ScaleEvidence(NamedTuple):
    """The statistics of some weighted sums of steps, added up, and what is expected of them.

    Attributes
    ----------
    squares
        The statistic of each band.
    design
        Their expectations for each unit of variance, shaped (statistic, band, timescale).
    traces
        The traces within a step, which say how sure the statistics are. Shaped (band, band).
    variances
        The variance of one weighted sum, under each of the timescales.
    """

    squares: Array
    design: Array
    traces: Array
    variances: Array


class RecordStretch:
    """Consecutive steps of `values`, shaped (step, place), whose modes start `bands` at indices.

    Attributes
    ----------
    filled
        The values with their gaps kriged, or zero in a step that has none to krige from.
    """

    def __init__(self, values: Array, space: Space, bands: list[int]) -> None:
        self._space = space
        self._bands = bands
        precision = space.precision()
        solved_modes = precision @ space.modes
        gram = space.modes.T @ solved_modes
        self.filled = np.nan_to_num(values)

        # A step's Q is the whole one less LᵀL, where L = (Q[gaps, gaps])^−½ Q[gaps, :].
        steps, places = values.shape
        total_precision = steps * precision
        total_traces = np.zeros((len(bands) + 1, len(bands) + 1))
        for row, is_gap in zip(self.filled, np.isnan(values), strict=True):
            gaps = np.flatnonzero(is_gap)
            if len(gaps) >= places - 1:
                row[:] = 0
                total_precision -= precision
                continue
            own_gram = gram
            if len(gaps):
                root = np.linalg.cholesky(precision[np.ix_(gaps, gaps)])
                lost = solve_triangular(root, precision[gaps], lower=True)
                row[gaps] = -solve_triangular(root, lost @ row, lower=True, trans="T")
                total_precision -= lost.T @ lost
                lost_modes = lost @ space.modes
                own_gram = gram - lost_modes.T @ lost_modes
            # Within a step, Q K Q = Q.
            total_traces += self._traces(own_gram, own_gram.diagonal(), places - len(gaps) - 1)
        self._solved = self.filled @ precision
        self._within_steps = total_traces / steps

        self._between_steps = self._within_steps
        if np.isnan(values).any():
            solved_modes = total_precision @ space.modes
            product = total_precision @ space.matrix
            all_pairs = self._traces(
                gram=space.modes.T @ solved_modes,
                with_whole=np.sum(solved_modes * (space.matrix @ solved_modes), axis=0),
                of_whole=np.vdot(product, product.T),
            )
            self._between_steps = (all_pairs - total_traces) / max(steps * (steps - 1), 1)

    def __len__(self) -> int:
        return len(self.filled)

    def evidence(self, weights: Array, variances: Array) -> ScaleEvidence:
        """Return the evidence of the weighted sum of each run of steps that fits.

        `variances` are those of such a sum under each of the timescales.
        """
        sums = weights @ runs_of(self._solved, len(weights))
        of_bands = self._by_band(np.sum((sums @ self._space.modes) ** 2, axis=0))
        of_whole = np.vdot(sums, sums @ self._space.matrix)
        only_within = (self._within_steps - self._between_steps) * (weights @ weights)
        design = self._between_steps[..., None] * variances + only_within[..., None]
        return ScaleEvidence(
            squares=np.append(of_bands, of_whole - of_bands.sum()),
            design=len(sums) * design,
            traces=len(sums) * self._within_steps,
            variances=variances,
        )

    def _traces(self, gram: Array, with_whole: Array, of_whole: float) -> Array:
        """Return tr(C_b Q C_c Q) for all bands, from BᵀQB, diag BᵀQKQB, and tr(QKQK)."""
        between_bands = self._by_band(self._by_band(gram**2).T)
        with_remainder = self._by_band(with_whole) - between_bands.sum(1)
        of_remainder = of_whole - 2 * with_remainder.sum() - between_bands.sum()
        return np.block([[between_bands, with_remainder[:, None]], [with_remainder, of_remainder]])

    def _by_band(self, of_modes: Array) -> Array:
        return np.add.reduceat(of_modes, self._bands)


def runs_of(steps: Array, length: int) -> Array:
    """Cut the last rows of an array into as many whole runs as fit, along a new first axis."""
    count = len(steps) // length
    return steps[len(steps) - count * length :].reshape(count, length, *steps.shape[1:])
