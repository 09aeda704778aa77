"""The sd at each anchor and season: its own values' variance, smoothed by kriging the logs."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.special import digamma, polygamma

from crugp.covariance.learned_model import Smoothness, separations
from crugp.learning.history import History, season_weights
from crugp.model.geometry import Array

_BANDWIDTH = 1.0  # months
# Neighbouring months and years are alike, so values tell less than their number suggests.
_INDEPENDENT_SHARE = 0.6
_LEAST_OF_TYPICAL = 1e-3
_FITTED_ON = 400  # anchors


def learn_sd(history: History) -> tuple[Array, Smoothness]:
    """The sd, shaped (season, anchor), and the smoothness of its square's log."""
    logs, noise = _log_variances(history)
    chords, zonal = separations(history.sites.points, history.sites.points)
    smoothness, noise_factor = _fit(logs, noise, chords, zonal)
    prior = smoothness.at(chords, zonal)
    smoothed = np.empty_like(logs)
    for season, known in enumerate(np.isfinite(logs)):
        level = logs[season, known].mean()
        matrix = prior[known][:, known] + np.diag(noise_factor * noise[season, known])
        weights = cho_solve(cho_factor(matrix), logs[season, known] - level)
        smoothed[season] = level + prior[:, known] @ weights
    return np.exp(smoothed / 2), smoothness


def _log_variances(history: History) -> tuple[Array, Array]:
    """Unbiased logs of the variance less known errors, or NaN, and their sampling variances."""
    seasons, seen = history.seasons, history.seen
    pool = season_weights(seasons, _BANDWIDTH)[:, np.searchsorted(seasons, history.months)]
    squares = np.where(seen, history.values, 0.0) ** 2
    errors = np.where(seen, history.error_variance, 0.0)
    rough = squares.sum(0) / seen.sum(0) + 1e-300
    weights = seen * (rough / (rough + errors)) ** 2
    total = pool @ weights + 1e-300
    observed = pool @ (weights * squares) / total
    # Stated errors may be too large, so they never take all of a variance.
    variance = np.maximum(observed - pool @ (weights * errors) / total, 0.1 * observed)
    freedom = _INDEPENDENT_SHARE * total**2 / (pool**2 @ weights**2 + 1e-300)
    known = (pool @ seen >= 1) & (variance > 0)
    variance = np.maximum(variance, _LEAST_OF_TYPICAL * np.median(variance[known]))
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
