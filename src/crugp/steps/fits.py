"""The outcome of fitting one step, and whether a step has enough values to try."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from crugp.inference.fitting import Estimate
from crugp.inference.problem import Model, Observations
from crugp.model.geometry import Index

FEWEST_TO_FIT = 5  # One more than the usual model has unknowns: a mean, τ², β and the nugget.
_ROUNDING = 1e-13  # Values that differ by a smaller share of their size are the same.


class Status(IntEnum):
    """What became of a step. The numbers are those of `status` in a method's file."""

    FINE = 0
    TOO_FEW_OBSERVATIONS = 1
    CONSTANT_FIELD = 2
    FIT_FAILED = 3
    NOT_CONVERGED = 4


class StepFit(NamedTuple):
    """One step's kriging parameters.

    Attributes
    ----------
    estimate
        The parameters and their standard errors, which are NaN unless the `status` is fine.
    size
        How many values the step has.
    message
        Why the fit failed, if it did.
    """

    estimate: Estimate
    status: Status
    size: int = 0
    message: str = ""
    is_vecchia: bool = False


def fitted_steps(fits: list[StepFit]) -> Index:
    """The indices of the steps that have parameters."""
    return np.flatnonzero([fit.status == Status.FINE for fit in fits])


def usability(data: Observations, model: Model, *, pooled: bool) -> Status:
    """Whether a step can be mapped. It needs more values if it must also give its parameters."""
    fits_alone = model.free.any() and not pooled
    fewest = model.trend(data.sites).shape[1] + 1
    if fits_alone:
        fewest = max(fewest, FEWEST_TO_FIT)
    if len(data) < fewest:
        return Status.TOO_FEW_OBSERVATIONS
    if fits_alone and np.ptp(data.values) <= _ROUNDING * np.abs(data.values).max():
        return Status.CONSTANT_FIELD
    return Status.FINE
