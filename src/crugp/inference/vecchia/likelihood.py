"""Vecchia's likelihood, with its exact gradient and Fisher information."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from crugp.covariance.pairs import Listed
from crugp.covariance.parameters import Named
from crugp.inference.problem import Model, Observations, Score, Trend
from crugp.inference.threaded import in_threads
from crugp.inference.vecchia import batched
from crugp.inference.vecchia.ordering import conditioning_sets, is_clustered, maxmin_order, widened
from crugp.inference.vecchia.pattern import Pattern, parts_of
from crugp.model.geometry import Array, Index

_PARTS_KEPT = 40  # Each holds about 70 MB.


class VecchiaLikelihood:
    """The same interface as `DenseLikelihood`, in time linear in the observations.

    The sets are taken in parts. Those beyond what memory allows are built again at each score.
    """

    def __init__(self, model: Model, data: Observations, restricted: bool = False) -> None:
        self.model, self.data, self.restricted = model, data, restricted
        self.columns = model.columns(data).T
        embedded, neighbours = data.sites.embedded, model.neighbours
        # In a cluster the nearest values mostly repeat one another, and hide less of the rest.
        if is_clustered(embedded, neighbours):
            neighbours = widened(neighbours, len(data))
        self.sets = conditioning_sets(embedded, maxmin_order(embedded), neighbours)
        parts = parts_of(embedded, self.sets)
        stride = -(-len(parts) // _PARTS_KEPT)
        self.kept = list(in_threads(self._part, parts[::stride]))
        self.others = [rows for number, rows in enumerate(parts) if number % stride]
        self._latest: tuple[Named, Score] | None = None

    def score(self, parameters: Named) -> Score:
        if self._latest is None or self._latest[0] != parameters:
            rest = in_threads(lambda rows: self._part(rows).sums(parameters), self.others)
            self._latest = parameters, self._total([*self._kept_sums(parameters), *rest])
        return self._latest[1]

    @property
    def rough_score(self) -> Callable[[Named], Score] | None:
        """Of the kept parts, if there are others. It is quick, and peaks near the whole's peak."""
        return (lambda at: self._total(self._kept_sums(at))) if self.others else None

    def fisher(self, parameters: Named) -> np.ndarray:
        return self.score(parameters).information

    def _part(self, rows: Index) -> "_Part":
        pattern, involved = Pattern.within(self.sets[rows])
        return _Part(self.model, self.data[involved], self.columns[:, involved], pattern)

    def _kept_sums(self, parameters: Named) -> Iterable["_Sums"]:
        return in_threads(lambda part: part.sums(parameters), self.kept)

    def _total(self, parts: Iterable["_Sums"]) -> Score:
        log_scale, gram, fit, trace, information = (
            np.sum(each, 0) for each in zip(*parts, strict=True)
        )
        value, mixing = Trend.from_gram(gram).log_density(restricted=self.restricted)
        return Score(log_scale + value, (fit * mixing).sum((1, 2)) - trace / 2, information)


class _Sums(NamedTuple):
    """The trend is known only at the end, so `gram` and `fit` are of every pair of columns."""

    log_scale: float
    gram: Array
    fit: Array
    trace: Array
    information: Array


class _Part:
    """Some sets, and the `data` and `columns` of the points in them."""

    def __init__(self, model: Model, data: Observations, columns: Array, pattern: Pattern) -> None:
        self.columns, self.pattern = columns, pattern
        self.covariance = model.covariance.among(Listed(data.sites, pattern.first, pattern.second))

    def sums(self, parameters: Named) -> _Sums:
        """For each set, z is its whitened values and t is the last row of L⁻¹ ∂K L⁻ᵀ."""
        entries, slopes = self.covariance.with_slopes(parameters)
        count, size = len(self.columns), len(slopes)
        listed = {
            k: np.append(slope.entries, [0.0, 0.0])
            for k, slope in enumerate(slopes)
            if slope.entries is not None
        }
        with_total = np.array([slope.with_total for slope in slopes])
        rows = np.vstack([*self.columns, *(slope.diagonal for slope in slopes)])
        gram, fit = np.zeros((count, count)), np.zeros((size, count, count))
        log_scale, trace, information = 0.0, np.zeros(size), np.zeros((size, size))
        for block in self.pattern.blocks(entries):
            taken, whitener = batched.take(rows, block.members), block.whitener
            taken[count:] *= whitener
            for k, slope in listed.items():
                taken[count + k] += batched.multiply(slope, block.slots, whitener)
            white = batched.forward(block.factor, taken)
            z, t = white[:count], white[count:]
            t[with_total, -1] += 1
            own, flat = z[:, -1], t.reshape(size, -1)
            log_scale += np.log(whitener[-1]).sum()
            gram += own @ own.T
            fit += own @ (np.einsum("pkl,ckl->plc", t, z) - t[:, -1, :, None] * own.T / 2)
            trace += t[:, -1].sum(1)
            information += flat @ flat.T - t[:, -1] @ t[:, -1].T / 2
        return _Sums(log_scale, gram, fit, trace, information)
