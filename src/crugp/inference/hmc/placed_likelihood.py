"""The likelihood given where every station is, and its gradient, outside JAX.

The gradient is ½ tr((ααᵀ − K⁻¹) ∂K), so one inverse gives the gradient in each entry of K, and
one pass over the pairs carries that to the positions. XLA is several times slower at both.

K is held as a list of "entries": the covariances of some pairs of values, and then every variance.
A name such as `by_entry` is the log likelihood's derivative in each entry.
"""

from typing import NamedTuple

import numpy as np

from crugp.covariance.pairs import Listed
from crugp.inference import linalg
from crugp.inference.compiled import compiled
from crugp.inference.hmc.chain_rule import HeldTerms, MovingTerms
from crugp.inference.hmc.moving_pairs import AllPairs, ListedPairs
from crugp.inference.problem import Model, Observations
from crugp.inference.trend import Trend
from crugp.inference.vecchia import batched
from crugp.inference.vecchia.ordering import conditioning_sets, maxmin_order
from crugp.inference.vecchia.pattern import PADDING, Pattern
from crugp.model.geometry import Array, Index
from crugp.model.stations import Stations

# `solver: auto` samples exactly up to this many values. It is lower than for kriging, since a chain
# inverts K thousands of times.
DENSE_UP_TO = 700


class PlacedScore(NamedTuple):
    """A log likelihood without its constant, and its gradients."""

    value: float
    by_parameter: Array  # In each parameter on its own scale.
    by_position: Array  # In each station's embedded position, shaped (station, axis).


class PlacedLikelihood:
    """log p(values | parameters, positions), with any trend integrated out under a flat prior.

    `inflation` is added to every value's variance, and may be changed between calls.
    """

    def __init__(self, model: Model, data: Observations, inflation: float = 0.0) -> None:
        self.covariance = model.covariance
        self.inflation = inflation
        self.stations = Stations(data.sites)
        self.density: _DenseDensity | _VecchiaDensity
        if model.uses_vecchia(data.sites, DENSE_UP_TO):
            self.density = _VecchiaDensity(model, data)
        else:
            self.density = _DenseDensity(model, data)
        pairs = self.density.pairs
        terms = model.covariance.terms
        self.moving = MovingTerms([term for term in terms if term.moves], self.stations, pairs)
        listed = Listed(data.sites, pairs.first.astype(np.int32), pairs.second.astype(np.int32))
        self.held = HeldTerms([term for term in terms if not term.moves], listed, model.fixed)
        self.entries = np.empty(len(pairs.first) + len(data))
        self.variances = self.entries[len(pairs.first) :]

    def __call__(self, parameters: Array, positions: Array) -> PlacedScore:
        """Score the model's parameters, with every station at its embedded position."""
        values = dict(zip(self.covariance.names, parameters, strict=True))
        self.moving.entries(values, positions, out=self.entries)
        self.held.add_entries(values, out=self.entries)
        self.variances += self.inflation
        value, by_entry = self.density.with_gradient(self.entries)
        by_parameter = dict.fromkeys(values, 0.0)
        self.held.chain(by_entry, by_parameter)
        by_position = self.moving.chain(by_entry, positions, by_parameter)
        # A term's slope is in the logarithm of a parameter that `is_log`.
        units = np.where(self.covariance.is_log, parameters, 1.0)
        return PlacedScore(value, np.array(list(by_parameter.values())) / units, by_position)


class _DenseDensity:
    """The exact normal density of the values, as a function of all the entries of K."""

    def __init__(self, model: Model, data: Observations) -> None:
        self.pairs = AllPairs(len(data))
        self.columns = model.columns(data)
        self.matrix = np.empty((len(data), len(data)), order="F")
        self.by_entry = np.empty(len(self.pairs.first) + len(data))

    def with_gradient(self, entries: Array) -> tuple[float, Array]:
        """Return the log density when K has these entries, and its derivative in each."""
        _unpack(entries, self.matrix)
        whitener = linalg.inverse_factor(self.matrix)
        white = whitener @ self.columns
        value, mixing = _integrate_trend(white.T @ white)
        value += np.log(whitener.diagonal()).sum()
        solved = white.T @ whitener
        _pack_gradient(mixing @ solved, solved, linalg.lower_precision(whitener), self.by_entry)
        return value, self.by_entry


class _SolvedSets(NamedTuple):
    """What the gradient needs of one `Block` of sets, once the trend is known."""

    slots: Index
    whitener: Array
    innovations: Array  # Of each set's own value, in each column of [y X].
    solved: Array  # Each set's K⁻¹[y X], shaped (column, member, set).


class _VecchiaDensity:
    """Vecchia's density of the values, as a function of the entries of K that its sets need.

    The sets are those of the recorded places, and stay the same as the stations move.
    """

    def __init__(self, model: Model, data: Observations) -> None:
        embedded = data.sites.embedded
        sets = conditioning_sets(embedded, maxmin_order(embedded), model.neighbours)
        self.pattern = Pattern(sets, len(data))
        self.columns = model.columns(data).T.copy()
        self.pairs = ListedPairs(self.pattern.first, self.pattern.second)

    def with_gradient(self, entries: Array) -> tuple[float, Array]:
        """Return the log density when K has these entries, and its derivative in each."""
        blocks = []
        for block in self.pattern.blocks(entries):
            white = batched.forward(block.factor, batched.take(self.columns, block.members))
            solved = batched.backward(block.factor, white)
            blocks.append(_SolvedSets(block.slots, block.whitener, white[:, -1].copy(), solved))
        innovations = np.hstack([sets.innovations for sets in blocks])
        value, mixing = _integrate_trend(innovations @ innovations.T)
        by_entry = np.zeros(len(entries) + len(PADDING))
        for sets in blocks:
            partner, log_scale = _partner(mixing, sets.innovations, sets.solved, sets.whitener)
            value += log_scale
            batched.scatter(by_entry, sets.slots, sets.whitener, partner)
        return value, by_entry[: len(entries)]


def _integrate_trend(gram: Array) -> tuple[float, Array]:
    """Return the restricted `Trend.log_density`, by a short cut if the mean is known."""
    if len(gram) == 1:
        return -gram[0, 0] / 2, np.ones((1, 1))
    return Trend.from_gram(gram).log_density(restricted=True)


@compiled
def _partner(
    mixing: Array, innovations: Array, solved: Array, whitener: Array
) -> tuple[Array, float]:
    """Return each set's vector p, and the sum of the logs of the whiteners' last entries.

    A set's log density changes by wᵀ ∂K p, where w is its whitener. With a known mean and the
    innovation e, p = e K⁻¹y − ½ (e² + 1) w. `mixing` combines the columns to allow for a trend.
    """
    column_count = len(innovations)
    mixed = np.zeros(innovations.shape)
    for column in range(column_count):
        for other in range(column_count):
            mixed[column] += mixing[column, other] * innovations[other]
    shrink = ((mixed * innovations).sum(0) + 1) / 2
    partner = np.empty(whitener.shape)
    for member in range(len(partner)):
        for lane in range(len(shrink)):
            partner[member, lane] = -shrink[lane] * whitener[member, lane]
        for column in range(column_count):
            for lane in range(len(shrink)):
                partner[member, lane] += mixed[column, lane] * solved[column, member, lane]
    return partner, np.log(whitener[-1]).sum()


@compiled
def _unpack(entries: Array, matrix: Array) -> None:
    """Write a list of entries, in the order of `AllPairs`, into a matrix's lower triangle."""
    size = len(matrix)
    first_variance = len(entries) - size
    start = 0
    for j in range(size):
        matrix[j, j] = entries[first_variance + j]
        below = matrix[j + 1 :, j]
        column = entries[start : start + len(below)]
        for i in range(len(below)):
            below[i] = column[i]
        start += len(below)


@compiled
def _pack_gradient(left: Array, right: Array, precision: Array, out: Array) -> None:
    """Write leftᵀright − precision to `out`, as a list of entries in the order of `AllPairs`.

    A variance appears in K once and a pair twice, so the diagonal is halved.
    """
    size = len(precision)
    diagonal = out[len(out) - size :]
    start = 0
    for j in range(size):
        below = precision[j + 1 :, j]
        column = out[start : start + len(below)]
        diagonal[j] = -precision[j, j]
        for i in range(len(below)):
            column[i] = -below[i]
        for row in range(len(left)):
            factor = left[row, j]
            others = right[row, j + 1 :]
            diagonal[j] += factor * right[row, j]
            for i in range(len(below)):
                column[i] += factor * others[i]
        diagonal[j] /= 2
        start += len(below)
