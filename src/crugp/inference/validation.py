"""Cross-validation in closed form, scores, and variograms."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

from crugp.covariance.pairs import Listed
from crugp.covariance.parameters import Named
from crugp.inference.problem import Model, Observations
from crugp.inference.solved import Solved
from crugp.inference.threaded import in_threads
from crugp.model.geometry import Array, Index, norm
from crugp.model.tiles import tiles

# Four halvings give blocks that are wide gaps, and yet leave most of the values to predict from.
_BLOCKS = 16
# A block costs the cube of its size, so larger ones are halved again.
_LARGEST_BLOCK = 500
# Small blocks are solved together, to spare calls from Python, up to this many entries in all.
_ENTRIES_A_BATCH = 2**16
# Random pairs are seldom close. So one in this many also brings its first end's nearest values.
_PAIRS_A_CLOSE_SEARCH = 50
# Those are the value itself and, on a grid, the eight cells around it.
_CLOSE_PARTNERS = 9


class Errors(NamedTuple):
    """Each value less its prediction, and the prediction's sd."""

    error: Array
    sd: Array

    def scores(self) -> dict[str, Array]:
        """Return the squared error, CRPS and negative log density of each normal prediction.

        With z = error / sd, the CRPS is sd × (z (2Φ(z) − 1) + 2φ(z) − 1/√π) (Gneiting and
        Raftery, 2007). Lower is better for all three.
        """
        sd, z = self._standardised()
        density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        return {
            "squared_error": self.error**2,
            "crps": self.error * (2 * ndtr(z) - 1) + sd * (2 * density - 1 / np.sqrt(np.pi)),
            "log_score": self.log_score(),
        }

    def log_score(self) -> Array:
        """Return the negative log density of each error, under its normal prediction."""
        sd, z = self._standardised()
        return z * z / 2 + np.log(sd * np.sqrt(2 * np.pi))

    def _standardised(self) -> tuple[Array, Array]:
        """Return the sd and z, kept within bounds so that an sd of zero has a finite score."""
        sd = np.maximum(self.sd, 1e-150)
        return sd, np.clip(self.error / sd, -1e100, 1e100)


class LeftOut(NamedTuple):
    """How well each value is predicted when it is left out, alone or with its block."""

    error: Array
    sd: Array
    log_density: Array  # Of all that was left out with the value, given the rest.

    @classmethod
    def of(cls, errors: Errors) -> Self:
        """Describe values that were left out one at a time."""
        return cls(errors.error, errors.sd, log_density=-errors.log_score())

    @classmethod
    def of_blocks(cls, error: Array, covariance: Array, solved_error: Array) -> Self:
        """Describe some blocks of one size, in arrays shaped (block, value).

        `covariance` is that of each block's errors, and `solved_error` is its inverse times them.
        """
        log_volume = np.linalg.slogdet(2 * np.pi * covariance).logabsdet
        log_density = -(log_volume + np.vecdot(error, solved_error)) / 2
        variance = covariance.diagonal(axis1=1, axis2=2)
        return cls(
            error=error,
            sd=np.sqrt(np.maximum(variance, 0)),
            log_density=np.broadcast_to(log_density[:, None], error.shape),
        )


def spatial_blocks(data: Observations) -> list[Index]:
    """Return the rows of sixteen compact blocks of like size, or of more if they would be large."""
    size = min(math.ceil(len(data) / _BLOCKS), _LARGEST_BLOCK)
    return list(tiles(data.sites.embedded, lambda rows: len(rows) <= size))


def batches_of(blocks: Sequence[Index]) -> Iterator[Index]:
    """Yield the blocks in batches of one size, each as rows of the data shaped (block, value)."""
    for size, alike in groupby(sorted(blocks, key=len), key=len):
        stacked = np.array(list(alike))
        count = max(_ENTRIES_A_BATCH // size**2, 1)
        for start in range(0, len(stacked), count):
            yield stacked[start : start + count]


def cross_validate(kriging: Solved, blocks: Sequence[Index] | None = None) -> LeftOut:
    """Predict each value without it, or without its block, at the same parameters.

    Nothing is solved again. With P = K⁻¹ − K⁻¹X(XᵀK⁻¹X)⁻¹XᵀK⁻¹, the errors of a block B have the
    covariance (P_BB)⁻¹, and are that times α_B (Dubrule, 1983). This allows for estimating the
    trend afresh without the block.
    """
    alpha = kriging.alpha
    solved_design = kriging.solved_design
    trend_weights = kriging.trend_weights
    if blocks is None:
        trend_part = (solved_design * trend_weights.T).sum(1)
        variance = 1 / (kriging.factor.precision_diagonal() - trend_part)
        return LeftOut.of(Errors(alpha * variance, np.sqrt(variance)))

    def leave_out(batch: Index) -> LeftOut:
        precision = np.array([kriging.factor.precision_block(rows) for rows in batch])
        precision -= solved_design[batch] @ trend_weights.T[batch].mT
        covariance = np.linalg.inv(precision)
        error = np.matvec(covariance, alpha[batch])
        return LeftOut.of_blocks(error, covariance, solved_error=alpha[batch])

    batches = list(batches_of(blocks))
    found = np.empty((len(LeftOut._fields), len(alpha)))
    for batch, left_out in zip(batches, in_threads(leave_out, batches), strict=True):
        found[:, batch] = left_out
    return LeftOut(*found)


def variogram(
    model: Model, data: Observations, draws: Sequence[Named], edges: Array, pairs_wanted: int
) -> Array:
    """Return sums over pairs of values, with a column for each bin of distance between `edges`.

    The four rows are the number of pairs, and the sums of their distance, of their semivariance
    ½ (rᵢ − rⱼ)², and of the model's, ½ (Kᵢᵢ + Kⱼⱼ) − Kᵢⱼ. Here r is the residual from a trend by
    ordinary least squares. Sums can be added over the steps of a series.

    The model's semivariance is its mean over the parameters in `draws`: τ² and β trade off, so
    their own means would mislead.
    """
    sites = data.sites
    first, second = _some_pairs(sites.embedded, pairs_wanted)
    columns = model.columns(data)
    values = columns[:, 0]
    design = columns[:, 1:]
    residual = values - design @ np.linalg.lstsq(design, values)[0]
    empirical = (residual[first] - residual[second]) ** 2 / 2

    covariance = model.covariance.among(Listed(sites, first, second))
    fitted = np.zeros(len(first))
    for parameters in draws:
        between, variance = np.split(covariance(parameters), [len(first)])
        fitted += ((variance[first] + variance[second]) / 2 - between) / len(draws)

    chord = norm(sites.embedded.take(first, axis=0) - sites.embedded.take(second, axis=0))
    distance = sites.geometry.arc(chord)
    bins = np.searchsorted(edges, distance, side="right") - 1
    sums = [
        np.bincount(bins, weights=summed, minlength=len(edges))
        for summed in (None, distance, empirical, fitted)
    ]
    # The last bin holds the pairs beyond the last edge.
    return np.array(sums, float)[:, :-1]


def _some_pairs(embedded: Array, most: int) -> tuple[Index, Index]:
    """Return both ends of every pair, or of a seeded sample of about `most` with close ones."""
    size = len(embedded)
    if size * (size - 1) // 2 <= most:
        return np.tril_indices(size, -1)
    first, second = np.random.default_rng(0).integers(size, size=(2, most))
    searched = np.unique(first[: most // _PAIRS_A_CLOSE_SEARCH])
    _, partners = KDTree(embedded).query(embedded[searched], k=_CLOSE_PARTNERS)
    first = np.append(first, np.repeat(searched, _CLOSE_PARTNERS))
    second = np.append(second, partners)
    are_distinct = first != second
    return first[are_distinct], second[are_distinct]
