"""The fit stage: each step's kriging parameters, on its own or pooled with others."""

import logging
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple, TypeVar

import numpy as np

from crugp.errors import InputError
from crugp.execution.runner import Runner
from crugp.inference.fitting import Estimate, fit_parameters, unfitted
from crugp.inference.problem import Model, Observations
from crugp.progress import progress
from crugp.steps.reader import FEWEST_TO_FIT, Status, labels_of, location_variance, usability
from crugp.steps.setup import Setup

log = logging.getLogger(__name__)

_STEPS_A_BLOCK = 12
_FEW = 20
_MOST_VALUES_POOLED = 500_000

Item = TypeVar("Item")


class StepFit(NamedTuple):
    """The `estimate` is missing unless the `status` is fine; `message` says why a fit failed."""

    estimate: Estimate
    status: Status
    size: int
    message: str = ""
    is_vecchia: bool = False


def fit_steps(setup: Setup, runner: Runner) -> list[StepFit]:
    setup = setup.kriging
    if setup.is_pooled:
        fits = _fit_pooled(setup, runner)
    else:
        problems = ((setup.model(step.index), step.data) for step in setup.steps())
        if setup.model(0).free.any():
            total = -(-len(setup) // _STEPS_A_BLOCK)
            tasks = ((block,) for block in batches(problems, _STEPS_A_BLOCK))
            results = progress(runner.map(_fit_each, tasks, total), f"fit {setup.method}", total)
            fits = list(chain.from_iterable(results))
        else:
            fits = _fit_each(problems)
    _review(fits, setup)
    if setup.method == "kale" and location_variance(setup.observations, setup.settings) == 0:
        log.info("location_variance is 0, so KALE is KILE and HMC is HMC0.")
    return fits


def batches(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    remaining = iter(items)
    while batch := list(islice(remaining, size)):
        yield batch


def fitted_steps(fits: list[StepFit]) -> np.ndarray:
    return np.flatnonzero([fit.status == Status.FINE for fit in fits])


def _fit_each(problems: Iterable[tuple[Model, Observations]]) -> list[StepFit]:
    fits = []
    for model, data in problems:
        status, is_vecchia = usability(data, model, pooled=False), model.uses_vecchia(data.sites)
        fit = _no_fit(model, status) if status else _fit_together(model, [data])
        fits.append(fit._replace(size=len(data), is_vecchia=is_vecchia))
    return fits


def _fit_together(model: Model, fields: list[Observations]) -> StepFit:
    if model.free.any() and sum(len(data) - 1 for data in fields) + 1 < FEWEST_TO_FIT:
        return _no_fit(model, Status.TOO_FEW_OBSERVATIONS)
    try:
        return StepFit(fit_parameters(model, fields), Status.FINE, 0)
    except (InputError, np.linalg.LinAlgError) as error:
        return _no_fit(model, Status.FIT_FAILED)._replace(message=str(error))


def _no_fit(model: Model, status: Status) -> StepFit:
    missing = dict.fromkeys(model.covariance.names, np.nan)
    return StepFit(unfitted(model, missing, error=np.nan), status, 0)


def _fit_pooled(setup: Setup, runner: Runner) -> list[StepFit]:
    alone, is_informative = [], np.zeros(len(setup), bool)
    for step in setup.steps():
        model, data = setup.model(step.index), step.data
        fit = _no_fit(model, usability(data, model, pooled=True))
        alone.append(fit._replace(size=len(data), is_vecchia=model.uses_vecchia(data.sites)))
        is_informative[step.index] = not fit.status and np.ptp(data.values) > 0
    months, group = np.unique(setup.observations["month"].values, return_inverse=True)

    def pool(which: int) -> tuple[Model, list[Observations]]:
        members = np.flatnonzero((group == which) & is_informative)
        # Evenly spaced steps stand for a record too large to hold.
        members = members[:: sum(alone[k].size for k in members) // _MOST_VALUES_POOLED + 1]
        model = setup.model(int(np.argmax(group == which)))
        return model, [step.data for step in setup.steps(members)]

    results = runner.map(_fit_together, map(pool, range(len(months))), len(months))
    pooled = list(progress(results, f"fit {setup.method}", len(months)))
    return [
        own if own.status else pooled[k]._replace(size=own.size, is_vecchia=own.is_vecchia)
        for own, k in zip(alone, group, strict=True)
    ]


def _review(fits: list[StepFit], setup: Setup) -> None:
    """Stop if no step could be fitted; otherwise log what the user should know."""
    fine, method = fitted_steps(fits), setup.method
    largest = max(fits, key=lambda fit: fit.size)
    if not fine.size:
        causes = {
            Status.TOO_FEW_OBSERVATIONS: f"only {largest.size} values are in the region and "
            f"period, and a fit needs {FEWEST_TO_FIT}. Widen `region`, lower `min_fraction` or fix "
            "`parameters`.",
            Status.CONSTANT_FIELD: "the field is constant, so no covariance fits it. Check "
            "`variable`, and that `baseline` is more than the period itself.",
        }
        source = setup.observations.attrs["source"]
        raise InputError(f"{source}: {causes.get(largest.status, largest.message)}")
    solvers = " and ".join(sorted({"vecchia" if fits[k].is_vecchia else "dense" for k in fine}))
    log.info("%s: up to %d values a field, solver: %s", method, largest.size, solvers)
    if len(fits) == 1 and (values := largest.estimate.parameters._asdict()):
        log.info("%s: %s", method, ", ".join(f"{name} = {x:.5g}" for name, x in values.items()))
        if largest.size < _FEW and setup.model(0).free.any():
            log.warning(
                "%d values say little about the parameters; expect narrow intervals.", largest.size
            )
    if len(fine) < len(fits):
        first = next(k for k, fit in enumerate(fits) if fit.status)
        log.warning(
            "%s: %d of %d steps have no fit and stay missing, the first in %s; see `status`.",
            *(method, len(fits) - len(fine), len(fits), labels_of(setup.observations)[first]),
        )
