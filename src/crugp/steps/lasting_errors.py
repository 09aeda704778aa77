"""How a step's errors at places and over areas go with other steps', in the data's units.

HMC's errors are taken to last as those of the kriging that it starts from. Under a transform, an
error in the data's units goes with the modelled one by the mean slope of the way back.
"""

import numpy as np

from crugp.covariance.pairs import Mean
from crugp.execution.blocks import Arrays
from crugp.inference.averages import Average
from crugp.lasting.fine_waves import WAVES
from crugp.lasting.step_errors import StepErrors, StepInTime
from crugp.model.geometry import Array
from crugp.model.sites import Sites
from crugp.steps.predictors import StepPredictor

# What a step's summary holds of each area's error.
AREA_ERRORS = ("area_loadings", "area_scale", "area_wave_errors")
_SLOPE_STEP = 0.01  # In sds. A central difference over it is exact to five digits.


def errors_at(predictor: StepPredictor, targets: Sites, sd: Array) -> StepErrors:
    """Split the errors of a step's map at some `targets`, where it has this `sd`."""
    kriging = predictor.kriging
    covariance = kriging.model.covariance
    variance = covariance.variance(targets, kriging.parameters)
    if predictor.settings.predict != "latent":
        variance = variance + covariance.nugget(targets, kriging.parameters)
    slopes = _slopes(predictor, targets)
    loadings = predictor.basis.loadings_at(targets)
    loadings *= slopes[:, None]
    return StepErrors(loadings.astype(np.float32), sd, scale=slopes * np.sqrt(variance))


def errors_over(predictor: StepPredictor, average: Average) -> Arrays:
    """Return the `AREA_ERRORS` of one area's mean, which are those fields of `StepErrors`."""
    assert predictor.in_time is not None
    basis = predictor.basis
    mean = Mean(*average)
    of_area = basis.of_mean(mean)
    value_weights = predictor.kriged_area(average).value_weights
    weighted_slopes = average.weights * _slopes(predictor, average.pieces)
    loadings: Array
    if predictor.transform:
        loadings = weighted_slopes @ basis.loadings_at(average.pieces)
    else:
        loadings = of_area - value_weights @ basis.at_values
    # The scale only compares seasons, for which the modes' part of the area's sd serves.
    of_modes = of_area[: len(predictor.in_time.persistence.mode_shares)]
    scale = np.array(np.linalg.norm(of_modes) * weighted_slopes.sum())
    found = loadings, scale, basis.wave_errors(mean, value_weights)
    return dict(zip(AREA_ERRORS, found, strict=True))


def no_errors_over(areas: int, step: StepInTime) -> Arrays:
    """Return the `AREA_ERRORS` of a step that has no means, with a row for each of the `areas`."""
    shapes = (areas, step.loading_count), (areas,), (areas, WAVES)
    missing = (np.full(shape, np.nan, np.float32) for shape in shapes)
    return dict(zip(AREA_ERRORS, missing, strict=True))


def _slopes(predictor: StepPredictor, targets: Sites) -> Array:
    """Return how fast the estimate in the data's units grows with the modelled one."""
    transform = predictor.transform
    if not transform:
        return np.ones(len(targets))
    mean, variance = predictor.kriging.moments(targets)
    variance = variance + predictor.unresolved(targets, latent=True)
    step = _SLOPE_STEP * np.sqrt(variance) + 1e-9
    return (transform.back(mean + step, variance) - transform.back(mean - step, variance)) / (
        2 * step
    )
