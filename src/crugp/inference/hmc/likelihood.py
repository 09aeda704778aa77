"""The likelihood given where every station is, and its gradient, outside JAX.

The gradient is ½ tr((ααᵀ − K⁻¹) ∂K), so one inverse gives each covariance's pull, and one pass
over the pairs hands those pulls to the positions. XLA is several times slower at both.
"""

import numpy as np
from scipy.linalg import blas
from scipy.sparse import csr_array

from crugp.inference import linalg
from crugp.inference.compiled import compiled
from crugp.inference.problem import JITTER, Model, Observations, Parameters, Trend
from crugp.inference.vecchia import batched
from crugp.inference.vecchia.ordering import conditioning_sets, maxmin_order
from crugp.inference.vecchia.pattern import Pattern
from crugp.model.geometry import Array, Index
from crugp.model.stations import Stations

DENSE_UP_TO = 700


class PlacedLikelihood:
    """log p(values | parameters, positions), with any trend integrated out under a flat prior."""

    def __init__(self, model: Model, data: Observations, inflation: float = 0.0) -> None:
        self.kernel, self.data, self.inflation = model.kernel, data, inflation
        self.stations = Stations(data.sites)
        sparse = model.uses_vecchia(len(data), DENSE_UP_TO)
        self.solver = (_Vecchia if sparse else _Dense)(model, data)
        first, second, self.mix = _station_pairs(
            self.stations, self.solver.first, self.solver.second
        )
        # Unsigned indices spare compiled loops a test for negative ones.
        self.first, self.second = first.astype(np.uint32), second.astype(np.uint32)
        self.own = np.bincount(self.stations.owner, self.stations.weight**2)
        self.share = 1 / data.sites.counts

    def __call__(self, parameters: Parameters, positions: Array) -> tuple[float, Array, Array]:
        """The value, and its gradients in the parameters and in the embedded positions."""
        (tau2, beta, _), size, geometry = parameters, len(self.data), self.data.sites.geometry
        chord = _chords(positions, self.first, self.second)
        distance = self.kernel.from_chord(chord, geometry)
        signal, slope = self.kernel.with_slope(distance, beta)
        own = self.own
        if self.mix is not None:
            signal, within = np.split(self.mix @ signal, [-size])
            own = own + within
        noise = self.data.noise(parameters) + self.inflation
        # The solvers work in units of τ², which saves passes over the pairs.
        value, pull, own_pull = self.solver.adjoint(signal, own + noise / tau2, tau2)
        by_tau2 = (pull @ signal + own_pull @ (own + JITTER)) / tau2
        if self.mix is not None:
            pull = self.mix.T @ np.concatenate([pull, own_pull])
        slope *= pull
        by_parameters = np.array([by_tau2, slope.sum() / beta, own_pull @ self.share / tau2])
        if not self.stations.moving.size:
            return value, by_parameters, np.zeros_like(positions)
        if not self.kernel.chordal:
            slope *= geometry.arc_slope(chord)
        slope /= distance * chord + 1e-300
        return (
            value,
            by_parameters,
            self.kernel.power * _push(positions, self.first, self.second, slope),
        )


class _Dense:
    def __init__(self, model: Model, data: Observations) -> None:
        self.second, self.first = np.triu_indices(len(data), 1)
        self.columns = model.columns(data)
        self.matrix = np.empty((len(data), len(data)), order="F")

    def adjoint(self, pairs: Array, variances: Array, tau2: float) -> tuple[float, Array, Array]:
        """The log density when K is τ² times these entries, and its derivative in each."""
        _unpack(pairs, variances, self.matrix)
        whitener = linalg.invert_lower(linalg.cholesky(self.matrix))
        white = blas.dtrmm(1.0, whitener, self.columns, lower=True)
        value, mixing = _integrate_trend(white.T @ white, len(variances), tau2)
        value += np.log(whitener.diagonal()).sum()
        solved = blas.dtrmm(1.0, whitener, white, lower=True, trans_a=True)
        precision = linalg.lower_precision(whitener)
        pulls = blas.dgemm(
            1.0, solved @ mixing, solved, -1.0, precision, trans_b=True, overwrite_c=True
        )
        return value, _pack(pulls), pulls.diagonal() / 2


class _Vecchia:
    def __init__(self, model: Model, data: Observations) -> None:
        embedded = data.sites.embedded
        sets = conditioning_sets(embedded, maxmin_order(embedded), model.neighbours)
        self.pattern, self.columns = Pattern(sets, len(data)), model.columns(data).T.copy()
        self.first, self.second = self.pattern.first, self.pattern.second

    def adjoint(self, pairs: Array, variances: Array, tau2: float) -> tuple[float, Array, Array]:
        kept = []
        for block in self.pattern.blocks(pairs, variances):
            white = batched.forward(block.factor, block.take(self.columns))
            kept.append(
                (block.slots, block.whitener, white[:, -1], batched.backward(block.factor, white))
            )
        innovations = np.hstack([own for _, _, own, _ in kept])
        value, mixing = _integrate_trend(innovations @ innovations.T, len(variances), tau2)
        pulls = np.zeros(len(pairs) + len(variances) + 2)
        for slots, whitener, own, solved in kept:
            value += np.log(whitener[-1]).sum()
            mixed = mixing @ own
            partner = (
                np.einsum("cl,ckl->kl", mixed, solved) - ((mixed * own).sum(0) + 1) / 2 * whitener
            )
            batched.scatter(pulls, slots, whitener, partner)
        return value, pulls[: len(pairs)], pulls[len(pairs) : -2]


def _integrate_trend(gram: Array, size: int, tau2: float) -> tuple[float, Array]:
    """The log density but for the whitener's determinant, and −2 × its derivative in `gram`."""
    if len(gram) == 1:
        return -(gram[0, 0] / tau2 + size * np.log(tau2)) / 2, np.array([[1 / tau2]])
    trend = Trend.from_gram(gram)
    mixing = np.outer(trend.residual, trend.residual / tau2)
    mixing[1:, 1:] += trend.covariance
    log_volume = np.linalg.slogdet(tau2 * trend.covariance)[1]
    return (log_volume - trend.misfit / tau2 - size * np.log(tau2)) / 2, mixing


def _station_pairs(
    stations: Stations, first: Index, second: Index
) -> tuple[Index, Index, csr_array | None]:
    """The pairs of stations behind pairs of sites, and the matrix that sums them back.

    Its rows are the given pairs, and then each site's pairs within itself.
    """
    size = len(stations.sites)
    if len(stations.owner) == size:
        return first, second, None
    every = np.arange(len(stations.owner))
    owned = csr_array((every + 1, (stations.owner, stations.slot))).toarray() - 1
    left, right = (owned[np.append(ends, np.arange(size))] for ends in (first, second))
    valid = (left[:, :, None] >= 0) & (right[:, None, :] >= 0)
    valid[-size:] &= ~np.eye(owned.shape[1], dtype=bool)
    row, a, b = np.nonzero(valid)
    left, right = left[row, a], right[row, b]
    weights = stations.weight[left] * stations.weight[right]
    return left, right, csr_array((weights, (row, np.arange(len(row)))), (len(valid), len(row)))


@compiled
def _chords(positions: Array, first: Index, second: Index) -> Array:
    squares = np.zeros(len(first))
    for axis in positions.T.copy():
        for pair in range(len(first)):
            squares[pair] += (axis[first[pair]] - axis[second[pair]]) ** 2
    return np.sqrt(squares)


@compiled
def _push(positions: Array, first: Index, second: Index, strength: Array) -> Array:
    """Sum over each point's pairs of `strength` times the vector from its partner."""
    forces = np.zeros(positions.shape)
    for pair in range(len(first)):
        i, j = first[pair], second[pair]
        for axis in range(positions.shape[1]):
            force = strength[pair] * (positions[i, axis] - positions[j, axis])
            forces[i, axis] += force
            forces[j, axis] -= force
    return forces


@compiled
def _unpack(pairs: Array, diagonal: Array, matrix: Array) -> None:
    start = 0
    for j in range(len(matrix)):
        matrix[j, j], below = diagonal[j], matrix[j + 1 :, j]
        entries = pairs[start : start + len(below)]
        for i in range(len(below)):
            below[i] = entries[i]
        start += len(below)


@compiled
def _pack(matrix: Array) -> Array:
    pairs, start = np.empty(len(matrix) * (len(matrix) - 1) // 2), 0
    for j in range(len(matrix)):
        below = matrix[j + 1 :, j]
        entries = pairs[start : start + len(below)]
        for i in range(len(below)):
            entries[i] = below[i]
        start += len(below)
    return pairs
