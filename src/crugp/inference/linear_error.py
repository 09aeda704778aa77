"""The true error of any linear predictor under location error, and so that of KILE.

None of this depends on the observed values: only on where they are, and how uncertain that is.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from crugp.covariance.displaced import Gaps
from crugp.covariance.pairs import Ends, Matrix
from crugp.covariance.parameters import Named
from crugp.covariance.terms import Part
from crugp.covariance.total import Covariance
from crugp.errors import InputError
from crugp.inference.kriging import Kriging
from crugp.inference.mixtures import normal_half_width
from crugp.inference.problem import Model, Observations
from crugp.model.geometry import Array
from crugp.model.sites import Sites


class KileError(NamedTuple):
    """The result of `kile_error`: arrays of one value a target.

    Attributes
    ----------
    claimed_mse
        The mean squared error that KILE reports.
    mse
        Its true mean squared error.
    coverage
        The true coverage of its interval.
    """

    claimed_mse: Array
    mse: Array
    coverage: Array


def induced_covariance(
    kernel: Part, sites: Sites, parameters: Named, targets: ArrayLike | None = None
) -> Array:
    """The covariance that location errors induce.

    Parameters
    ----------
    kernel
        The field's covariance between exact places.
    sites
        The recorded places and their errors.
    parameters
        The kernel's, and the nugget, as for `Kriging`.
    targets
        Rows of exact coordinates.

    Returns
    -------
    ndarray
        The paper's K among the `sites`, nugget included, or its K* from them to the `targets`.
    """
    covariance = Covariance(kernel)
    parameters = covariance.named(parameters)
    if targets is not None:
        return covariance.cross(sites, sites.targets(targets), parameters)
    field = covariance.of_field(Matrix(sites))(parameters)
    return field + np.diag(covariance.nugget(sites, parameters))


def kriging_weights(
    model: Model, data: Observations, parameters: Named, targets: ArrayLike
) -> Array:
    """The weights that kriging gives the values.

    Parameters
    ----------
    model
        The covariance and the mean.
    data
        The observations. Their values do not matter.
    parameters
        A value for each of the model's, taken as true.
    targets
        As for `Kriging.predict`.

    Returns
    -------
    ndarray
        The paper's γ, shaped (observation, target): kriging predicts `values @ γ`.
    """
    kriging = Kriging(replace(model, solver="dense"), data, parameters)
    patches = kriging.patches(data.sites.targets(targets))
    weights = np.hstack([patch.weights() for patch in patches])
    if model.mean == "sample":
        # What weight the values leave goes to their mean, and so equally to each.
        weights += (1 - weights.sum(0)) / len(data)
    return weights


def linear_mse(
    model: Model,
    data: Observations,
    parameters: Named,
    targets: ArrayLike,
    weights: ArrayLike,
    *,
    latent: bool = False,
) -> Array:
    """The exact mean squared error of the unbiased predictor `values @ weights`.

    For the weights γ it is k** − 2γᵀk* + γᵀKγ, with covariances averaged over the location errors.

    Parameters
    ----------
    model
        The covariance and the mean.
    data
        The observations. Their values do not matter.
    parameters
        A value for each of the model's, taken as true.
    targets
        As for `Kriging.predict`.
    weights
        Shaped (observation, target).
    latent
        As for `Kriging.predict`.

    Returns
    -------
    ndarray
        One value a target.

    Examples
    --------
    >>> data = Observations(Sites.in_plane([0.0], variance=0.5), [0.0])
    >>> linear_mse(Model(mean="zero"), data, (2.0, 1.0, 0.1), [1.0], [[0.0]])
    array([2.1])
    """
    cross = induced_covariance(model.kernel, data.sites, parameters, targets)
    gamma = np.asarray(weights, float)
    if gamma.shape != cross.shape:
        raise InputError(f"Give the weights in shape {cross.shape}: (observation, target).")
    covariance = model.covariance
    places = data.sites.targets(targets)
    parameters = covariance.named(parameters)
    among = covariance.matrix(data.sites, parameters)
    prior = covariance.variance(places, parameters)
    if not latent:
        prior += covariance.nugget(places, parameters)
    return prior + _change_in_mse(gamma, among, cross)


def kile_error(
    model: Model,
    data: Observations,
    parameters: Named,
    targets: ArrayLike,
    level: float = 0.95,
    *,
    latent: bool = False,
    draws: int = 2000,
    seed: int = 0,
) -> KileError:
    """What ignoring the location error of `data` costs.

    Parameters
    ----------
    model
        The covariance and the mean.
    data
        The observations. Their values do not matter.
    parameters
        A value for each of the model's, taken as true.
    targets
        As for `Kriging.predict`.
    level
        As for `Kriging.predict`.
    latent
        As for `Kriging.predict`.
    draws
        How many sets of location errors to average over.
    seed
        Of those draws.

    Returns
    -------
    KileError
        The `claimed_mse`, the true `mse` and the true `coverage` at each target.
    """
    sites = data.sites
    naive = data.ignoring_location_error()
    claimed_sd = Kriging(model, naive, parameters).predict(targets, latent=latent).sd
    weights = kriging_weights(model, naive, parameters, targets)
    mse = linear_mse(model, data, parameters, targets, weights, latent=latent)
    moving_part = partial(
        _moving_part_of_mse,
        model=model,
        parameters=model.covariance.named(parameters),
        sites=sites,
        targets=sites.targets(targets),
        weights=weights,
    )
    # Given the errors u, the prediction error is normal with a variance V(u) whose mean is `mse`.
    at_rest = linear_mse(model, naive, parameters, targets, weights, latent=latent)
    steady_part = at_rest - moving_part(sites.embedded[:, None])
    moved = sites.draw(np.random.default_rng(seed), draws)
    variances = (steady_part + moving_part(moved)).clip(1e-300)
    variances *= np.maximum(mse, 1e-300) / variances.mean(0)
    covered = 2 * ndtr(normal_half_width(claimed_sd, level) / np.sqrt(variances)) - 1
    return KileError(claimed_mse=claimed_sd**2, mse=mse, coverage=covered.mean(0))


def _change_in_mse(gamma: Array, among: Array, cross: Array) -> Array:
    """Return γᵀKγ − 2γᵀk* for each target: its mean squared error less its prior variance."""
    return (gamma * (among @ gamma - 2 * cross)).sum(0)


def _moving_part_of_mse(
    moved: Array, *, model: Model, parameters: Named, sites: Sites, targets: Sites, weights: Array
) -> Array:
    """Return the part of V(u) that comes from terms that follow the stations, as (draw, target).

    `moved` has the sites' embedded true positions, shaped (site, draw, axis).
    """

    def covariances(first: Array, other: Sites, second: Array) -> Array:
        ends = Ends(sites, np.arange(len(sites))[:, None], other, np.arange(len(other))[None])
        gaps = Gaps(sites.geometry, first[:, :, None], second[:, None])
        return model.covariance.displaced(ends, gaps, parameters)

    by_draw = []
    for positions in np.ascontiguousarray(moved.transpose(1, 2, 0)):
        among = covariances(positions, sites, positions)
        cross = covariances(positions, targets, targets.embedded.T)
        by_draw.append(_change_in_mse(weights, among, cross))
    return np.array(by_draw)
