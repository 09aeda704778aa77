"""Vecchia's likelihood, with its exact gradient and Fisher information."""

import numpy as np

from crugp.covariance.pairs import Listed
from crugp.covariance.parameters import Named
from crugp.inference.problem import Model, Observations, Score, Trend
from crugp.inference.vecchia import batched
from crugp.inference.vecchia.ordering import conditioning_sets, is_clustered, maxmin_order, widened
from crugp.inference.vecchia.pattern import Pattern


class VecchiaLikelihood:
    """The same interface as `DenseLikelihood`, in time and memory linear in the observations."""

    def __init__(self, model: Model, data: Observations, restricted: bool = False) -> None:
        self.columns, self.restricted = model.columns(data).T.copy(), restricted
        embedded, neighbours = data.sites.embedded, model.neighbours
        # In a cluster the nearest values mostly repeat one another, and hide less of the rest.
        if is_clustered(embedded, neighbours):
            neighbours = widened(neighbours, len(data))
        sets = conditioning_sets(embedded, maxmin_order(embedded), neighbours)
        self.pattern = Pattern(sets, len(data))
        pairs = Listed(data.sites, self.pattern.first, self.pattern.second)
        self.covariance = model.covariance.among(pairs)
        self._latest: tuple[Named, Score] | None = None

    def score(self, parameters: Named) -> Score:
        if self._latest is None or self._latest[0] != parameters:
            self._latest = parameters, self._score(parameters)
        return self._latest[1]

    def fisher(self, parameters: Named) -> np.ndarray:
        return self.score(parameters).information

    def _score(self, parameters: Named) -> Score:
        """For each set, z is its whitened values and t is the last row of L⁻¹ ∂K L⁻ᵀ."""
        entries, slopes = self.covariance.with_slopes(parameters)
        count, size = len(self.columns), len(slopes)
        listed = {
            k: np.append(slope.entries, [0.0, 0.0])
            for k, slope in enumerate(slopes)
            if slope.entries is not None
        }
        with_total = np.array([slope.with_total for slope in slopes])
        rows = np.vstack([self.columns, *(slope.diagonal for slope in slopes)])
        # The trend is known only at the end, so sums are kept for every pair of columns.
        gram, fit = np.zeros((count, count)), np.zeros((size, count, count))
        log_scale, trace, information = 0.0, np.zeros(size), np.zeros((size, size))
        for block in self.pattern.blocks(entries):
            taken, whitener = block.take(rows), block.whitener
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
        value, mixing = Trend.from_gram(gram).log_density(restricted=self.restricted)
        return Score(log_scale + value, (fit * mixing).sum((1, 2)) - trace / 2, information)
