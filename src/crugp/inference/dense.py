"""The exact solver: one Cholesky factor of the whole covariance matrix."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from crugp.covariance.pairs import Matrix, Mean
from crugp.covariance.parameters import Named
from crugp.covariance.total import Slope
from crugp.inference import linalg
from crugp.inference.interfaces import KrigedMean, Score, TargetGroup
from crugp.inference.local_factor import LocalFactor
from crugp.inference.problem import Model, Observations
from crugp.inference.trend import Trend
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites
from crugp.model.tiles import tiles

if TYPE_CHECKING:
    from crugp.inference.solved import Solved

# A tile's covariances with the values are held at once, and this many take 17 MB.
_ENTRIES_A_TILE = 2**21
# Narrower tiles would spend their time in reading the factor, and not in multiplying by it.
_FEWEST_TARGETS_A_TILE = 256
# The errors at this many of the targets are drawn jointly and exactly, at a cost of its cube.
_FIRST_SAMPLE_SIZE = 1500
# The other errors are drawn in groups of at most this many, each given some earlier ones.
_TARGETS_A_LATER_GROUP = 512


class _Inverted(NamedTuple):
    """What a score found on its way, from which `fisher` goes on."""

    parameters: Named
    lower_precision: Array  # The lower triangle of K⁻¹.
    slopes: list[Slope]  # ∂K, for each parameter.
    solved_design: Array  # K⁻¹X.
    trend: Trend


class DenseLikelihood:
    """The exact `Likelihood`, −½ log|K| − ½ (y − Xb)ᵀK⁻¹(y − Xb).

    Under location error the values are not normal, and this is the paper's pseudo-likelihood.
    The trend is at its best or, if `restricted`, integrated out.
    """

    rough_score = None  # No part of it is quicker.

    def __init__(self, model: Model, data: Observations, restricted: bool = False) -> None:
        self.columns = model.columns(data)
        self.restricted = restricted
        self.covariance = model.covariance.among(Matrix(data.sites))
        self._latest: _Inverted | None = None

    def score(self, parameters: Named) -> Score:
        """Return the log likelihood, its gradient and the average information.

        The gradient is ½ αᵀ∂Kα − ½ tr(K⁻¹∂K). The information is ½ (∂ᵢKα)ᵀK⁻¹(∂ⱼKα), the average
        of the observed and the expected, which costs only O(n²) once K is factorised (Gilmour,
        Thompson and Cullis, 1995). If `restricted`, the trend is projected out of K⁻¹ in both.
        """
        score, inverted = self._score(parameters)
        # `fisher` mostly follows the last score. Pooled fits hold too many matrices to keep more.
        self._latest = None if self.restricted else inverted
        return score

    def fisher(self, parameters: Named) -> Array:
        """Return the paper's H, ½ tr(K⁻¹∂ᵢK K⁻¹∂ⱼK), less the trend's part if `restricted`."""
        latest = self._latest
        if latest is None or latest.parameters != parameters:
            _, latest = self._score(parameters)
        precision = linalg.mirrored(latest.lower_precision)
        k_times_precision = np.eye(len(precision))
        if self.restricted:
            solved = latest.solved_design
            precision -= solved @ latest.trend.covariance @ solved.T
            k_times_precision -= self.columns[:, 1:] @ latest.trend.covariance @ solved.T
        products = [_slope_times(slope, precision, k_times_precision) for slope in latest.slopes]
        information = np.empty((len(products), len(products)))
        for row, product in enumerate(products):
            transposed = product.T.copy()
            information[row] = [np.vdot(transposed, other) / 2 for other in products]
        return information

    def _score(self, parameters: Named) -> tuple[Score, _Inverted]:
        """Return what `score` does, and the matrices that `fisher` needs."""
        self._latest = None  # Its matrices are freed before new ones are made.
        matrix, slopes = self.covariance.with_slopes(parameters)
        whitener = linalg.inverse_factor(matrix)
        white = linalg.whiten(whitener, self.columns)
        solved = linalg.whiten(whitener, white, back=True)
        trend = Trend.from_gram(white.T @ white)
        value, mixing = trend.log_density(restricted=self.restricted)
        value += np.log(whitener.diagonal()).sum()

        # Each change is ∂K K⁻¹[y X], which the trend's `residual` combines into ∂Kα.
        changes = [_slope_times(slope, solved, self.columns) for slope in slopes]
        white_changes = linalg.whiten(whitener, np.array(changes).dot(trend.residual).T)
        information = white_changes.T @ white_changes
        if self.restricted:
            along_trend = white[:, 1:].T @ white_changes
            information -= along_trend.T @ trend.covariance @ along_trend

        precision = linalg.lower_precision(whitener)
        gradient = [
            np.vdot(mixing, solved.T @ change) - _trace(slope, precision)
            for slope, change in zip(slopes, changes, strict=True)
        ]
        inverted = _Inverted(
            parameters=parameters,
            lower_precision=precision,
            slopes=slopes,
            solved_design=solved[:, 1:],
            trend=trend,
        )
        return Score(value, np.array(gradient) / 2, information / 2), inverted


def _slope_times(slope: Slope, columns: Array, k_times_columns: Array) -> Array:
    """Return ∂K times some columns. K times them is known, and serves where ∂K includes K."""
    product = slope.diagonal[:, None] * columns
    if slope.entries is not None:
        product += slope.entries @ columns
    if slope.with_total:
        product += k_times_columns
    return product


def _trace(slope: Slope, lower_precision: Array) -> float:
    """Return tr(K⁻¹∂K), given the lower triangle of K⁻¹."""
    diagonal = lower_precision.diagonal()
    trace = diagonal @ slope.diagonal
    if slope.with_total:
        trace += len(diagonal)
    if slope.entries is not None:
        twice_lower = 2 * np.vdot(lower_precision.T, slope.entries)
        trace += twice_lower - diagonal @ slope.entries.diagonal()
    return float(trace)


class DenseFactor(LocalFactor):
    """The exact `Factor`. Every target is kriged from all the values."""

    def __init__(self, model: Model, data: Observations, parameters: Named) -> None:
        super().__init__(model.covariance.matrix(data.sites, parameters))
        self.first_sample_size = _FIRST_SAMPLE_SIZE
        self.coarse_neighbours = model.neighbours

    def precision_block(self, rows: Index) -> Array:
        """Return a square part of K⁻¹ = L⁻ᵀL⁻¹, without forming the rest."""
        columns = self.whitener.T[rows]
        return columns @ columns.T

    def tiles(self, targets: Sites) -> Iterator[Index]:
        """Split the targets into runs, each small enough to hold its covariances at once."""
        length = max(_ENTRIES_A_TILE // len(self.matrix), _FEWEST_TARGETS_A_TILE)
        for start in range(0, len(targets), length):
            yield np.arange(start, min(start + length, len(targets)))

    def groups(self, targets: Sites, tile: Index) -> Iterator[TargetGroup]:
        """Yield the whole tile as one group, with every value."""
        size = len(self.matrix)
        yield TargetGroup(tile, rows=np.arange(size), is_close=np.ones(size, bool))

    def neighbourhood(self, rows: Index, is_close: Index) -> Self:
        """Return this factor itself, since every group has all the values."""
        return self

    def krige_mean(self, kriging: "Solved", pieces: Sites, weights: Array) -> KrigedMean:
        """Krige a weighted mean as one target: γ = K⁻¹k*, with the error k** − γᵀKγ."""
        covariance = kriging.model.covariance
        mean = Mean(pieces, weights)
        cross = covariance.with_mean(kriging.data.sites, mean, kriging.parameters)
        gamma = self.solve_vector(cross)
        prior = covariance.of_field(mean)(kriging.parameters).item()
        return KrigedMean(
            estimate=float(gamma @ kriging.residual),
            variance=float(prior - gamma @ self.matrix @ gamma),
            weights=gamma,
        )

    def error_reach(self, points: Array) -> Array:
        """Return infinity for each point, since the exact errors may be correlated from afar."""
        return np.full(len(points), np.inf)

    def sample_groups(self, sample: Sites, *, size: int, is_first: bool) -> Iterator[TargetGroup]:
        """Split a sample of targets into compact groups, each with every value."""
        # The first sample is drawn whole, for the sake of terms that link distant places. Ties in
        # spacing may have made it larger than was asked.
        most = 2 * self.first_sample_size if is_first else _TARGETS_A_LATER_GROUP
        for tile in tiles(sample.embedded, lambda rows: len(rows) <= most):
            yield from self.groups(sample, tile)
