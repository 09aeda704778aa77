"""The fit stage: each step's kriging parameters, on its own or pooled with others."""

import logging
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
import xarray as xr

from crugp.analysis.runner import Record, Runner, concatenate, stack
from crugp.analysis.steps import (
    FEWEST_TO_FIT,
    Status,
    Step,
    labels_of,
    location_variance,
    model_of,
    steps_of,
    usability,
)
from crugp.config.analysis import KRIGING_OF, Analysis
from crugp.covariance.parameters import Parameters
from crugp.errors import InputError
from crugp.inference.fitting import Estimate, fit_parameters
from crugp.inference.problem import Model
from crugp.model.sites import Sites
from crugp.progress import progress

log = logging.getLogger(__name__)

_STEPS_A_BLOCK = 12
_FEW = 20
_MOST_VALUES_POOLED = 500_000
_NO_FIT = Estimate(
    Parameters(*[np.nan] * 3), Parameters(*[np.nan] * 3), (False,) * 3, np.nan, np.zeros((3, 3))
)


def fit_steps(observations: xr.Dataset, settings: Analysis, method: str, runner: Runner) -> Record:
    """The fields of `Estimate`, with `status`, `size` and `message`, one row a step."""
    method, count = KRIGING_OF[method], observations.sizes["time"]
    model = model_of(settings, method)
    if settings.pooled and count > 1:
        fits = _fit_pooled(observations, settings, method, runner)
    else:
        blocks = batches(steps_of(observations, settings, method), _STEPS_A_BLOCK)
        total = -(-count // _STEPS_A_BLOCK)
        results = runner.map(_fit_each, ((model, block) for block in blocks), total)
        fits = concatenate(list(progress(results, f"fit {method}", total)))
    _review(fits, observations, model, method)
    if method == "kale" and location_variance(observations, settings) == 0:
        log.info("location_variance is 0, so KALE is KILE and HMC is HMC0.")
    return fits


def estimate_at(fits: Record, index: int) -> Estimate:
    return Estimate(
        Parameters(*fits["parameters"][index].tolist()),
        Parameters(*fits["standard_errors"][index].tolist()),
        tuple(fits["on_boundary"][index].tolist()),
        float(fits["log_likelihood"][index]),
        fits["information"][index].copy(),
    )


def batches(steps: Iterable[Step], size: int) -> Iterator[list[Step]]:
    remaining = iter(steps)
    while batch := list(islice(remaining, size)):
        yield batch


def _fit_each(model: Model, steps: list[Step]) -> Record:
    rows = []
    for step in steps:
        status = usability(step.data, model, pooled=False)
        row = _row(_NO_FIT, status) if status else _fit_together(model, [step])
        rows.append(row | {"size": np.array(len(step.data))})
    return stack(rows)


def _fit_together(model: Model, steps: list[Step]) -> Record:
    if model.free.any() and sum(len(step.data) - 1 for step in steps) + 1 < FEWEST_TO_FIT:
        return _row(_NO_FIT, Status.TOO_FEW_OBSERVATIONS)
    try:
        return _row(fit_parameters(model, [step.data for step in steps]), Status.FINE)
    except (InputError, np.linalg.LinAlgError) as error:
        return _row(_NO_FIT, Status.FIT_FAILED, str(error))


def _row(estimate: Estimate, status: Status, message: str = "") -> Record:
    fields = estimate._asdict() | {"status": int(status), "message": message}
    return {name: np.array(value) for name, value in fields.items()}


def _fit_pooled(
    observations: xr.Dataset, settings: Analysis, method: str, runner: Runner
) -> Record:
    model = model_of(settings, method)
    status, size, informative = np.array(
        [
            (
                usability(step.data, model, pooled=True),
                len(step.data),
                len(set(step.data.values[:99])) > 1,
            )
            for step in steps_of(observations, settings, method)
        ]
    ).T
    months, group = np.unique(observations["month"].values, return_inverse=True)

    def pool(which: int) -> list[Step]:
        members = np.flatnonzero((group == which) & (status == Status.FINE) & (informative > 0))
        # Evenly spaced steps stand for a record too large to hold.
        members = members[:: size[members].sum() // _MOST_VALUES_POOLED + 1]
        return list(steps_of(observations, settings, method, members)) if members.size else []

    tasks = ((model, pool(which)) for which in range(len(months)))
    results = runner.map(_fit_together, tasks, len(months))
    pooled = list(progress(results, f"fit {method}", len(months)))
    rows = [
        _row(_NO_FIT, Status(own)) if own else pooled[k]
        for own, k in zip(status, group, strict=True)
    ]
    return stack(rows) | {"size": size}


def _review(fits: Record, observations: xr.Dataset, model: Model, method: str) -> None:
    """Stop if no step could be fitted; otherwise log what the user should know."""
    status, size, source = fits["status"], fits["size"], observations.attrs["source"]
    fine = status == Status.FINE
    if not fine.any():
        best = int(size.argmax())
        causes = {
            Status.TOO_FEW_OBSERVATIONS: f"only {size[best]} values are in the region and period, "
            f"and a fit needs {FEWEST_TO_FIT}. Widen `region`, lower `min_fraction` or fix "
            "`parameters`.",
            Status.CONSTANT_FIELD: "the field is constant, so no covariance fits it. Check "
            "`variable`, and that `baseline` is more than the period itself.",
        }
        raise InputError(f"{source}: {causes.get(Status(status[best]), fits['message'][best])}")
    solvers = {
        "vecchia" if model.uses_vecchia(Sites.on_sphere(np.zeros((n, 2)))) else "dense"
        for n in size[fine]
    }
    log.info(
        "%s: up to %d values a field, solver: %s", method, size.max(), " and ".join(sorted(solvers))
    )
    if len(status) == 1:
        log.info("%s: tau2 = %.5g, beta = %.5g, nugget = %.5g", method, *fits["parameters"][0])
        if size[0] < _FEW and model.free.any():
            log.warning(
                "%d values say little about the parameters; expect narrow intervals.", size[0]
            )
    if not fine.all():
        first = labels_of(observations)[int(np.argmin(fine))]
        log.warning(
            "%s: %d of %d steps have no fit and stay missing, the first in %s; see `status`.",
            method,
            (~fine).sum(),
            len(fine),
            first,
        )
