"""Choosing how much of the record's departure to keep, by predicting years that are left out."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import blas, get_blas_funcs, lapack
from scipy.spatial import KDTree

from crugp.covariance.learned.model import Shrinkage
from crugp.learning.departures import MOST_WEIGHT, WhitenedFrame
from crugp.learning.folds import Folds, HeldBack, SeasonFold
from crugp.learning.tasks import Map, TaskResult
from crugp.learning.trials import ErrorSums, GapTrial, repeats_for, trials_of
from crugp.model.geometry import Array

# Every combination of the three is tried, so each list is short. The weights crowd towards the
# top, where the background's share changes most in proportion.
WEIGHTS = np.array([0.1, 0.4, 0.65, 0.82, MOST_WEIGHT])
# In months: about a season's worth of months, or about half the year's.
_BANDWIDTHS = (1.2, 2.5)
# How many tapers are tried, from three spacings of the anchors to twice their extent.
_TAPERS = 5
# The trials wanted of each fold, shared among its seasons. Each is scored under every
# combination, which is the largest cost of learning.
_TRIALS_A_FOLD = 24
# The sums of a covariance that is not valid at some step's noise. They rule it out.
_RULED_OUT = np.array([np.inf, 1.0, 1.0, 1.0])


def choose_shrinkage(folds: Folds, run: Map) -> Shrinkage:
    """Return the shrinkage with the least `ErrorSums.loss` in trials of the years left out."""
    tapers = _tapers_to_try(folds.frame.embedded)
    is_seasonal = len(folds.seasons) > 1
    bandwidths = _BANDWIDTHS if is_seasonal else _BANDWIDTHS[:1]
    trials_wanted = _TRIALS_A_FOLD // 2 if is_seasonal else _TRIALS_A_FOLD
    parts = _parts_to_try(folds)

    def tasks() -> Iterator[tuple[Any, ...]]:
        for part in parts:
            stride = len(part.steps) // (2 * trials_wanted) + 1
            steps = part.steps[::stride]
            held_back = folds.held_back(part._replace(steps=steps))
            departures = [folds.departure(part.season, each, part.fold) for each in bandwidths]
            repeats = repeats_for(trials_wanted, len(steps))
            yield held_back, folds.frame, departures, tapers, repeats

    results = run(score_shrinkages, tasks(), len(parts))
    sums = np.sum([result["sums"] for result in results], axis=0)
    # The small addition serves a record with no step that is large enough for a trial.
    losses = ErrorSums.unstacked(sums + 1e-9).loss()
    bandwidth, taper, weight = np.unravel_index(losses.argmin(), losses.shape)
    return Shrinkage(
        weight=float(WEIGHTS[weight]), taper=float(tapers[taper]), bandwidth=bandwidths[bandwidth]
    )


def _tapers_to_try(embedded: Array) -> Array:
    """Return lengths in km, from one that keeps only neighbours to one that keeps nearly all."""
    distances, _ = KDTree(embedded).query(embedded, 2)
    spacing = np.median(distances[:, 1])
    extent = np.ptp(embedded, axis=0).max()
    return np.geomspace(3 * spacing, 2 * extent, _TAPERS)


def _parts_to_try(folds: Folds) -> list[SeasonFold]:
    """Pick two opposite seasons of each fold, and the two after them of the next fold."""
    half_year = max(len(folds.seasons) // 2, 1)
    picked = [part for part in folds.weighted_parts if (part.season - part.fold) % half_year == 0]
    return picked or folds.weighted_parts


def score_shrinkages(
    held_back: HeldBack, frame: WhitenedFrame, departures: list[Array], tapers: Array, repeats: int
) -> TaskResult:
    """Score every shrinkage on trials of the steps `held_back`, as a task.

    There is a departure for each bandwidth. The result's "sums" are stacked `ErrorSums`, shaped
    (departure, taper, weight, sum).
    """
    trials = [
        _ShrinkageTrial(trial, held_back, frame) for trial in trials_of(held_back.history, repeats)
    ]
    precision = np.float32 if frame.is_well_conditioned else np.float64
    root: Array = np.asfortranarray(frame.root, precision)
    large_root = np.asfortranarray(root @ frame.large_scales)
    sums = np.zeros((len(departures), len(tapers), len(WEIGHTS), len(ErrorSums._fields)))
    for row, departure in enumerate(departures):
        for column, taper in enumerate(tapers):
            tapered = frame.tapered(departure, taper)
            all_scales = _lower_sandwich(root, tapered)
            large_scales = _lower_sandwich(large_root, tapered)
            for trial in trials:
                sums[row, column] += trial.score_weights(all_scales, large_scales)
    return {"sums": sums}


def _lower_sandwich(outer: Array, symmetric: Array) -> Array:
    """Return the lower triangle of A S Aᵀ, for the `outer` A and the `symmetric` S.

    With S = U + Uᵀ for a triangular U, it is (A U) Aᵀ + A (A U)ᵀ, which is a quarter less work.
    """
    triangular_product, symmetric_sum = get_blas_funcs(("trmm", "syr2k"), (outer,))
    half = np.array(symmetric.T, outer.dtype, order="F")
    np.fill_diagonal(half, half.diagonal() / 2)
    return symmetric_sum(1.0, triangular_product(1.0, half, outer, side=True), outer, lower=True)


class _ShrinkageTrial:
    """A trial, with all that does not depend on the shrinkage made ready."""

    def __init__(self, trial: GapTrial, held_back: HeldBack, frame: WhitenedFrame) -> None:
        rows = trial.rows
        self.shown = trial.shown
        self.hidden_rows = rows[self.shown :]
        self.values = held_back.history.values[trial.step, rows]
        background = trial.covariance(frame.values, held_back.history, held_back.sd)
        # Kriging needs only each value's covariance with those shown, and the hidden variances.
        self.with_shown = background[:, : self.shown].copy()
        self.variances = background.diagonal()[self.shown :].copy()
        # Where `with_shown`'s pairs lie in a lower triangle that is flattened by columns.
        lesser = np.minimum.outer(rows, rows[: self.shown])
        greater = np.maximum.outer(rows, rows[: self.shown])
        self.entries = lesser * len(frame.root) + greater

    def score_weights(self, all_scales: Array, large_scales: Array) -> Array:
        """Return stacked `ErrorSums` for each of the `WEIGHTS`, shaped (weight, sum).

        The arguments are the lower triangles of the tapered departure and of its large scales, as
        changes to the values' covariance. `WhitenedFrame.shrunk` says how a weight mixes them.
        """
        large = large_scales.ravel("F").take(self.entries)
        small = (all_scales.ravel("F").take(self.entries) - large).astype(float)
        with_shown = self.with_shown + MOST_WEIGHT * large
        large_variances = large_scales.diagonal()[self.hidden_rows]
        small_variances = all_scales.diagonal()[self.hidden_rows] - large_variances
        variances = self.variances + MOST_WEIGHT * large_variances
        variances = variances + WEIGHTS[:, None] * small_variances

        errors = np.zeros_like(variances)
        # A last row holds the values that are shown, so that one solve whitens them too.
        system = np.empty((len(self.values) + 1, self.shown))
        for row, weight in enumerate(WEIGHTS):
            np.multiply(small, weight, out=system[:-1])
            system[:-1] += with_shown
            system[-1] = self.values[: self.shown]
            estimates, explained = _krige_in_place(system)
            errors[row] = estimates - self.values[self.shown :]
            variances[row] -= explained

        is_valid = variances.min(1) > 0
        sums = np.tile(_RULED_OUT, (len(WEIGHTS), 1))
        sums[is_valid] = ErrorSums.of(errors[is_valid], variances[is_valid]).stacked()
        return sums


def _krige_in_place(system: Array) -> tuple[Array | float, Array | float]:
    """Return the estimates k*ᵀK⁻¹y and the explained variances k*ᵀK⁻¹k*, or NaN if K is not valid.

    The rows of `system`, which is overwritten, are those of K, then each k*, and last y.
    """
    shown = system.shape[1]
    factor, failed = lapack.dpotrf(system[:shown].T, lower=True, clean=False, overwrite_a=True)
    if failed:
        return np.nan, np.nan
    white = blas.dtrsm(1.0, factor, system[shown:].T, lower=True, overwrite_b=True).T
    return white[:-1] @ white[-1], np.vecdot(white[:-1], white[:-1])
