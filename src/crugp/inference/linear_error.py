"""The true error of any linear predictor under location error, and so that of KILE.

None of this depends on the observed values: only on where they are, and how uncertain that is.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from crugp.errors import InputError
from crugp.inference.dense import covariance
from crugp.inference.kriging import Kriging
from crugp.inference.mixtures import normal_half_width
from crugp.inference.problem import Model, Observations, Parameters
from crugp.model.correlation import CorrelationMatrix
from crugp.model.geometry import Array
from crugp.model.kernels import Kernel
from crugp.model.sites import Sites


class KileError(NamedTuple):
    """One value a target: the MSE that KILE reports, its true MSE, and its true coverage."""

    claimed_mse: Array
    mse: Array
    coverage: Array


def induced_covariance(
    kernel: Kernel, sites: Sites, parameters: Parameters, targets: ArrayLike | None = None
) -> Array:
    """The paper's K among `sites`, nugget included, or its K* from them to exact `targets`."""
    if targets is not None:
        cross = CorrelationMatrix(kernel, sites, sites.exact(targets))
        return parameters.tau2 * cross(parameters.beta)
    signal = parameters.tau2 * CorrelationMatrix(kernel, sites)(parameters.beta)
    return signal + np.diag(parameters.nugget / sites.counts)


def kriging_weights(
    model: Model, data: Observations, parameters: Parameters, targets: ArrayLike
) -> Array:
    """The paper's γ, shaped (observation, target): kriging predicts `values @ γ`."""
    kriging = Kriging(replace(model, solver="dense"), data, parameters)
    weights = np.hstack([patch.weights() for patch in kriging.patches(data.sites.exact(targets))])
    if model.mean == "sample":
        weights += (1 - weights.sum(0)) / len(data)
    return weights


def linear_mse(
    model: Model,
    data: Observations,
    parameters: Parameters,
    targets: ArrayLike,
    weights: ArrayLike,
    *,
    latent: bool = False,
) -> Array:
    """The exact MSE of `values @ weights` at each target, if that predictor is unbiased.

    >>> data = Observations(Sites.in_plane([0.0], variance=0.5), [0.0])
    >>> linear_mse(Model(mean="zero"), data, Parameters(2.0, 1.0, 0.1), [1.0], [[0.0]])
    array([2.1])
    """
    cross = induced_covariance(model.kernel, data.sites, parameters, targets)
    gamma = np.asarray(weights, float)
    if gamma.shape != cross.shape:
        raise InputError(f"Give the weights in shape {cross.shape}: (observation, target).")
    correlation = CorrelationMatrix(model.kernel, data.sites)(parameters.beta)
    among = covariance(correlation, data, parameters)
    prior = parameters.tau2 + (0.0 if latent else parameters.nugget)
    return prior + (gamma * (among @ gamma - 2 * cross)).sum(0)


def kile_error(
    model: Model,
    data: Observations,
    parameters: Parameters,
    targets: ArrayLike,
    level: float = 0.95,
    *,
    latent: bool = False,
    draws: int = 2000,
    seed: int = 0,
) -> KileError:
    """What ignoring the location error of `data` costs. Coverage averages `draws` of the errors."""
    naive, sites = data.ignoring_location_error(), data.sites
    claimed = Kriging(model, naive, parameters).predict(targets, latent=latent).sd
    weights = kriging_weights(model, naive, parameters, targets)
    mse = linear_mse(model, data, parameters, targets, weights, latent=latent)
    places = sites.exact(targets).embedded

    def signal(first: Array, second: Array) -> Array:
        distance = model.kernel.from_chord(cdist(first, second), sites.geometry)
        return parameters.tau2 * model.kernel(distance, parameters.beta)

    # Given the errors u, the prediction error is normal with a variance V(u) whose mean is `mse`.
    moved = sites.draw(np.random.default_rng(seed), draws).swapaxes(0, 1)
    prior = parameters.tau2 + (0.0 if latent else parameters.nugget)
    steady = prior + data.noise(parameters) @ weights**2
    variances = np.array(
        [
            steady + (weights * (signal(u, u) @ weights - 2 * signal(u, places))).sum(0)
            for u in moved
        ]
    ).clip(min=1e-300)
    variances *= np.maximum(mse, 1e-300) / variances.mean(0)
    covered = 2 * ndtr(normal_half_width(claimed, level) / np.sqrt(variances)) - 1
    return KileError(claimed**2, mse, covered.mean(0))
