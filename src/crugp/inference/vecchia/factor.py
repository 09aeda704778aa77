"""Vecchia's sparse inverse Cholesky factors: of the values, and of their signal alone.

Near values hide far ones only if they are free of noise. So K is taken as the signal's
approximation plus the noise, and the values' own factor only speeds the solving of that sum
(compare Schäfer, Katzfuss and Owhadi, 2021).
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import LinearOperator, cg

from crugp.caching import cached_property
from crugp.covariance.pairs import Listed
from crugp.covariance.parameters import Named
from crugp.inference.compiled import compiled
from crugp.inference.interfaces import KrigedMean, TargetGroup
from crugp.inference.problem import Model, Observations
from crugp.inference.solved import Solved
from crugp.inference.threaded import in_threads
from crugp.inference.vecchia import integrals
from crugp.inference.vecchia.neighbourhoods import Neighbourhood, Surroundings, target_tiles
from crugp.inference.vecchia.ordering import conditioning_sets, is_clustered, maxmin_order, widened
from crugp.inference.vecchia.pattern import Pattern, parts_of
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites

# The shares of the noise to take out, tried in turn. What is left keeps a smooth signal's matrix
# regular. If none does, no noise is taken out.
_NOISE_SHARES = (0.98, 0.7)
# Conjugate gradients stop at this relative residual, far below the approximation's own error.
_TOLERANCE = 1e-6
# If they take more steps than this, the values' own factor gives the answer instead.
_MOST_ITERATIONS = 500
# Errors are drawn from a small first sample, since each of its targets brings its own values.
_FIRST_SAMPLE_SIZE = 16
# An error with many values between it and another tells nothing of that one. So the errors' reach
# is taken as this many times shorter than the span of a target's near values.
_SPANS_A_REACH = 1.5


class VecchiaFactor:
    """The approximate `Factor`. Each target is kriged from the values around it.

    Attributes
    ----------
    order, sets
        The max-min order of the values, and each one's neighbours and then itself.
    weights
        The sparse W with K⁻¹ ≈ WᵀW. Row i has the entries `weights[i]` in the columns `sets[i]`.
    noise
        The variance that is taken out of each value to leave its signal.
    signal_weights
        As `weights`, for K less that noise.
    """

    first_sample_size = _FIRST_SAMPLE_SIZE

    def __init__(self, model: Model, data: Observations, parameters: Named) -> None:
        self.model = model
        self.data = data
        self.parameters = parameters
        self.coarse_neighbours = model.neighbours // 3 + 1
        embedded = data.sites.embedded
        self.order = maxmin_order(embedded)
        self.sets = conditioning_sets(embedded, self.order, widened(model.neighbours, len(data)))
        # A value's own location error is noise too: it is what a mean of many stations loses.
        with_many_stations = data.sites.with_layers(counts=np.full(len(data), np.inf))
        total = model.covariance.among(Listed(data.sites))(parameters)
        noise = np.maximum(total - model.covariance.variance(with_many_stations, parameters), 0)
        for share in _NOISE_SHARES:
            with suppress(np.linalg.LinAlgError):
                self._factorise(share * noise)
                return
        self._factorise(np.zeros(len(data)))

    def solve(self, matrix: Array) -> Array:
        """Return K⁻¹ times a few columns, by conjugate gradients with WᵀW as the preconditioner."""
        shape = (len(self.data), len(self.data))
        covariance = LinearOperator(shape, self._covariance_times, dtype=float)
        rough_inverse = LinearOperator(shape, self._rough_solve, dtype=float)
        # Columns that are nearly alike would magnify the tolerance.
        basis, mixing = np.linalg.qr(matrix)
        solved = np.empty(basis.shape)
        for number, column in enumerate(basis.T):
            solution, failed = cg(
                covariance, column, rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS, M=rough_inverse
            )
            if failed:
                return rough_inverse @ matrix
            solved[:, number] = solution
        return solved @ mixing

    def precision_diagonal(self) -> Array:
        """Return the diagonal of WᵀW."""
        return (self._whitener**2).sum(axis=0)

    def precision_block(self, rows: Index) -> Array:
        """Return a square part of WᵀW."""
        columns = self._whitener[:, rows]
        return (columns.T @ columns).toarray()

    def tiles(self, targets: Sites) -> Iterator[Index]:
        """Split the targets into compact tiles."""
        return target_tiles(targets)

    def groups(self, targets: Sites, tile: Index) -> Iterator[TargetGroup]:
        """Split a tile into groups, each with its near values and some far ones."""
        return self.surroundings.groups(targets, tile)

    def neighbourhood(self, rows: Index, is_close: Index) -> Neighbourhood:
        """Return the exact factor of some values. All but the close ones stand for their signal."""
        matrix = self.model.covariance.matrix(self.data.sites[rows], self.parameters)
        return Neighbourhood(matrix, noise=np.where(is_close, 0.0, self.noise[rows]))

    def krige_mean(self, kriging: Solved, pieces: Sites, weights: Array) -> KrigedMean:
        """Krige a weighted mean tile by tile, as `integrals` describes."""
        return integrals.krige_mean(kriging, self, pieces, weights)

    def error_reach(self, points: Array) -> Array:
        """Return a distance from each point that is a little inside its ring of near values."""
        return self.surroundings.span(points) / _SPANS_A_REACH

    def sample_groups(self, sample: Sites, *, size: int, is_first: bool) -> Iterator[TargetGroup]:
        """Split a sample into groups with at most `size` times `neighbours` near values."""
        for tile in target_tiles(sample):
            yield from self.surroundings.groups(sample, tile, size)

    @cached_property
    def surroundings(self) -> Surroundings:
        """The search trees that find the values around targets."""
        embedded = self.data.sites.embedded
        neighbours = self.model.neighbours
        return Surroundings(embedded, self.order, neighbours, is_clustered(embedded, neighbours))

    @cached_property
    def _whitener(self) -> csc_array:
        """W, stored by columns so that a few of them can be taken without a pass over the rest."""
        size, width = self.sets.shape
        columns = np.maximum(self.sets, 0).ravel()
        matrix = csr_array((self.weights.flatten(), columns, np.arange(size + 1) * width))
        matrix.eliminate_zeros()  # These are the sets' padding.
        return matrix.tocsc()

    def _rough_solve(self, vector: Array) -> Array:
        return self._whitener.T @ (self._whitener @ vector)

    def _covariance_times(self, vector: Array) -> Array:
        """Return K times a vector, as (S⁻¹S⁻ᵀ + noise) times it, for the signal's whitener S."""
        signal = vector.astype(float)
        _solve_transposed(self.sets, self.signal_weights, self.order, signal)
        _solve(self.sets, self.signal_weights, self.order, signal)
        return signal + self.noise * vector

    def _factorise(self, noise: Array) -> None:
        """Set `noise` and both kinds of weights, or raise `LinAlgError` if a set is singular."""
        self.noise = noise
        self.weights = np.empty(self.sets.shape)
        self.signal_weights = np.empty(self.sets.shape)
        parts = parts_of(self.data.sites.embedded, self.sets)
        for rows, found in zip(parts, in_threads(self._weights_of, parts), strict=True):
            self.weights[rows], self.signal_weights[rows] = found

    def _weights_of(self, rows: Index) -> tuple[Array, Array]:
        """Return some rows of `weights`, and the same rows of `signal_weights`."""
        pattern, involved = Pattern.within(self.sets[rows])
        pairs = Listed(self.data.sites[involved], pattern.first, pattern.second)
        entries = self.model.covariance.among(pairs)(self.parameters)
        of_values = np.hstack([block.whitener for block in pattern.blocks(entries)])
        pairs.variances(entries)[:] -= self.noise[involved]
        of_signal = np.hstack([block.whitener for block in pattern.blocks(entries)])
        return of_values.T, of_signal.T


@compiled
def _solve(sets: Index, weights: Array, order: Index, x: Array) -> None:
    """Overwrite x with W⁻¹x, by substitution. W is triangular if its rows are taken in `order`."""
    for point in order:
        for k in range(sets.shape[1] - 1):
            neighbour = sets[point, k]
            if neighbour >= 0:
                x[point] -= weights[point, k] * x[neighbour]
        x[point] /= weights[point, -1]


@compiled
def _solve_transposed(sets: Index, weights: Array, order: Index, x: Array) -> None:
    """Overwrite x with W⁻ᵀx, by substitution from the last point to the first."""
    for point in order[::-1]:
        x[point] /= weights[point, -1]
        for k in range(sets.shape[1] - 1):
            neighbour = sets[point, k]
            if neighbour >= 0:
                x[neighbour] -= weights[point, k] * x[point]
