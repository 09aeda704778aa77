"""Predicting and scoring the values that a hindcast hid, block by block."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from crugp.errors import InputError
from crugp.execution.blocks import STEPS_A_BLOCK, Arrays, batches, concatenate, stack
from crugp.execution.runner import Runner
from crugp.inference.problem import Observations
from crugp.model.geometry import Array, Index
from crugp.progress import progress
from crugp.skill.evidence import mark_readings
from crugp.skill.tallies import Bins, compact, no_tally, tally
from crugp.steps.fits import Status
from crugp.steps.predictors import StepPredictor
from crugp.steps.reconstruction import Reconstruction
from crugp.steps.zones import ZONES, zone_of

log = logging.getLogger(__name__)


def score_hidden(fitted: Reconstruction, hidden: Iterator[Observations], runner: Runner) -> Arrays:
    """The tallies of each step's `hidden` values, and what its gap mean needs."""
    setup = fitted.setup
    length = 1 if setup.is_sampled else STEPS_A_BLOCK
    pairs, total = zip(fitted.predictors(), hidden, strict=True), len(setup)
    bins, cells, total = (
        Bins.of(setup.observations),
        _cells(setup.observations),
        -(-total // length),
    )
    blocks = runner.map(_score_each, ((bins, cells, b) for b in batches(pairs, length)), total)
    sums = concatenate(list(progress(blocks, f"hindcast {setup.method}", total)))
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


def _cells(observations: xr.Dataset) -> tuple[Array, ...]:
    """A grid's edges in longitude and in the sine of latitude. Points have none."""
    if "lat_bnds" not in observations.variables:
        return ()
    lon, lat = (observations[f"{axis}_bnds"].values for axis in ("lon", "lat"))
    return np.sort(lon), np.sin(np.radians(np.sort(lat)))


def _score_each(
    bins: Bins, cells: tuple[Array, ...], block: list[tuple[StepPredictor, Observations]]
) -> Arrays:
    rows = []
    for predictor, hidden in block:
        row = no_tally(bins) | {"status": predictor.summary()["status"]}
        row["gaps"] = gaps = np.zeros((len(ZONES), 3))
        rows.append(row)
        if predictor.fit.status or not len(hidden):
            continue
        try:
            # The copy takes the step's factor with it when it goes.
            marked = mark_readings(replace(predictor), hidden)
        except np.linalg.LinAlgError:
            row["status"] = np.array(int(Status.FIT_FAILED))
            continue
        row |= tally(marked, bins)
        lon, lat = marked.points.T
        areas = np.ones(len(lon))
        for edges, at in zip(cells, (lon, np.sin(np.radians(lat))), strict=False):
            areas *= np.ptp(edges, axis=1)[np.searchsorted(edges[1:, 0], at, "right")]
        errors = np.column_stack([areas, areas * (marked.estimate - marked.value)])
        np.add.at(gaps[:, :2], zone_of(lat), errors)
        np.add.at(gaps[:, 2], zone_of(predictor.step.data.sites.points[:, 1]), 1)
    return compact(stack(rows))


def gap_scores(sums: Arrays, zones: slice, steps: Index) -> tuple[float, float, int, int]:
    """The RMSE and bias of each field's mean over its gaps; how many fields and values seen."""
    area, total, seen = sums["gaps"][steps, zones].sum(1).T
    errors = total[area > 0] / area[area > 0]
    return float(np.mean(errors**2)) ** 0.5, float(errors.mean()), len(errors), int(seen.sum())
