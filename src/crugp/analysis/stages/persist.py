"""The persist stage: how long a monthly series' errors last, if its covariance does not say.

A stationary covariance has no model in time, nor has a learned one of format 1. Annual means need
one, so it is learned here from the series itself.
"""

from dataclasses import asdict, replace

import numpy as np

from crugp.analysis import learn_record
from crugp.analysis.pipeline import Job
from crugp.analysis.sequence import FIT
from crugp.analysis.stages.fit import setup_of
from crugp.execution.blocks import Arrays
from crugp.inference.linalg import one_blas_thread
from crugp.lasting.fit_persistence import fit_persistence
from crugp.lasting.persistence import Weather
from crugp.lasting.procedure import sd_of_values
from crugp.means.annual import calendar_years
from crugp.model.geometry import Array
from crugp.steps.fits import StepFit, fitted_steps
from crugp.steps.reader import Step
from crugp.steps.setup import Setup


def run(job: Job) -> Arrays | None:
    """Return the fields of a `Persistence`, or None if there is one already or no complete year."""
    setup = setup_of(job)
    if setup.lasting is not None or not len(calendar_years(setup)):
        return None

    def residuals(step: Step) -> Array:
        """The values less the mean that kriging fits, whose persistence leaves no error."""
        trend = setup.model(step.index).trend(step.data.sites)
        design = np.column_stack([np.ones(len(trend)), trend])
        return step.data.values - design @ np.linalg.lstsq(design, step.data.values)[0]

    history = learn_record.history_of(setup.observations, setup.settings, 1, residuals)
    assert history is not None
    if setup.learned is not None:
        sd = sd_of_values(history, setup.learned)
        weather = Weather.typical(setup.learned)
    else:
        sd = np.ones((len(history.months), 1))
        for month in history.seasons:
            in_month = history.months == month
            sd[in_month] = np.nanmean(history.values[in_month] ** 2) ** 0.5 + 1e-100
        weather = _typical_fit(setup, job.result(FIT))
    standardised = replace(history, values=history.values / sd)
    with one_blas_thread():
        return asdict(fit_persistence(standardised, weather, setup.observations.attrs["region"]))


def _typical_fit(setup: Setup, fits: list[StepFit]) -> Weather:
    """The covariance of the step whose parameters all rank nearest to the middle."""
    steps = fitted_steps(fits)
    parameters = np.array([fits[step].estimate.parameters for step in steps])
    ranks = parameters.argsort(0, kind="stable").argsort(0)
    typical = steps[np.sum((ranks - ranks.mean()) ** 2, axis=1).argmin()]
    return Weather(setup.model(typical).covariance, fits[typical].estimate.parameters)
