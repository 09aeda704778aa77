"""The numbers behind the theory figures. Throughout, c(s, s′) = exp(−β‖s − s′‖²)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from crugp import gp
from crugp.inference.dense import DenseLikelihood
from crugp.model.geometry import Array
from crugp.study.replicates import MODEL

TARGET = 5.0
ONE_SIDED = np.arange(5.0)
TWO_SIDED = np.array([0.0, 1, 2, 3, 4, 6, 7, 8, 9, 10])
# The paper simulates its two values without printing them; these differ by a typical amount.
TWO_POINTS, TWO_VALUES = np.array([0.0, 1.0]), np.array([0.6, -0.6])


def k_by_distance(distances: Array, beta: float, location_variance: float) -> Array:
    """k between two distinct observations in the plane. Without location error it is c."""
    points = np.outer(np.append(0.0, distances), [1.0, 0.0])
    sites = gp.Sites.in_plane(points, location_variance)
    return gp.induced_covariance(MODEL.kernel, sites, gp.Parameters(1.0, beta, 0.0))[0, 1:]


def kale_and_kile_mse(
    points: ArrayLike, location_variance: float, nugget: float = 0.0
) -> tuple[float, float]:
    """The true MSEs of predicting x(5), nugget included, with β = 1."""
    sites, parameters = gp.Sites.in_plane(points, location_variance), gp.Parameters(1, 1, nugget)
    data = gp.Observations(sites, np.zeros(len(sites)))

    def mse(assumed: gp.Observations) -> float:
        weights = gp.kriging_weights(MODEL, assumed, parameters, [TARGET])
        return gp.linear_mse(MODEL, data, parameters, [TARGET], weights).item()

    return mse(data), mse(data.ignoring_location_error())


def two_point_density(shifts: Array, location_variance: float, nugget: float) -> Array:
    """The posterior density of (u₁, u₂) on the square grid of evenly spaced `shifts`."""
    step, index = shifts[1] - shifts[0], np.arange(len(shifts))
    # The likelihood sees only u₂ − u₁, which takes few values on this grid.
    differences = step * np.arange(1 - len(shifts), len(shifts))
    likelihood = np.array([_two_point_likelihood(d, nugget) for d in differences])
    prior = -(shifts**2) / (2 * location_variance)
    log_density = likelihood[index - index[:, None] + len(shifts) - 1] + prior + prior[:, None]
    return softmax(log_density) / step**2


def _two_point_likelihood(difference: float, nugget: float) -> float:
    data = gp.Observations(gp.Sites.in_plane(np.add(TWO_POINTS, [0.0, difference])), TWO_VALUES)
    return DenseLikelihood(MODEL, data).score(gp.Parameters(1.0, 1.0, nugget)).value
