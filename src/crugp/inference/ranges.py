"""Starting values, search bounds and default priors, all scaled to the data."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from crugp.errors import InputError
from crugp.inference.problem import Model, Observations, Parameters
from crugp.model.geometry import Array, norm


class Scales(NamedTuple):
    """The sizes that make a fit independent of units."""

    variance: float
    rough: float  # The semivariance between near neighbours.
    spacing: float
    extent: float

    @classmethod
    def of(cls, model: Model, steps: Sequence[Observations]) -> Self:
        each = [_measure(model, data) for data in steps[:: max(len(steps) // 16, 1)]]
        return cls(*np.mean(each, axis=0))


def _measure(model: Model, data: Observations) -> tuple[float, float, float, float]:
    values = data.values - model.offset(data)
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


def starting_values(model: Model, scales: Scales) -> list[Parameters]:
    """Guesses that match the variance and the roughness, best first, with more or less nugget."""
    rough = min(scales.rough, 0.9 * scales.variance)
    betas = np.geomspace(1e-2 / scales.extent, 3 / scales.spacing, 60) ** model.kernel.power
    drop = 1 - np.array([model.kernel(np.array([scales.spacing]), beta)[0] for beta in betas])
    guesses = []
    for share in (0.3, 0.9, 0.01):
        nugget = share * rough
        tau2 = scales.variance - nugget
        beta = float(np.interp((rough - nugget) / tau2, drop, betas))
        guesses.append(Parameters(tau2, beta, nugget)._replace(**model.fixed))
    return guesses


def search_bounds(model: Model, scales: Scales) -> Array:
    """Rows of (low, high) for the optimiser: the user's priors, or far beyond what is likely."""
    power = model.kernel.power
    wide = {
        "tau2": (1e-8 * scales.variance, 1e4 * scales.variance),
        "beta": ((1e-3 / scales.extent) ** power, (10 / scales.spacing) ** power),
        "nugget": (0.0, 100 * scales.variance),
    }
    return _with_priors(model, wide)


def prior_ranges(model: Model, scales: Scales, fitted: Parameters) -> Array:
    """Rows of (low, high) of HMC's flat priors. The defaults leave room round the kriging fit."""
    power = model.kernel.power
    longest = min((0.01 / scales.extent) ** power, fitted.beta / 2)
    usual = {
        "tau2": (0.0, max(20 * scales.variance, 2 * fitted.tau2)),
        "beta": (longest, max((3 / scales.spacing) ** power, 2 * fitted.beta)),
        "nugget": (0.0, 20 * scales.variance),
    }
    return _with_priors(model, usual)


def _with_priors(model: Model, defaults: dict[str, tuple[float, float]]) -> Array:
    ranges = np.array(
        [model.priors.get(name, default) for name, default in defaults.items()], float
    )
    # τ² and β are searched as logarithms.
    ranges[:2, 0] = np.maximum(ranges[:2, 0], 1e-12 * ranges[:2, 1])
    return ranges
