"""The scales of some data, and the search bounds and default priors that follow from them."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from crugp.covariance.parameters import Named, Range, Scales
from crugp.errors import InputError
from crugp.inference.problem import Model, Observations
from crugp.model.geometry import Array, norm

# Scales only start and bound a search, so about this many steps of a series are enough.
_STEPS_MEASURED = 16
# Roughness and spacing are measured to this many nearest places: on a grid, the adjacent cells.
_NEAREST = 4
# The least roughness, as a share of the variance, so that a start is never singular.
_LEAST_ROUGHNESS = 1e-6
# A range that starts at zero has no logarithm, so it starts at this share of its top instead.
LEAST_SHARE_OF_TOP = 1e-12


def scales_of(model: Model, steps: Sequence[Observations]) -> Scales:
    """Return the data's scales, averaged over some evenly spaced steps."""
    stride = max(len(steps) // _STEPS_MEASURED, 1)
    each = [_measure(model, data) for data in steps[::stride]]
    return Scales(*np.mean(each, axis=0))


def _measure(model: Model, data: Observations) -> Scales:
    """Return one field's variance, semivariance between neighbours, spacing and extent."""
    values = data.values - model.offset(data)
    if "covariates" in data.sites.layers:
        trend = model.trend(data.sites)
        values = values - trend @ np.linalg.lstsq(trend, values)[0]
    variance = float(np.mean(values**2)) or model.fixed.get("tau2", 0.0)
    if variance == 0:
        raise InputError("The field is constant, so no covariance fits it. Check the values.")
    places, first_rows = np.unique(data.sites.embedded.round(9), axis=0, return_index=True)
    if len(places) == 1:
        if "beta" not in model.fixed:
            raise InputError(
                "All values are at one place, so no range fits. Check the coordinates."
            )
        return Scales(variance=variance, rough=variance, spacing=1.0, extent=1.0)
    # The nearest place to each is itself.
    distance, nearest = KDTree(places).query(places, k=min(_NEAREST + 1, len(places)))
    at_places = values[first_rows]
    rough = np.mean((at_places[:, None] - at_places[nearest[:, 1:]]) ** 2) / 2
    rms_radius = np.sqrt(np.mean(norm(places - places.mean(0)) ** 2))
    return Scales(
        variance=variance,
        rough=max(rough, _LEAST_ROUGHNESS * variance),
        spacing=float(np.median(distance[:, 1:])),
        extent=4 * rms_radius,
    )


def search_bounds(model: Model, scales: Scales) -> Array:
    """Return a row of (low, high) for each parameter: its prior, or far beyond what is likely."""
    defaults = [parameter.search_range(scales) for parameter in model.covariance.parameters]
    return _with_priors(model, defaults)


def prior_ranges(model: Model, data: Observations, fitted: Named) -> Array:
    """Return a row of (low, high) for each of HMC's flat priors, given the kriging fit."""
    if not model.free.any():
        # No range will be used, and the data may have no scales, as if they are constant.
        return np.tile([1.0, 2.0], (len(fitted), 1))
    scales = scales_of(model, [data])
    defaults = [
        parameter.prior_range(scales, value)
        for parameter, value in zip(model.covariance.parameters, fitted, strict=True)
    ]
    return _with_priors(model, defaults)


def _with_priors(model: Model, defaults: list[Range]) -> Array:
    """Return the default ranges as rows, with the user's priors in place of any that they name."""
    chosen = [
        model.priors.get(name, default)
        for name, default in zip(model.covariance.names, defaults, strict=True)
    ]
    ranges = np.array(chosen, float)
    is_log = model.covariance.is_log
    ranges[is_log, 0] = np.maximum(ranges[is_log, 0], LEAST_SHARE_OF_TOP * ranges[is_log, 1])
    return ranges
