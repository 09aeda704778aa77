"""The numbers behind the theory figures. Throughout, c(s, s′) = exp(−β‖s − s′‖²)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from crugp import gp
from crugp.inference.dense import DenseLikelihood
from crugp.model.geometry import Array
from crugp.study.replicates import MODEL

# The paper's examples on a line predict at TARGET, from places on one side of it or on both.
TARGET = 5.0
ONE_SIDED = np.arange(5.0)
TWO_SIDED = np.array([0.0, 1, 2, 3, 4, 6, 7, 8, 9, 10])

# The recorded places of the paper's example of a posterior with two modes.
TWO_POINTS = np.array([0.0, 1.0])
# The paper simulates its two values without printing them; these differ by a typical amount.
TWO_VALUES = np.array([0.6, -0.6])


class TrueMSEs(NamedTuple):
    """The mean squared errors that KALE and KILE really make, whatever they claim."""

    kale: float
    kile: float


def k_by_distance(distances: Array, beta: float, location_variance: float) -> Array:
    """Return the covariance k of two distinct observations in the plane, at each distance.

    k = E c(s + u, s′ + u′) is c averaged over both displacements. Without location error it is c.
    """
    # The first point is the origin, and the others lie along the first axis.
    points = np.outer(np.append(0.0, distances), [1.0, 0.0])
    sites = gp.Sites.in_plane(points, location_variance)
    parameters = gp.Parameters(tau2=1.0, beta=beta, nugget=0.0)
    return gp.induced_covariance(MODEL.kernel, sites, parameters)[0, 1:]


def kale_and_kile_mse(points: ArrayLike, location_variance: float, nugget: float = 0.0) -> TrueMSEs:
    """Return the true MSEs of predicting a new reading at TARGET from `points`, with τ² = β = 1."""
    sites = gp.Sites.in_plane(points, location_variance)
    parameters = gp.Parameters(tau2=1, beta=1, nugget=nugget)
    # A linear predictor's MSE does not depend on the values.
    data = gp.Observations(sites, np.zeros(len(sites)))

    def true_mse(assumed: gp.Observations) -> float:
        weights = gp.kriging_weights(MODEL, assumed, parameters, [TARGET])
        return gp.linear_mse(MODEL, data, parameters, [TARGET], weights).item()

    return TrueMSEs(kale=true_mse(data), kile=true_mse(data.ignoring_location_error()))


def two_point_density(shifts: Array, location_variance: float, nugget: float) -> Array:
    """Return the posterior density of the displacements of TWO_POINTS, given TWO_VALUES.

    `shifts` must be evenly spaced. Element [i, j] is at u₁ = shifts[i] and u₂ = shifts[j].
    """
    size = len(shifts)
    step = shifts[1] - shifts[0]
    # The likelihood sees only u₂ − u₁, which takes 2 size − 1 values on this grid.
    differences = step * np.arange(1 - size, size)
    by_difference = np.array([_two_point_log_likelihood(each, nugget) for each in differences])
    index = np.arange(size)
    log_likelihood = by_difference[index - index[:, None] + size - 1]
    log_prior = -(shifts**2) / (2 * location_variance)
    return softmax(log_likelihood + log_prior + log_prior[:, None]) / step**2


def _two_point_log_likelihood(difference: float, nugget: float) -> float:
    """Return the log likelihood of TWO_VALUES if u₂ − u₁ is `difference`, with τ² = β = 1."""
    true_places = np.add(TWO_POINTS, [0.0, difference])
    data = gp.Observations(gp.Sites.in_plane(true_places), TWO_VALUES)
    parameters = gp.Parameters(tau2=1.0, beta=1.0, nugget=nugget)
    return DenseLikelihood(MODEL, data).score(parameters).value
