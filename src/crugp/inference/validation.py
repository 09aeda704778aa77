"""Cross-validation in closed form, scores, and variograms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

from crugp.covariance.pairs import Listed
from crugp.covariance.parameters import Named
from crugp.inference.patch import Solved
from crugp.inference.problem import Model, Observations
from crugp.model.geometry import Array, Index, norm
from crugp.model.tiles import tiles

_LARGEST_BLOCK = 500


class Errors(NamedTuple):
    """Each value less its prediction, and the prediction's sd."""

    error: Array
    sd: Array

    def scores(self) -> dict[str, Array]:
        """The squared error, CRPS and negative log density of each normal prediction."""
        sd = np.maximum(self.sd, 1e-150)
        z = np.clip(self.error / sd, -1e100, 1e100)
        density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        return {
            "squared_error": self.error**2,
            "crps": self.error * (2 * ndtr(z) - 1) + sd * (2 * density - 1 / np.sqrt(np.pi)),
            "log_score": z * z / 2 + np.log(sd * np.sqrt(2 * np.pi)),
        }


class LeftOut(NamedTuple):
    """`Errors` of values that were left out, and the log density of all left out with each."""

    error: Array
    sd: Array
    log_density: Array

    @classmethod
    def of(cls, errors: Errors) -> "LeftOut":
        return cls(*errors, -errors.scores()["log_score"])


def left_out_block(error: Array, covariance: Array) -> LeftOut:
    log_volume = np.linalg.slogdet(2 * np.pi * covariance)[1]
    log_density = -(log_volume + error @ np.linalg.solve(covariance, error)) / 2
    sd = np.sqrt(np.maximum(covariance.diagonal(), 0))
    return LeftOut(error, sd, np.full(len(error), log_density))


def spatial_blocks(data: Observations) -> list[Index]:
    """Sixteen compact groups of equal size, or more where they would be large."""
    size = min(-(-len(data) // 16), _LARGEST_BLOCK)
    return list(tiles(data.sites.embedded, lambda rows: len(rows) <= size))


def cross_validate(kriging: Solved, blocks: Sequence[Index] | None = None) -> LeftOut:
    """Predict each value without it, or without its block, at the same parameters.

    An estimated trend is estimated afresh each time.
    """
    alpha = kriging.solved @ kriging.trend.residual
    solved, to_trend = kriging.solved[:, 1:], kriging.trend_weights
    if blocks is None:
        variance = 1 / (kriging.factor.precision_diagonal() - (solved * to_trend.T).sum(1))
        return LeftOut.of(Errors(alpha * variance, np.sqrt(variance)))
    found = np.empty((3, len(alpha)))
    for rows in blocks:
        precision = kriging.factor.precision_block(rows) - solved[rows] @ to_trend[:, rows]
        spread = np.linalg.inv(precision)
        found[:, rows] = left_out_block(spread @ alpha[rows], spread)
    return LeftOut(*found)


def variogram(
    model: Model, data: Observations, draws: Sequence[Named], edges: Array, pairs_wanted: int
) -> Array:
    """Rows, by distance bin, of pair counts and summed distance, semivariance and model value.

    The model value is the mean over `draws`: τ² and β trade off, so their means would mislead.
    """
    sites = data.sites
    i, j = _some_pairs(sites.embedded, pairs_wanted)
    columns = model.columns(data)
    residual = columns[:, 0] - columns[:, 1:] @ np.linalg.lstsq(columns[:, 1:], columns[:, 0])[0]
    pairs, fitted = model.covariance.among(Listed(sites, i, j)), np.zeros(len(i))
    for parameters in draws:
        signal, variance = np.split(pairs(parameters), [len(i)])
        fitted += ((variance[i] + variance[j]) / 2 - signal) / len(draws)
    distance = sites.geometry.arc(norm(sites.embedded.take(i, 0) - sites.embedded.take(j, 0)))
    bins = np.searchsorted(edges, distance, side="right") - 1
    terms = None, distance, (residual[i] - residual[j]) ** 2 / 2, fitted
    return np.array([np.bincount(bins, term, len(edges))[:-1] for term in terms])


def _some_pairs(embedded: Array, most: int) -> tuple[Index, Index]:
    """Every pair, or a seeded sample that is sure to hold close ones."""
    size = len(embedded)
    if size * (size - 1) // 2 <= most:
        return np.tril_indices(size, -1)
    i, j = np.random.default_rng(0).integers(size, size=(2, most))
    some = np.unique(i[: most // 50])
    near = KDTree(embedded).query(embedded[some], k=9)[1]
    i, j = np.append(i, np.repeat(some, 9)), np.append(j, near)
    return i[i != j], j[i != j]
