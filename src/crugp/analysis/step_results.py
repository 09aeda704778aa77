"""What a worker makes of a block of steps: any of their maps, area means and skill."""

from dataclasses import dataclass, replace

import numpy as np

from crugp.errors import InputError
from crugp.execution.blocks import Arrays, stack
from crugp.inference.mixtures import Prediction
from crugp.means.area_pieces import Pieces
from crugp.skill import evidence
from crugp.skill.tallies import Bins, compact
from crugp.steps.fits import Status
from crugp.steps.lasting_errors import errors_over, no_errors_over
from crugp.steps.map_targets import MapTargets
from crugp.steps.predictors import StepPredictor

# The arrays that are whole maps. All the others are small, and make up a method's summary.
MAP_ARRAYS = (*Prediction._fields, "members")

_AREA_STATISTICS = 4  # The estimate, its sd, and the interval's two ends.
_ROUNDING = 1e-6  # An estimate less far below zero, as a share of the largest value, is zero.
_SINGULAR = "The covariance is singular. Allow a larger nugget, or use the exponential kernel."


@dataclass(frozen=True)
class StepRequest:
    """What to make of each step: a map of any `targets`, means of `areas`, and skill in `bins`."""

    targets: MapTargets | None
    areas: list[Pieces]
    bins: Bins | None


def predict_block(request: StepRequest, predictors: list[StepPredictor]) -> Arrays:
    """Answer the request for each step, as arrays whose first axis is the step.

    A step that has no fit, or fails now, is NaN throughout and says why in its `status`.
    """
    # Each copy takes the step's factorised covariance with it, so only one is held at a time.
    rows = [_predict_step(request, replace(predictor)) for predictor in predictors]
    return compact(stack(rows))


def _predict_step(request: StepRequest, predictor: StepPredictor) -> Arrays:
    try:
        found = {} if predictor.fit.status else _answer(request, predictor)
    except (np.linalg.LinAlgError, InputError) as error:
        cause = str(error) if isinstance(error, InputError) else _SINGULAR
        found = {"status": np.array(int(Status.FIT_FAILED)), "warning": np.array(cause)}
    return _blank(request, predictor) | predictor.summary() | found


def _blank(request: StepRequest, predictor: StepPredictor) -> Arrays:
    """The arrays of a step that has no result."""
    row: Arrays = {"area_means": np.full((_AREA_STATISTICS, len(request.areas)), np.nan)}
    if predictor.in_time:
        row |= no_errors_over(len(request.areas), predictor.in_time)
    members = predictor.settings.members
    if request.targets is not None:
        size = len(request.targets)
        row |= {name: np.broadcast_to(np.nan, size) for name in Prediction._fields}
        row["negative"] = np.zeros(3)
        if members:
            row["members"] = np.broadcast_to(np.float32(np.nan), (members, size))
    if request.bins is not None:
        row |= evidence.no_evidence(request.bins)
    return row


def _answer(request: StepRequest, predictor: StepPredictor) -> Arrays:
    row: Arrays = {}
    if request.targets is not None and len(request.targets.sites):
        row |= _map(request.targets, predictor)
    if request.areas:
        row |= _area_means(request.areas, predictor)
    if request.bins is not None:
        row |= evidence.gather_evidence(predictor, request.bins)
    return row


def _area_means(areas: list[Pieces], predictor: StepPredictor) -> Arrays:
    """The mean of each area that has its covariates, and how its error goes with other steps'."""
    row = _blank(StepRequest(targets=None, areas=areas, bins=None), predictor)
    for number, area in enumerate(areas):
        if not area.share_known:
            continue
        row["area_means"][:, number] = predictor.area_mean(area.in_cells)
        if predictor.in_time:
            for name, values in errors_over(predictor, area.in_cells).items():
                row[name][number] = values
    return row


def _map(targets: MapTargets, predictor: StepPredictor) -> Arrays:
    """The step's fields. `negative` counts negative estimates, all estimates and negative data."""
    settings = predictor.settings
    mapped = predictor.predict(targets.sites)
    fields = mapped._asdict()
    if settings.members:
        fields["members"] = predictor.members(targets.sites, mapped).astype(np.float32)
    is_masked = fields["constraint"] < settings.mask_below
    for name in fields.keys() - {"constraint"}:
        fields[name][..., is_masked] = np.nan
    values = predictor.step.data.values
    estimates = fields["estimate"][~is_masked]
    below_zero = np.sum(estimates < -_ROUNDING * np.abs(values).max())
    row = {name: targets.spread(field) for name, field in fields.items()}
    row["negative"] = np.array([below_zero, len(estimates), np.sum(values < 0)], float)
    return row
