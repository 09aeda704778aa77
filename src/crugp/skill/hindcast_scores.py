"""Predicting and scoring the values that a hindcast hid, block by block.

Besides its tally, each step keeps `gaps`, shaped (zone, field of `_GapSums`). These give the error
of its *gap mean*, which is the mean over its hidden values, weighted by area on a grid.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from crugp.errors import InputError
from crugp.execution.blocks import STEPS_A_BLOCK, Arrays, batches, concatenate, count_blocks, stack
from crugp.execution.runner import Runner
from crugp.inference.problem import Observations
from crugp.model.geometry import Array, Index
from crugp.progress import progress
from crugp.skill.evidence import mark_readings
from crugp.skill.tallies import Bins, Marked, compact, no_tally, tally
from crugp.steps.fits import Status
from crugp.steps.predictors import StepPredictor
from crugp.steps.reconstruction import Reconstruction
from crugp.steps.zones import ZONES, zone_of

log = logging.getLogger(__name__)


class GapScores(NamedTuple):
    """The RMSE and bias of the fields' gap means, how many fields they are, and the values seen."""

    gap_mean_rmse: float
    gap_mean_bias: float
    fields: int
    seen: int


class _GapSums(NamedTuple):
    """The hidden values' Σ area and Σ area × (estimate − value), and the count of values seen."""

    area: Array
    weighted_error: Array
    seen: Array


class _CellBounds(NamedTuple):
    """A grid's bounds, shaped (cell, 2), in two coordinates whose product is an area."""

    lon: Array
    sine_of_lat: Array

    @classmethod
    def of(cls, grid: xr.Dataset) -> "_CellBounds":
        lat = np.sort(grid["lat_bnds"].values)
        return cls(np.sort(grid["lon_bnds"].values), np.sin(np.radians(lat)))

    def areas_at(self, points: Array) -> Array:
        """The area of the cell that holds each point, a row of longitude and latitude."""
        lon, lat = points.T
        column = np.searchsorted(self.lon[1:, 0], lon, side="right")
        row = np.searchsorted(self.sine_of_lat[1:, 0], np.sin(np.radians(lat)), side="right")
        return np.ptp(self.lon, axis=1)[column] * np.ptp(self.sine_of_lat, axis=1)[row]


def score_hidden(fitted: Reconstruction, hidden: Iterator[Observations], runner: Runner) -> Arrays:
    """Score each step's `hidden` values, and return the steps' tallies, `gaps` and `status`."""
    setup = fitted.setup
    bins = Bins.of(setup.observations)
    is_grid = "lat_bnds" in setup.observations.variables
    cells = _CellBounds.of(setup.observations) if is_grid else None
    # One step of HMC is work enough for a task.
    length = 1 if setup.is_sampled else STEPS_A_BLOCK
    block_count = count_blocks(len(setup), length)
    steps = zip(fitted.predictors(), hidden, strict=True)
    tasks = ((bins, cells, block) for block in batches(steps, length))
    blocks = runner.map(_score_block, tasks, block_count)
    sums = concatenate(list(progress(blocks, f"hindcast {setup.method}", block_count)))

    if not sums["zone_sums"].any():
        raise InputError(
            f"{setup.observations.attrs['source']}: `hindcast` leaves no field with both values "
            "to score and enough to fit. Choose other years, or set `pooled`."
        )
    if failed := np.sum(sums["status"] == Status.FIT_FAILED):
        log.warning(
            "hindcast: %s failed in %d field(s), which are not scored.", setup.method, failed
        )
    if unsure := np.sum(sums["status"] == Status.NOT_CONVERGED):
        log.warning("hindcast: %s has not converged in %d field(s).", setup.method, unsure)
    return sums


def gap_scores(sums: Arrays, zones: slice, steps: Index) -> GapScores:
    """Score the gap means of some steps over some zones, from what `score_hidden` returned."""
    gaps = _GapSums(*sums["gaps"][steps, zones].sum(1).T)
    has_gaps = gaps.area > 0
    errors = gaps.weighted_error[has_gaps] / gaps.area[has_gaps]
    return GapScores(
        gap_mean_rmse=float(np.mean(errors**2)) ** 0.5,
        gap_mean_bias=float(errors.mean()),
        fields=len(errors),
        seen=int(gaps.seen.sum()),
    )


def _score_block(
    bins: Bins, cells: _CellBounds | None, block: list[tuple[StepPredictor, Observations]]
) -> Arrays:
    rows = [_score_step(predictor, hidden, bins, cells) for predictor, hidden in block]
    return compact(stack(rows))


def _score_step(
    predictor: StepPredictor, hidden: Observations, bins: Bins, cells: _CellBounds | None
) -> Arrays:
    """One step's tally, `gaps` and `status`. The sums are zero if it cannot be scored."""
    unscored = no_tally(bins) | {
        "status": predictor.summary()["status"],
        "gaps": np.zeros((len(ZONES), len(_GapSums._fields))),
    }
    if predictor.fit.status or not len(hidden):
        return unscored
    try:
        # The copy takes the step's factorised covariance with it, so only one is held at a time.
        marked = mark_readings(replace(predictor), hidden)
    except np.linalg.LinAlgError:
        return unscored | {"status": np.array(int(Status.FIT_FAILED))}
    gaps = _gap_sums(marked, predictor.step.data, cells)
    return unscored | tally(marked, bins) | {"gaps": np.column_stack(gaps)}


def _gap_sums(hidden: Marked, seen: Observations, cells: _CellBounds | None) -> _GapSums:
    """One step's sums in each zone. Without `cells`, the values are points and count equally."""
    areas = cells.areas_at(hidden.points) if cells else np.ones(len(hidden.points))
    errors = hidden.estimate - hidden.value
    return _GapSums(
        area=_sum_by_zone(hidden.points, areas),
        weighted_error=_sum_by_zone(hidden.points, areas * errors),
        seen=_sum_by_zone(seen.sites.points, np.ones(len(seen))),
    )


def _sum_by_zone(points: Array, terms: Array) -> Array:
    return np.bincount(zone_of(points[:, 1]), terms, minlength=len(ZONES)).astype(float)
