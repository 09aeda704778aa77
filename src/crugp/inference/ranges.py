"""The scales of some data, and the search bounds and default priors that follow from them."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from crugp.covariance.parameters import Named, Range, Scales
from crugp.errors import InputError
from crugp.inference.problem import Model, Observations
from crugp.model.geometry import Array, norm


def scales_of(model: Model, steps: Sequence[Observations]) -> Scales:
    each = [_measure(model, data) for data in steps[:: max(len(steps) // 16, 1)]]
    return Scales(*np.mean(each, axis=0))


def _measure(model: Model, data: Observations) -> tuple[float, float, float, float]:
    values = data.values - model.offset(data)
    if "covariates" in data.sites.layers:
        trend = model.trend(data.sites)
        values = values - trend @ np.linalg.lstsq(trend, values)[0]
    variance = float(np.mean(values**2)) or model.fixed.get("tau2", 0.0)
    if variance == 0:
        raise InputError("The field is constant, so no covariance fits it. Check the values.")
    places, first = np.unique(data.sites.embedded.round(9), axis=0, return_index=True)
    if len(places) == 1:
        if "beta" not in model.fixed:
            raise InputError(
                "All values are at one place, so no range fits. Check the coordinates."
            )
        return variance, variance, 1.0, 1.0
    distance, nearest = KDTree(places).query(places, k=min(5, len(places)))
    rough = np.mean((values[first, None] - values[first][nearest[:, 1:]]) ** 2) / 2
    extent = 4 * np.sqrt(np.mean(norm(places - places.mean(0)) ** 2))
    return variance, max(rough, 1e-6 * variance), float(np.median(distance[:, 1:])), extent


def search_bounds(model: Model, scales: Scales) -> Array:
    """Rows of (low, high) for the optimiser: the user's priors, or far beyond what is likely."""
    return _with_priors(model, [p.search_range(scales) for p in model.covariance.parameters])


def prior_ranges(model: Model, data: Observations, fitted: Named) -> Array:
    """Rows of (low, high) of HMC's flat priors, given the kriging fit."""
    if not model.free.any():
        return np.tile([1.0, 2.0], (len(fitted), 1))
    scales, parameters = scales_of(model, [data]), model.covariance.parameters
    usual = [p.prior_range(scales, value) for p, value in zip(parameters, fitted, strict=True)]
    return _with_priors(model, usual)


def _with_priors(model: Model, defaults: list[Range]) -> Array:
    names, is_log = model.covariance.names, model.covariance.is_log
    ranges = np.array(
        [model.priors.get(*each) for each in zip(names, defaults, strict=True)], float
    )
    ranges[is_log, 0] = np.maximum(ranges[is_log, 0], 1e-12 * ranges[is_log, 1])
    return ranges
