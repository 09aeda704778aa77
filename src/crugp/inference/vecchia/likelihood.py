"""Vecchia's likelihood, with its exact gradient and Fisher information (Guinness, 2021)."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from crugp.covariance.pairs import Listed
from crugp.covariance.parameters import Named
from crugp.inference.interfaces import Score
from crugp.inference.problem import Model, Observations
from crugp.inference.threaded import in_threads
from crugp.inference.trend import Trend
from crugp.inference.vecchia import batched
from crugp.inference.vecchia.ordering import conditioning_sets, is_clustered, maxmin_order, widened
from crugp.inference.vecchia.pattern import PADDING, Pattern, parts_of
from crugp.model.geometry import Array, Index

# At most this many parts are kept from one score to the next. Each holds about 70 MB.
_PARTS_KEPT = 40


class _SetSums(NamedTuple):
    """Sums over some sets. The trend is known only at the end, so they keep [y X]'s columns apart.

    For one set, z = L⁻¹[y X] and e is its last row: the innovations of the set's own value. For one
    parameter, t is the last row of L⁻¹ ∂K L⁻ᵀ, and d is the last entry of t.
    """

    log_scale: float  # −log of the own value's conditional sd.
    gram: Array  # eeᵀ, shaped (column, column).
    fit: Array  # e (tᵀz − d e / 2)ᵀ, shaped (parameter, column, column).
    trace: Array  # d, for each parameter.
    information: Array  # tᵢᵀtⱼ − dᵢdⱼ / 2, shaped (parameter, parameter).


class _PartOfSets:
    """Some sets, with the `data` of the points in them and their `columns` [y X], as rows."""

    def __init__(self, model: Model, data: Observations, columns: Array, pattern: Pattern) -> None:
        self.columns = columns
        self.pattern = pattern
        self.covariance = model.covariance.among(Listed(data.sites, pattern.first, pattern.second))

    def sums(self, parameters: Named) -> _SetSums:
        """Return this part's share of the likelihood, in the symbols of `_SetSums`."""
        entries, slopes = self.covariance.with_slopes(parameters)
        column_count = len(self.columns)
        parameter_count = len(slopes)
        padded_slopes = {
            parameter: np.append(slope.entries, np.zeros(len(PADDING)))
            for parameter, slope in enumerate(slopes)
            if slope.entries is not None
        }
        includes_total = np.array([slope.with_total for slope in slopes])
        by_point = np.vstack([self.columns, [slope.diagonal for slope in slopes]])

        log_scale = 0.0
        gram = np.zeros((column_count, column_count))
        fit = np.zeros((parameter_count, column_count, column_count))
        trace = np.zeros(parameter_count)
        information = np.zeros((parameter_count, parameter_count))
        for block in self.pattern.blocks(entries):
            # One substitution serves the columns and, for each parameter, ∂K times the whitener.
            vectors = batched.take(by_point, block.members)
            changes = vectors[column_count:]
            changes *= block.whitener
            for parameter, slope in padded_slopes.items():
                changes[parameter] += batched.multiply(slope, block.slots, block.whitener)
            white = batched.forward(block.factor, vectors)
            z = white[:column_count]
            t = white[column_count:]
            t[includes_total, -1] += 1  # L⁻¹KL⁻ᵀ is the identity.
            e = z[:, -1]
            d = t[:, -1]
            t_of_all_sets = t.reshape(parameter_count, -1)
            log_scale += np.log(block.whitener[-1]).sum()
            gram += e @ e.T
            fit += e @ (np.einsum("pkl,ckl->plc", t, z) - d[:, :, None] * e.T / 2)
            trace += d.sum(1)
            information += t_of_all_sets @ t_of_all_sets.T - d @ d.T / 2
        return _SetSums(log_scale, gram, fit, trace, information)


class VecchiaLikelihood:
    """The approximate `Likelihood`, Σ log p(yᵢ | its neighbours), in time linear in the values.

    The sets are taken in parts. Those beyond what memory allows are built again at each score.
    """

    def __init__(self, model: Model, data: Observations, restricted: bool = False) -> None:
        self.model = model
        self.data = data
        self.restricted = restricted
        self.columns = model.columns(data).T
        embedded = data.sites.embedded
        neighbours = model.neighbours
        # In a cluster the nearest values mostly repeat one another, and hide less of the rest.
        if is_clustered(embedded, neighbours):
            neighbours = widened(neighbours, len(data))
        self.sets = conditioning_sets(embedded, maxmin_order(embedded), neighbours)
        parts = parts_of(embedded, self.sets)
        stride = math.ceil(len(parts) / _PARTS_KEPT)
        self.kept = list(in_threads(self._part, parts[::stride]))
        self.others = [rows for number, rows in enumerate(parts) if number % stride]
        self._latest: tuple[Named, Score] | None = None

    def score(self, parameters: Named) -> Score:
        """Return the log likelihood, its gradient and the expected information."""
        if self._latest is None or self._latest[0] != parameters:
            sums = list(self._kept_sums(parameters))
            sums += in_threads(lambda rows: self._part(rows).sums(parameters), self.others)
            self._latest = (parameters, self._total(sums))
        return self._latest[1]

    @property
    def rough_score(self) -> Callable[[Named], Score] | None:
        """The score of the kept parts alone, if there are others. It peaks near the true peak."""
        if not self.others:
            return None
        return lambda parameters: self._total(self._kept_sums(parameters))

    def fisher(self, parameters: Named) -> Array:
        """Return the expected information, which every score has already."""
        return self.score(parameters).information

    def _part(self, rows: Index) -> _PartOfSets:
        pattern, involved = Pattern.within(self.sets[rows])
        return _PartOfSets(self.model, self.data[involved], self.columns[:, involved], pattern)

    def _kept_sums(self, parameters: Named) -> Iterable[_SetSums]:
        return in_threads(lambda part: part.sums(parameters), self.kept)

    def _total(self, parts: Iterable[_SetSums]) -> Score:
        """Add up the parts, fit the trend to them all, and return the score."""
        by_field = zip(*parts, strict=True)
        total = _SetSums._make(np.sum(field, axis=0) for field in by_field)
        value, mixing = Trend.from_gram(total.gram).log_density(restricted=self.restricted)
        return Score(
            value=total.log_scale + value,
            gradient=(total.fit * mixing).sum(axis=(1, 2)) - total.trace / 2,
            information=total.information,
        )
