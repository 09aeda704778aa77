"""The sd at each anchor and season: its own values' variance, smoothed by kriging the logs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.special import digamma, polygamma

from crugp.covariance.learned.model import Smoothness, separations
from crugp.learning.history import History, season_weights
from crugp.model.geometry import Array, Index

# The sd in months of the window that pools seasons. A month's neighbours then count 0.6 each,
# which steadies its variance and leaves most of the seasonal cycle.
_BANDWIDTH = 1.0
# Neighbouring months and years are alike, so values count as this share of independent ones. It
# need only be near, since `_fit_smoothness` fits a factor on the noise that follows from it.
_INDEPENDENT_SHARE = 0.6
# No variance is taken as less than this share of a typical one. The log of a place that never
# varies, as under sea ice, would otherwise drag down all its neighbours.
_LEAST_OF_TYPICAL = 1e-3
# Stated errors may be too large, so they always leave this share of a variance.
_LEAST_LEFT_BY_ERRORS = 0.1
# Rounds of fitting the sites' variances and the eras' factors in turn. The factors only even out
# the record, so they need not converge in full.
_EVENING_ROUNDS = 6
# The least factor of an era, lest a stretch of constant values be magnified without bound.
_QUIETEST_ERA = 0.1
# The anchors of a season that `Smoothness` is fitted to. The cost grows as their cube, and a few
# hundred are plenty for four numbers.
_ANCHORS_IN_FIT = 400


class LogVariances(NamedTuple):
    """Estimates of log variances, shaped (season, anchor)."""

    logs: Array  # NaN where an anchor has no values in or near the season.
    noise: Array  # The sampling variance of each.


class Spread:
    """The sd of a record at its anchors, from all its steps or with some left out.

    Each anchor's log variance is estimated from its own values. These noisy estimates are then
    smoothed by kriging, so that a short record borrows from its neighbours.

    Attributes
    ----------
    smoothness
        The covariance of the true log variances from place to place.
    sd
        From all the steps, shaped (season, anchor).
    """

    def __init__(self, history: History, weights: Array) -> None:
        self._history = _evened(history, weights)
        chords, zonal = separations(history.sites.points, history.sites.points)
        estimates = log_variances(self._history, np.ones(len(history.years), bool))
        self.smoothness, self._noise_factor = _fit_smoothness(estimates, chords, zonal)
        self._prior = self.smoothness.at(chords, zonal)
        seasons = range(len(estimates.logs))
        self.sd = np.array([self._smoothed_sd(estimates, season) for season in seasons])
        self._estimates_without: dict[bytes, LogVariances] = {}

    def without(self, is_left_out: Index, season: int) -> Array:
        """Return one season's sd at each anchor, had the steps that are marked not been seen."""
        key = is_left_out.tobytes()
        if key not in self._estimates_without:
            self._estimates_without[key] = log_variances(self._history, ~is_left_out)
        estimates = self._estimates_without[key]
        if not np.isfinite(estimates.logs[season]).any():
            return self.sd[season]
        return self._smoothed_sd(estimates, season)

    def _smoothed_sd(self, estimates: LogVariances, season: int) -> Array:
        """Krige one season's log variances y, and return the sd at every anchor.

        With the mean m, prior covariance P and noise N, log sd² = m + P (P + N)⁻¹ (y − m).
        """
        logs = estimates.logs[season]
        known = np.flatnonzero(np.isfinite(logs))
        level = logs[known].mean()
        cross = self._prior.take(known, 0)
        noise = self._noise_factor * estimates.noise[season, known]
        factor = cho_factor(cross.take(known, 1) + np.diag(noise))
        smoothed = level + cho_solve(factor, logs[known] - level) @ cross
        return np.exp(smoothed / 2)


def _evened(history: History, weights: Array) -> History:
    """Rescale a record so that every era varies like the steps of most weight.

    Otherwise a long record, which reaches into noisier times, would seem to vary more. A value's
    variance is taken as its site's variance times its era's factor.
    """
    squares = history.values**2
    factors: Array = np.ones((len(weights), 1))
    for _ in range(_EVENING_ROUNDS):
        variances = np.nanmean(squares / factors, 0)
        relative = squares / np.maximum(variances, _LEAST_OF_TYPICAL * variances.mean())
        of_steps = history.slow_mean(relative, np.ones(len(variances)))
        of_steps = of_steps / np.average(of_steps, weights=weights)
        factors = np.maximum(of_steps, _QUIETEST_ERA)[:, None]
    return replace(
        history,
        values=history.values / np.sqrt(factors),
        error_variance=history.error_variance / factors,
    )


def log_variances(history: History, is_used: Index) -> LogVariances:
    """Estimate each anchor's log variance in each season, from the steps that are marked.

    The variance is a weighted mean of the squared values less their known errors. A value weighs
    less the further its month is from the season, and the larger its error is.

    The log of a mean of ν squared normals is biased by ψ(ν/2) − log(ν/2), where ψ is the digamma
    function, and has the variance ψ′(ν/2). That bias is taken out. For weights w, ν is a share
    of (Σw)² / Σw².
    """
    seasons = history.seasons
    seen = history.seen & is_used[:, None]
    # How much each step counts towards each season, shaped (season, step).
    pool = season_weights(seasons, _BANDWIDTH)[:, np.searchsorted(seasons, history.months)]
    squares = np.where(seen, history.values, 0.0) ** 2
    errors = np.where(seen, history.error_variance, 0.0)
    rough_variance = squares.sum(0) / np.maximum(seen.sum(0), 1) + 1e-100
    weights = seen * (rough_variance / (rough_variance + errors)) ** 2

    total_weight = pool @ weights + 1e-300
    mean_square = pool @ (weights * squares) / total_weight
    mean_error = pool @ (weights * errors) / total_weight
    variance = np.maximum(mean_square - mean_error, _LEAST_LEFT_BY_ERRORS * mean_square)
    is_known = (pool @ seen >= 1) & (variance > 0)
    typical = np.median(variance[is_known]) if is_known.any() else 1.0
    variance = np.maximum(variance, _LEAST_OF_TYPICAL * typical)

    freedom = _INDEPENDENT_SHARE * total_weight**2 / (pool**2 @ weights**2 + 1e-300)
    half = np.maximum(freedom, 1.0) / 2
    logs = np.log(variance) - digamma(half) + np.log(half)
    return LogVariances(logs=np.where(is_known, logs, np.nan), noise=polygamma(1, half))


class _SeasonSample(NamedTuple):
    """One season's log variances at some anchors, with those anchors' `separations`."""

    centred_logs: Array
    noise: Array
    chords: Array
    zonal: Array

    def deviance(self, smoothness: Smoothness, noise_factor: float) -> float:
        """Return log |K| + yᵀK⁻¹y, which is −2 log likelihood less a constant."""
        matrix = smoothness.at(self.chords, self.zonal) + np.diag(noise_factor * self.noise)
        factor = cho_factor(matrix, check_finite=False)
        log_determinant = 2 * np.log(factor[0].diagonal()).sum()
        return log_determinant + self.centred_logs @ cho_solve(factor, self.centred_logs)


def _fit_smoothness(
    estimates: LogVariances, chords: Array, zonal: Array
) -> tuple[Smoothness, float]:
    """Fit the covariance of the log variances, and a factor on their noise.

    The fit is by maximum likelihood, on a sample of the anchors in up to two opposite seasons.
    """
    rng = np.random.default_rng(0)
    samples = []
    for season in sorted({0, len(estimates.logs) // 2}):
        known = np.flatnonzero(np.isfinite(estimates.logs[season]))
        anchors = rng.permutation(known)[:_ANCHORS_IN_FIT]
        logs = estimates.logs[season, anchors]
        block = np.ix_(anchors, anchors)
        sample = _SeasonSample(
            centred_logs=logs - logs.mean(),
            noise=estimates.noise[season, anchors],
            chords=chords[block],
            zonal=zonal[block],
        )
        samples.append(sample)

    def deviance(log_parameters: Array) -> float:
        *smoothness, noise_factor = np.exp(log_parameters)
        return sum(sample.deviance(Smoothness(*smoothness), noise_factor) for sample in samples)

    extent = chords.max()
    # The start, the least and the most of each parameter.
    search = np.log(
        [
            (0.5, 1e-3, 5.0),  # local_variance
            (extent / 4, extent / 100, extent),  # local_range
            (0.5, 0.05, 2.0),  # zonal_variance
            (1.0, 0.3, 30.0),  # the factor on the noise
        ]
    )
    found = minimize(
        deviance, search[:, 0], method="L-BFGS-B", bounds=search[:, 1:], options={"ftol": 1e-4}
    )
    *smoothness, noise_factor = np.exp(found.x).tolist()
    return Smoothness(*smoothness), noise_factor
