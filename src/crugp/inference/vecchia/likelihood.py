"""Vecchia's likelihood, with its exact gradient and Fisher information."""

import numpy as np

from crugp.inference.problem import JITTER, Model, Observations, Parameters, Score, Trend
from crugp.inference.vecchia import batched
from crugp.inference.vecchia.ordering import conditioning_sets, maxmin_order
from crugp.inference.vecchia.pattern import Pattern
from crugp.model.correlation import ListedCorrelation


class VecchiaLikelihood:
    """The same interface as `DenseLikelihood`, in time and memory linear in the observations."""

    def __init__(self, model: Model, data: Observations) -> None:
        self.data, self.columns = data, model.columns(data).T.copy()
        embedded = data.sites.embedded
        sets = conditioning_sets(embedded, maxmin_order(embedded), model.neighbours)
        self.pattern = Pattern(sets, len(data))
        self.correlation = ListedCorrelation(
            model.kernel, data.sites, self.pattern.first, self.pattern.second
        )
        self._latest: tuple[Parameters, Score] | None = None

    def score(self, parameters: Parameters) -> Score:
        if self._latest is None or self._latest[0] != parameters:
            self._latest = parameters, self._score(parameters)
        return self._latest[1]

    def fisher(self, parameters: Parameters) -> np.ndarray:
        return self.score(parameters).information

    def _score(self, parameters: Parameters) -> Score:
        """For each set, z is its whitened values and t is the last row of L⁻¹ ∂K L⁻ᵀ."""
        tau2, size, count = parameters.tau2, len(self.data), len(self.columns)
        value, slope = self.correlation.with_slope(parameters.beta)
        slope = np.append(tau2 * slope, [0.0, 0.0])
        noise = self.data.noise(parameters)
        rows = np.vstack([self.columns, JITTER * tau2 - noise, 1 / self.data.sites.counts])
        # The trend is known only at the end, so sums are kept for every pair of columns.
        gram, fit = np.zeros((count, count)), np.zeros((3, count, count))
        log_scale, trace, information = 0.0, np.zeros(3), np.zeros((3, 3))
        for block in self.pattern.blocks(tau2 * value[:-size], tau2 * value[-size:] + noise):
            taken, whitener = block.take(rows), block.whitener
            along_slope = batched.multiply(slope, block.slots, whitener)
            pushed = [taken[-2] * whitener, along_slope, taken[-1] * whitener]
            white = batched.forward(block.factor, np.concatenate([taken[:count], pushed]))
            z, t = white[:count], white[count:]
            t[0, -1] += 1  # K itself, in the derivative for log τ².
            own = z[:, -1]
            log_scale += np.log(whitener[-1]).sum()
            gram += own @ own.T
            fit += own @ (np.einsum("pkl,ckl->plc", t, z) - t[:, -1, :, None] * own.T / 2)
            trace += t[:, -1].sum(1)
            information += t.reshape(3, -1) @ t.reshape(3, -1).T - t[:, -1] @ t[:, -1].T / 2
        trend = Trend.from_gram(gram)
        gradient = fit @ trend.residual @ trend.residual - trace / 2
        return Score(log_scale - trend.misfit / 2, gradient, information)
