"""The hindcast stage: give some years the gaps of earlier ones, and score what that hides.

It runs the stages from learning to sampling again, in a pipeline that never sees those values.
"""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from crugp.analysis.pipeline import Job, Pipeline
from crugp.analysis.region_hindcast import hindcast_regions
from crugp.analysis.sequence import PREDICT, PREPARE
from crugp.analysis.stage import Task
from crugp.analysis.stages.predict import reconstruction_of
from crugp.config.analysis import KRIGING_OF, Analysis
from crugp.data.prepare import prepare
from crugp.errors import InputError
from crugp.skill.hindcast import (
    Hindcast,
    baseline_outside,
    check_split,
    hide,
    span,
    touched_years,
)
from crugp.skill.hindcast_scores import score_hidden
from crugp.skill.region_scores import RegionScores
from crugp.skill.zone_tables import ScoredScheme
from crugp.steps.setup import Setup, check_transformable

log = logging.getLogger(__name__)


class SplitRecord(NamedTuple):
    """The tested steps' values that stay `seen`, those `hidden`, and the settings to map with."""

    seen: xr.Dataset
    hidden: xr.Dataset
    settings: Analysis


def run(job: Job, *, in_full: bool = True) -> Hindcast:
    """Score each method.

    `in_full` adds, under a learned covariance, the stationary model and the removal of regions.
    """
    assert job.settings.hindcast
    tested, earlier = job.settings.hindcast
    methods = job.settings.methods_for(tested)
    if skipped := [method for method in job.settings.chosen_methods if method not in methods]:
        log.info(
            "hindcast: kriging stands in for %s. To sample these fields too, set `years: %s` and "
            "name the `methods`.",
            " and ".join(skipped),
            span(tested),
        )
    seen, hidden, settings = split_record(job)
    given = replace(
        job.given,
        hide=lambda record: hide(record, settings)[1],
        hidden_years=touched_years(settings),
    )
    blind = Pipeline(settings, job.runner, given=given, results={Task(PREPARE): seen})
    trials = [_score(blind, method, hidden) for method in methods]
    yardsticks = []
    regions = []
    if in_full and settings.covariance == "learned":
        krigings = [method for method in methods if method == KRIGING_OF[method]]
        method = krigings[0] if krigings else KRIGING_OF[methods[0]]
        yardsticks = _score_stationary(blind, method, hidden)
        regions = _score_regions(job)
    return Hindcast(tested, earlier, trials, settings.covariance, yardsticks, regions)


def split_record(job: Job) -> SplitRecord:
    """Prepare the years of the hindcast and split their values, or say why that cannot be done."""
    assert job.settings.hindcast
    tested, earlier = job.settings.hindcast
    changes = {
        "years": (earlier[0], tested[1]),
        "baseline": baseline_outside(job.settings),
        "intervals": "normal",
    }
    settings = job.settings.model_copy(update=changes)
    try:
        record = prepare(settings, job.given.source)
    except InputError as error:
        raise InputError(str(error).replace("`years`", "`hindcast`")) from None
    steps, seen, hidden = hide(record, settings)
    split = SplitRecord(seen.isel(time=steps), hidden.isel(time=steps), settings)
    check_split(split.seen, split.hidden, tested, earlier)
    check_transformable(split.hidden, settings)
    return split


def _score(blind: Pipeline, method: str, hidden: xr.Dataset) -> ScoredScheme:
    fitted = reconstruction_of(blind.job(PREDICT, method))
    hidden_values = (step.data for step in Setup(hidden, blind.settings, method).steps())
    sums = score_hidden(fitted, hidden_values, blind.runner)
    return ScoredScheme.of(fitted.setup, "hindcast", sums)


def _score_stationary(blind: Pipeline, method: str, hidden: xr.Dataset) -> list[ScoredScheme]:
    """Score the default stationary model, pooled, on the same values, if enough are seen."""
    plain = {
        "covariance": "stationary",
        "learn_from": None,
        "learn_years": None,
        "pattern_from": None,
        "pooled": True,
    }
    stationary = blind.changed(blind.settings.model_copy(update=plain), blind.given)
    try:
        return [_score(stationary, method, hidden)]
    except InputError:  # A learned covariance can fill fields that are too sparse to fit.
        log.info("hindcast: too few values are left to compare with a stationary model.")
        return []


def _score_regions(job: Job) -> list[RegionScores]:
    """Score removed regions, or log why this record or these settings do not allow that."""
    try:
        return hindcast_regions(job)
    except (InputError, np.linalg.LinAlgError) as reason:
        log.info("hindcast: no regions are tested. %s", reason)
        return []
