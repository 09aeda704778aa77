"""The likelihood given where every station is, and its gradient, outside JAX.

The gradient is ½ tr((ααᵀ − K⁻¹) ∂K), so one inverse gives the gradient in each entry of K, and
one pass over the pairs carries that to the positions. XLA is several times slower at both.
"""

import numpy as np

from crugp.covariance.pairs import Listed
from crugp.inference import linalg
from crugp.inference.compiled import compiled
from crugp.inference.hmc.chain_rule import HeldTerms, MovingTerms
from crugp.inference.hmc.moving_pairs import AllPairs, ListedPairs
from crugp.inference.problem import Model, Observations, Trend
from crugp.inference.vecchia import batched
from crugp.inference.vecchia.ordering import conditioning_sets, maxmin_order
from crugp.inference.vecchia.pattern import Pattern
from crugp.model.geometry import Array
from crugp.model.stations import Stations

DENSE_UP_TO = 700


class PlacedLikelihood:
    """log p(values | parameters, positions), with any trend integrated out under a flat prior."""

    def __init__(self, model: Model, data: Observations, inflation: float = 0.0) -> None:
        self.covariance, self.inflation = model.covariance, inflation
        self.stations = Stations(data.sites)
        sparse = model.uses_vecchia(data.sites, DENSE_UP_TO)
        self.solver = (_Vecchia if sparse else _Dense)(model, data)
        pairs, terms = self.solver.pairs, model.covariance.terms
        self.moving = MovingTerms([t for t in terms if t.moves], self.stations, pairs)
        listed = Listed(data.sites, pairs.first.astype(np.int32), pairs.second.astype(np.int32))
        self.held = HeldTerms([t for t in terms if not t.moves], listed, model.fixed)
        self.entries = np.empty(len(pairs.first) + len(data))
        self.variances = self.entries[len(pairs.first) :]

    def __call__(self, parameters: Array, positions: Array) -> tuple[float, Array, Array]:
        """The value, and its gradients in the parameters and in the embedded positions."""
        values = dict(zip(self.covariance.names, parameters, strict=True))
        self.moving.entries(values, positions, out=self.entries)
        self.held.add_entries(values, out=self.entries)
        self.variances += self.inflation
        value, by_entry = self.solver.with_gradient(self.entries)
        by_parameter = dict.fromkeys(values, 0.0)
        self.held.chain(by_entry, by_parameter)
        by_position = self.moving.chain(by_entry, positions, by_parameter)
        units = np.where(self.covariance.is_log, parameters, 1.0)
        return value, np.array(list(by_parameter.values())) / units, by_position


class _Dense:
    def __init__(self, model: Model, data: Observations) -> None:
        self.pairs, self.columns = AllPairs(len(data)), model.columns(data)
        self.matrix = np.empty((len(data), len(data)), order="F")
        self.by_entry = np.empty(len(self.pairs.first) + len(data))

    def with_gradient(self, entries: Array) -> tuple[float, Array]:
        """The log density when K has these entries, and its derivative in each."""
        _unpack(entries, entries[-len(self.matrix) :], self.matrix)
        whitener = linalg.inverse_factor(self.matrix)
        white = whitener @ self.columns
        value, mixing = _integrate_trend(white.T @ white)
        value += np.log(whitener.diagonal()).sum()
        solved = white.T @ whitener
        _pack_gradient(mixing @ solved, solved, linalg.lower_precision(whitener), self.by_entry)
        return value, self.by_entry


class _Vecchia:
    def __init__(self, model: Model, data: Observations) -> None:
        embedded = data.sites.embedded
        sets = conditioning_sets(embedded, maxmin_order(embedded), model.neighbours)
        self.pattern, self.columns = Pattern(sets, len(data)), model.columns(data).T.copy()
        self.pairs = ListedPairs(self.pattern.first, self.pattern.second)

    def with_gradient(self, entries: Array) -> tuple[float, Array]:
        kept = []
        for block in self.pattern.blocks(entries):
            white = batched.forward(block.factor, batched.take(self.columns, block.members))
            kept.append(
                (
                    block.slots,
                    block.whitener,
                    white[:, -1].copy(),
                    batched.backward(block.factor, white),
                )
            )
        innovations = np.hstack([own for _, _, own, _ in kept])
        value, mixing = _integrate_trend(innovations @ innovations.T)
        by_entry = np.zeros(len(entries) + 2)
        for slots, whitener, own, solved in kept:
            partner, log_scale = _partner(mixing, own, solved, whitener)
            value += log_scale
            batched.scatter(by_entry, slots, whitener, partner)
        return value, by_entry[:-2]


def _integrate_trend(gram: Array) -> tuple[float, Array]:
    if len(gram) == 1:
        return -gram[0, 0] / 2, np.ones((1, 1))
    return Trend.from_gram(gram).log_density(restricted=True)


@compiled
def _partner(mixing: Array, own: Array, solved: Array, whitener: Array) -> tuple[Array, float]:
    """The y whose product with a set's whitener is the gradient; and the sum of its log scales."""
    mixed = np.zeros(own.shape)
    for c in range(len(own)):
        for other in range(len(own)):
            mixed[c] += mixing[c, other] * own[other]
    shrink, partner = ((mixed * own).sum(0) + 1) / 2, np.empty(whitener.shape)
    for k in range(len(partner)):
        for lane in range(len(shrink)):
            partner[k, lane] = -shrink[lane] * whitener[k, lane]
        for c in range(len(own)):
            for lane in range(len(shrink)):
                partner[k, lane] += mixed[c, lane] * solved[c, k, lane]
    return partner, np.log(whitener[-1]).sum()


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
def _pack_gradient(left: Array, right: Array, precision: Array, out: Array) -> None:
    """Write leftᵀright − precision to `out`: below the diagonal, and then half the diagonal."""
    diagonal, start = -np.diag(precision), 0
    for j in range(len(precision)):
        below = precision[j + 1 :, j]
        entries = out[start : start + len(below)]
        for i in range(len(below)):
            entries[i] = -below[i]
        for row in range(len(left)):
            factor, others = left[row, j], right[row, j + 1 :]
            diagonal[j] += factor * right[row, j]
            for i in range(len(below)):
                entries[i] += factor * others[i]
        start += len(below)
    out[start:] = diagonal / 2
