"""The fit stage: each step's kriging parameters, on its own or pooled with others."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain

import numpy as np

from crugp.analysis.pipeline import Job
from crugp.analysis.sequence import LEARN, PATTERN, PERSIST, PREPARE
from crugp.analysis.suitability import check_suits
from crugp.errors import InputError
from crugp.execution.blocks import STEPS_A_BLOCK, batches, count_blocks
from crugp.execution.runner import Runner
from crugp.inference.fitting import fit_parameters, unfitted
from crugp.inference.problem import Model, Observations
from crugp.lasting.pattern import ChangePattern
from crugp.lasting.persistence import Persistence
from crugp.lasting.procedure import Lasting
from crugp.progress import progress
from crugp.steps.fits import FEWEST_TO_FIT, Status, StepFit, fitted_steps, usability
from crugp.steps.places import location_variance
from crugp.steps.setup import Setup, check_transformable

log = logging.getLogger(__name__)

_FEW_VALUES = 20  # Below this, three parameters are too uncertain to be taken as known unsaid.
_MOST_VALUES_POOLED = 500_000  # A pool is held in memory whole, and more would hardly move its fit.


def run(job: Job) -> list[StepFit]:
    """Fit every step by maximum likelihood. A step that cannot be fitted says so in its status."""
    setup = setup_of(job)
    check_transformable(setup.observations, setup.settings)
    if setup.learned is not None:
        check_suits(job.result(LEARN).dataset, setup)
    fit_steps = _fit_pooled if setup.is_pooled else _fit_separately
    fits = fit_steps(setup, job.runner)
    _check_any_fitted(fits, setup)
    _log_outcome(fits, setup)
    return fits


def setup_of(job: Job, method: str | None = None) -> Setup:
    """The problem of the job's method, or of another, from the observations and what is learned."""
    covariance = job.result(LEARN)
    setup = Setup(job.result(PREPARE), job.settings, method or job.method)
    if covariance is None:
        return setup
    lasting = covariance.lasting
    if fields := job.result(PATTERN):
        lasting = lasting._replace(pattern=ChangePattern(**fields))
    return replace(setup, learned=covariance.learned, lasting=lasting)


def setup_in_time(job: Job, method: str | None = None) -> Setup:
    """`setup_of`, with the series' own persistence if its covariance has no model in time."""
    setup = setup_of(job, method)
    if setup.lasting is None and (fields := job.result(PERSIST, method)):
        return replace(setup, lasting=Lasting(Persistence(**fields)))
    return setup


def _fit_separately(setup: Setup, runner: Runner) -> list[StepFit]:
    problems = ((setup.model(step.index), step.data) for step in setup.steps())
    if not setup.model(0).free.any():
        return _fit_each(problems)  # With nothing to estimate, workers would only cost time.
    tasks = ((block,) for block in batches(problems, STEPS_A_BLOCK))
    count = count_blocks(len(setup))
    blocks = progress(runner.map(_fit_each, tasks, count), f"fit {setup.method}", count)
    return list(chain.from_iterable(blocks))


def _fit_each(problems: Iterable[tuple[Model, Observations]]) -> list[StepFit]:
    fits = []
    for model, data in problems:
        status = usability(data, model, pooled=False)
        fit = _no_fit(model, status) if status else _fit_together(model, [data])
        fits.append(fit._replace(size=len(data), is_vecchia=model.uses_vecchia(data.sites)))
    return fits


def _fit_together(model: Model, fields: list[Observations]) -> StepFit:
    """Fit one set of parameters to these fields, each of which spends one value on its own mean."""
    informative_values = sum(len(data) - 1 for data in fields) + 1
    if model.free.any() and informative_values < FEWEST_TO_FIT:
        return _no_fit(model, Status.TOO_FEW_OBSERVATIONS)
    try:
        return StepFit(fit_parameters(model, fields), Status.FINE)
    except (InputError, np.linalg.LinAlgError) as error:
        return _no_fit(model, Status.FIT_FAILED)._replace(message=str(error))


def _no_fit(model: Model, status: Status) -> StepFit:
    missing = dict.fromkeys(model.covariance.names, np.nan)
    return StepFit(unfitted(model, missing, error=np.nan), status)


def _fit_pooled(setup: Setup, runner: Runner) -> list[StepFit]:
    """Fit one set of parameters to each calendar month, or to all the steps of a yearly series."""
    fits = []
    is_informative = np.zeros(len(setup), bool)
    for step in setup.steps():
        model = setup.model(step.index)
        fit = _no_fit(model, usability(step.data, model, pooled=True))
        is_vecchia = model.uses_vecchia(step.data.sites)
        fits.append(fit._replace(size=len(step.data), is_vecchia=is_vecchia))
        is_informative[step.index] = not fit.status and np.ptp(step.data.values) > 0
    months, pool_of = np.unique([period.month for period in setup.periods], return_inverse=True)

    def problem(pool: int) -> tuple[Model, list[Observations]]:
        members = np.flatnonzero((pool_of == pool) & is_informative)
        # Evenly spaced steps stand for a record too large to hold.
        stride = sum(fits[index].size for index in members) // _MOST_VALUES_POOLED + 1
        first = int(np.argmax(pool_of == pool))
        return setup.model(first), [step.data for step in setup.steps(members[::stride])]

    results = runner.map(_fit_together, map(problem, range(len(months))), len(months))
    pooled = list(progress(results, f"fit {setup.method}", len(months)))
    return [
        own if own.status else pooled[pool]._replace(size=own.size, is_vecchia=own.is_vecchia)
        for own, pool in zip(fits, pool_of, strict=True)
    ]


def _check_any_fitted(fits: list[StepFit], setup: Setup) -> None:
    """Stop if no step could be fitted, with the reason of the step that has most values."""
    if fitted_steps(fits).size:
        return
    largest = max(fits, key=lambda fit: fit.size)
    causes = {
        Status.TOO_FEW_OBSERVATIONS: f"only {largest.size} values are in the region and period, "
        f"and a fit needs {FEWEST_TO_FIT}. Widen `region`, lower `min_fraction` or fix "
        "`parameters`.",
        Status.CONSTANT_FIELD: "the field is constant, so no covariance fits it. Check "
        "`variable`, and that `baseline` is more than the period itself.",
    }
    source = setup.observations.attrs["source"]
    raise InputError(f"{source}: {causes.get(largest.status, largest.message)}")


def _log_outcome(fits: list[StepFit], setup: Setup) -> None:
    """Log the solver, a single field's parameters, and any steps that stay missing."""
    method = setup.method
    largest = max(fits, key=lambda fit: fit.size)
    solvers = {"vecchia" if fit.is_vecchia else "dense" for fit in fits if not fit.status}
    log.info(
        "%s: up to %d values a field, solver: %s",
        method,
        largest.size,
        " and ".join(sorted(solvers)),
    )
    values = largest.estimate.parameters._asdict()
    if len(fits) == 1 and values:
        log.info("%s: %s", method, ", ".join(f"{name} = {x:.5g}" for name, x in values.items()))
        if largest.size < _FEW_VALUES and setup.model(0).free.any():
            log.warning(
                "%d values say little about the parameters; expect narrow intervals.", largest.size
            )
    missing = [index for index, fit in enumerate(fits) if fit.status]
    if missing:
        log.warning(
            "%s: %d of %d steps have no fit and stay missing, the first in %s; see `status`.",
            method,
            len(missing),
            len(fits),
            setup.periods[missing[0]].label,
        )
    if method == "kale" and location_variance(setup.observations, setup.settings) == 0:
        log.info("location_variance is 0, so KALE is KILE and HMC is HMC0.")
