"""The way through an analysis. The API, the command line and the workflow's jobs all take it.

prepare → learn_covariance → set_up → fit_steps → sample_steps → Reconstruction.predict
→ write_tables, and for a monthly series estimate_persistence → annual_maps

`run_hindcast` takes the same way on a record from which it has hidden values.
"""

import logging

import xarray as xr

from crugp.analysis.fit_stage import fit_steps
from crugp.analysis.learn_stage import suited
from crugp.analysis.predict_stage import Reconstruction
from crugp.analysis.sample_stage import sample_steps
from crugp.config.analysis import Analysis
from crugp.data.targets import targets_of
from crugp.execution.runner import Runner
from crugp.means.areas import areas_of
from crugp.steps.map_targets import MapTargets
from crugp.steps.setup import Setup, check_transformable


def check_targets(settings: Analysis, observations: xr.Dataset) -> None:
    """Refuse targets that cannot be mapped. Their notes wait for the stage that uses them."""
    log = logging.getLogger("crugp")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        targets = targets_of(settings, observations, advise=False)
        MapTargets.of(targets, settings)
        areas_of(observations, targets, settings)
    finally:
        log.setLevel(level)


def set_up(
    observations: xr.Dataset, settings: Analysis, method: str, covariance: xr.Dataset | None
) -> Setup:
    """Refuse what the data rule out, before any work."""
    check_transformable(observations, settings)
    learned = None if covariance is None else suited(covariance, observations, settings)
    return Setup(observations, settings, method, learned)


def reconstruct(setup: Setup, runner: Runner) -> Reconstruction:
    """Fit, and sample if need be, in one go."""
    fits = fit_steps(setup, runner)
    sampled = sample_steps(setup, fits, runner) if setup.is_sampled else ()
    chains = {index: runner.set_aside(found) for index, found in sampled}
    return Reconstruction(setup, fits, lambda index: chains[index]() if chains else ())
