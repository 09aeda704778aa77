"""The sd at each anchor and season: its own values' variance, smoothed by kriging the logs."""

from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.special import digamma, polygamma

from crugp.covariance.learned.model import Smoothness, separations
from crugp.learning.history import History, season_weights
from crugp.model.geometry import Array, Index

_BANDWIDTH = 1.0  # months
# Neighbouring months and years are alike, so values tell less than their number suggests.
_INDEPENDENT_SHARE = 0.6
_LEAST_OF_TYPICAL = 1e-3
_ROUNDS = 6
_FITTED_ON = 400  # anchors


class Spread:
    """The `smoothness` of a record's log variances, and the sd that any of its steps give."""

    def __init__(self, history: History, weights: Array) -> None:
        self.history = history = _evened(history, weights)
        chords, zonal = separations(history.sites.points, history.sites.points)
        whole = _log_variances(history, np.ones(len(history.years), bool))
        self.smoothness, self.noise_factor = _fit(*whole, chords, zonal)
        self.prior = self.smoothness.at(chords, zonal)
        self.sd = np.array([self._smoothed(*each) for each in zip(*whole, strict=True)])

    def without(self, steps: Index, season: int) -> Array:
        """One season's sd at each anchor, had those `steps` not been seen."""
        logs, noise = (each[season] for each in _log_variances(self.history, ~steps))
        return self._smoothed(logs, noise) if np.isfinite(logs).any() else self.sd[season]

    def _smoothed(self, logs: Array, noise: Array) -> Array:
        known = np.flatnonzero(np.isfinite(logs))
        level, cross = logs[known].mean(), self.prior.take(known, 0)
        matrix = cross.take(known, 1) + np.diag(self.noise_factor * noise[known])
        return np.exp((level + cho_solve(cho_factor(matrix), logs[known] - level) @ cross) / 2)


def _evened(history: History, weights: Array) -> History:
    """As if every era varied like the steps of most weight.

    Otherwise a long record, which reaches into noisier times, would seem to vary more.
    """
    squares = history.values**2
    factors: Array = np.ones((len(weights), 1))
    for _ in range(_ROUNDS):
        variances = np.nanmean(squares / factors, 0)
        relative = squares / np.maximum(variances, _LEAST_OF_TYPICAL * variances.mean())
        factors = history.slow_mean(relative, np.ones(len(variances)))[:, None]
        factors = np.maximum(factors / np.average(factors[:, 0], weights=weights), 0.1)
    errors = history.error_variance / factors
    return replace(history, values=history.values / np.sqrt(factors), error_variance=errors)


def _log_variances(history: History, steps: Index) -> tuple[Array, Array]:
    """Unbiased logs of the variance less known errors, or NaN, and their sampling variances."""
    seasons, seen = history.seasons, history.seen & steps[:, None]
    pool = season_weights(seasons, _BANDWIDTH)[:, np.searchsorted(seasons, history.months)]
    squares = np.where(seen, history.values, 0.0) ** 2
    errors = np.where(seen, history.error_variance, 0.0)
    rough = squares.sum(0) / np.maximum(seen.sum(0), 1) + 1e-100
    weights = seen * (rough / (rough + errors)) ** 2
    total = pool @ weights + 1e-300
    observed = pool @ (weights * squares) / total
    # Stated errors may be too large, so they never take all of a variance.
    variance = np.maximum(observed - pool @ (weights * errors) / total, 0.1 * observed)
    freedom = _INDEPENDENT_SHARE * total**2 / (pool**2 @ weights**2 + 1e-300)
    known = (pool @ seen >= 1) & (variance > 0)
    typical = np.median(variance[known]) if known.any() else 1.0
    variance = np.maximum(variance, _LEAST_OF_TYPICAL * typical)
    half = np.maximum(freedom, 1.0) / 2
    logs = np.log(variance) - digamma(half) + np.log(half)
    return np.where(known, logs, np.nan), polygamma(1, half)


def _fit(logs: Array, noise: Array, chords: Array, zonal: Array) -> tuple[Smoothness, float]:
    """By maximum likelihood in up to two opposite seasons, with a factor on the noise."""
    rng, samples = np.random.default_rng(0), []
    for season in sorted({0, len(logs) // 2}):
        some = rng.permutation(np.flatnonzero(np.isfinite(logs[season])))[:_FITTED_ON]
        block, values = np.ix_(some, some), logs[season, some]
        samples.append((chords[block], zonal[block], noise[season, some], values - values.mean()))

    def deviance(logged: Array) -> float:
        *smoothness, factor = np.exp(logged)
        total = 0.0
        for some_chords, some_zonal, variances, values in samples:
            matrix = Smoothness(*smoothness).at(some_chords, some_zonal)
            root = cho_factor(matrix + np.diag(factor * variances), check_finite=False)
            total += 2 * np.log(root[0].diagonal()).sum() + values @ cho_solve(root, values)
        return total

    extent = chords.max()
    bounds = np.log([(1e-3, 5.0), (extent / 100, extent), (0.05, 2.0), (0.3, 30.0)])
    start = np.log([0.5, extent / 4, 0.5, 1.0])
    found = minimize(deviance, start, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-4})
    *smoothness, factor = np.exp(found.x).tolist()
    return Smoothness(*smoothness), factor
