"""The likelihood given where every station is, and its gradient, outside JAX.

The gradient is ½ tr((ααᵀ − K⁻¹) ∂K), so one inverse gives each covariance's pull, and one pass
over the pairs hands those pulls to the positions. XLA is several times slower at both.
"""

import numpy as np

from crugp.inference import linalg
from crugp.inference.compiled import compiled
from crugp.inference.hmc.pairs import AllPairs, ListedPairs, station_pairs
from crugp.inference.problem import JITTER, Model, Observations, Parameters, Trend
from crugp.inference.vecchia import batched
from crugp.inference.vecchia.ordering import conditioning_sets, maxmin_order
from crugp.inference.vecchia.pattern import Pattern
from crugp.model.geometry import EARTH_RADIUS, Array, Sphere
from crugp.model.stations import Stations

DENSE_UP_TO = 700
_PAIRS_IN_CACHE = 16_384


class PlacedLikelihood:
    """log p(values | parameters, positions), with any trend integrated out under a flat prior."""

    def __init__(self, model: Model, data: Observations, inflation: float = 0.0) -> None:
        self.kernel, self.data, self.inflation = model.kernel, data, inflation
        self.stations = Stations(data.sites)
        sparse = model.uses_vecchia(len(data), DENSE_UP_TO)
        self.solver = (_Vecchia if sparse else _Dense)(model, data)
        self.pairs, self.mix = station_pairs(self.stations, self.solver.pairs)
        self.own = np.bincount(self.stations.owner, self.stations.weight**2).astype(float)
        self.share = 1 / data.sites.counts
        follows_arcs = isinstance(data.sites.geometry, Sphere) and not model.kernel.chordal
        self.curvature = (2 * EARTH_RADIUS) ** -2 if follows_arcs else 0.0
        self.signal, self.slope, self.lever = np.empty((3, len(self.pairs.first)))

    def __call__(self, parameters: Parameters, positions: Array) -> tuple[float, Array, Array]:
        """The value, and its gradients in the parameters and in the embedded positions."""
        tau2, beta, _ = parameters
        self._correlate(positions, beta)
        signal, own = self.signal, self.own
        if self.mix is not None:
            signal, within = np.split(self.mix @ signal, [-len(own)])
            own = own + within
        noise = self.data.noise(parameters) + self.inflation
        # The solvers work in units of τ², which saves passes over the pairs.
        value, pull, own_pull = self.solver.adjoint(signal, own + noise / tau2, tau2)
        by_tau2 = (pull @ signal + own_pull @ (own + JITTER)) / tau2
        if self.mix is not None:
            pull = np.concatenate([pull, own_pull]) @ self.mix
        by_parameters = np.array([by_tau2, pull @ self.slope / beta, own_pull @ self.share / tau2])
        if not self.stations.moving.size:
            return value, by_parameters, np.zeros_like(positions)
        pull *= self.lever
        return value, by_parameters, self.kernel.power * self.pairs.push(positions, pull)

    def _correlate(self, positions: Array, beta: float) -> None:
        """Fill in each pair's correlation, its slope in log β, and its lever on the positions."""
        self.pairs.chords(positions, out=self.lever)
        for start in range(0, len(self.lever), _PAIRS_IN_CACHE):
            part = slice(start, start + _PAIRS_IN_CACHE)
            chord = self.lever[part]
            distance = self.kernel.from_chord(chord, self.data.sites.geometry)
            self.signal[part], self.slope[part] = self.kernel.with_slope(distance, beta)
            if self.stations.moving.size:
                _chords_to_levers(chord, distance, self.slope[part], self.curvature)


class _Dense:
    def __init__(self, model: Model, data: Observations) -> None:
        self.pairs, self.columns = AllPairs(len(data)), model.columns(data)
        self.matrix = np.empty((len(data), len(data)), order="F")
        self.pulls = np.empty(len(self.pairs.first))

    def adjoint(self, pairs: Array, variances: Array, tau2: float) -> tuple[float, Array, Array]:
        """The log density when K is τ² times these entries, and its derivative in each."""
        _unpack(pairs, variances, self.matrix)
        whitener = linalg.inverse_factor(self.matrix)
        white = whitener @ self.columns
        value, mixing = _integrate_trend(white.T @ white, len(variances), tau2)
        value += np.log(whitener.diagonal()).sum()
        solved = white.T @ whitener
        precision = linalg.lower_precision(whitener)
        return value, self.pulls, _pack_pulls(mixing @ solved, solved, precision, self.pulls)


class _Vecchia:
    def __init__(self, model: Model, data: Observations) -> None:
        embedded = data.sites.embedded
        sets = conditioning_sets(embedded, maxmin_order(embedded), model.neighbours)
        self.pattern, self.columns = Pattern(sets, len(data)), model.columns(data).T.copy()
        self.pairs = ListedPairs(self.pattern.first, self.pattern.second)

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


@compiled
def _chords_to_levers(chord: Array, distance: Array, slope: Array, curvature: float) -> None:
    """Replace each chord by slope / distance × ∂distance/∂chord / chord."""
    for k in range(len(chord)):
        cosine = np.sqrt(max(1 - curvature * chord[k] ** 2, 1e-14))
        chord[k] = slope[k] / (distance[k] * chord[k] * cosine + 1e-300)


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
def _pack_pulls(left: Array, right: Array, precision: Array, pulls: Array) -> Array:
    """Write leftᵀright − precision below the diagonal to `pulls`, and return half its diagonal."""
    diagonal, start = -np.diag(precision), 0
    for j in range(len(precision)):
        below = precision[j + 1 :, j]
        entries = pulls[start : start + len(below)]
        for i in range(len(below)):
            entries[i] = -below[i]
        for row in range(len(left)):
            factor, others = left[row, j], right[row, j + 1 :]
            diagonal[j] += factor * right[row, j]
            for i in range(len(below)):
                entries[i] += factor * others[i]
        start += len(below)
    return diagonal / 2
