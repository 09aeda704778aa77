"""The exact solver: one Cholesky factor of the whole covariance matrix."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from crugp.caching import cached_property
from crugp.covariance.pairs import Matrix
from crugp.covariance.parameters import Named
from crugp.covariance.total import Slope
from crugp.inference import linalg
from crugp.inference.problem import Model, Observations, Score, Trend
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites

_ENTRIES_AT_ONCE = 2**21


class DenseLikelihood:
    """The (pseudo-)likelihood, with the trend at its best or, if `restricted`, integrated out."""

    rough_score = None  # No part of it is quicker.

    def __init__(self, model: Model, data: Observations, restricted: bool = False) -> None:
        self.columns, self.restricted = model.columns(data), restricted
        self.covariance = model.covariance.among(Matrix(data.sites))
        self._latest: _Inverted | None = None

    def score(self, parameters: Named) -> Score:
        """The information here is the average of observed and expected, which costs only O(n²)."""
        score, inverted = self._score(parameters)
        # `fisher` mostly follows the last score. Pooled fits hold too many matrices to keep more.
        self._latest = None if self.restricted else inverted
        return score

    def _score(self, parameters: Named) -> tuple[Score, "_Inverted"]:
        self._latest = None
        matrix, slopes = self.covariance.with_slopes(parameters)
        whitener = linalg.inverse_factor(matrix)
        white = linalg.whiten(whitener, self.columns)
        solved, trend = linalg.whiten(whitener, white, back=True), Trend.from_gram(white.T @ white)
        value, mixing = trend.log_density(restricted=self.restricted)
        value += np.log(whitener.diagonal()).sum()
        changes = [_times(slope, solved, self.columns) for slope in slopes]
        white_changes = linalg.whiten(whitener, np.array(changes).dot(trend.residual).T)
        information = white_changes.T @ white_changes
        if self.restricted:
            along = white[:, 1:].T @ white_changes
            information -= along.T @ trend.covariance @ along
        precision = linalg.lower_precision(whitener)
        gradient = [
            np.vdot(mixing, solved.T @ change) - _trace(slope, precision)
            for slope, change in zip(slopes, changes, strict=True)
        ]
        inverted = _Inverted(parameters, precision, slopes, solved[:, 1:], trend)
        return Score(value, np.array(gradient) / 2, information / 2), inverted

    def fisher(self, parameters: Named) -> Array:
        """The paper's H: ½ tr(K⁻¹ ∂K K⁻¹ ∂K), with the trend projected out if `restricted`."""
        latest = self._latest
        if latest is None or latest.parameters != parameters:
            latest = self._score(parameters)[1]
        _, lower, slopes, solved, trend = latest
        precision, projector = linalg.mirrored(lower), np.eye(len(lower))
        if self.restricted:
            precision -= solved @ trend.covariance @ solved.T
            projector -= self.columns[:, 1:] @ trend.covariance @ solved.T
        terms = [_times(slope, precision, projector) for slope in slopes]
        flipped = (term.T.copy() for term in terms)
        return np.array([[np.vdot(left, right) / 2 for right in terms] for left in flipped])


class _Inverted(NamedTuple):
    parameters: Named
    lower_precision: Array
    slopes: list[Slope]
    solved_design: Array
    trend: Trend


def _times(slope: Slope, columns: Array, k_times_columns: Array) -> Array:
    product = slope.diagonal[:, None] * columns
    if slope.entries is not None:
        product += slope.entries @ columns
    if slope.with_total:
        product += k_times_columns
    return product


def _trace(slope: Slope, lower_precision: Array) -> float:
    """tr(K⁻¹ ∂K)."""
    own = lower_precision.diagonal()
    trace = own @ slope.diagonal + slope.with_total * len(own)
    if slope.entries is not None:
        trace += 2 * np.vdot(lower_precision.T, slope.entries) - own @ slope.entries.diagonal()
    return float(trace)


class DenseFactor:
    """K at given parameters, ready to solve with."""

    def __init__(self, model: Model, data: Observations, parameters: Named) -> None:
        self.matrix = model.covariance.matrix(data.sites, parameters)
        self.whitener = linalg.inverse_factor(self.matrix.copy())

    def solve(self, matrix: Array) -> Array:
        return linalg.whiten(self.whitener, linalg.whiten(self.whitener, matrix), back=True)

    def precision_diagonal(self) -> Array:
        return self._precision_diagonal

    def precision_block(self, rows: Index) -> Array:
        return self._precision[np.ix_(rows, rows)]

    def tiles(self, targets: Sites) -> Iterator[Index]:
        """Groups of the targets, which can be predicted apart."""
        step = max(_ENTRIES_AT_ONCE // len(self.matrix), 256)
        for start in range(0, len(targets), step):
            yield np.arange(start, min(start + step, len(targets)))

    def neighbourhoods(
        self, targets: Sites, tile: Index
    ) -> Iterator[tuple[Index, Index, "DenseFactor"]]:
        """Parts of a tile, the observations that predict each, and the factor of those."""
        yield tile, np.arange(len(self.matrix)), self

    @cached_property
    def _precision_diagonal(self) -> Array:
        return np.vecdot(self.whitener.T, self.whitener.T)

    @cached_property
    def _precision(self) -> Array:
        return linalg.mirrored(linalg.lower_precision(self.whitener.copy(order="F")))
