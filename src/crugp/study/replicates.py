"""Simulated data sets, and the scores of a prediction made from one."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from crugp.covariance.parameters import Parameters
from crugp.inference.kriging import Kriging
from crugp.inference.mixtures import Prediction
from crugp.inference.problem import Model, Observations
from crugp.model.geometry import Array
from crugp.model.kernels import SquaredExponential
from crugp.model.sites import Sites
from crugp.study.design import HELD_OUT, SIDE, TAU2, Combination

MODEL = Model(SquaredExponential(), mean="zero")


class Layout(NamedTuple):
    observed: Array
    targets: Array


class Replicate(NamedTuple):
    """What a method sees, and the normal law of the targets given the true places as well."""

    data: Observations
    targets: Array
    mean: Array
    variance: Array  # Without the nugget.
    nugget: float

    def squared_error(self, prediction: Prediction) -> float:
        """The expected squared error less the nugget, averaged over the targets."""
        return float(np.mean((prediction.estimate - self.mean) ** 2 + self.variance))

    def coverage(self, prediction: Prediction) -> float:
        """The chance that a target falls in its interval, averaged over the targets."""
        sd = np.sqrt(self.variance + self.nugget)
        below, above = ndtr((np.array([prediction.lower, prediction.upper]) - self.mean) / sd)
        return float(np.mean(above - below))


def layout(seed: int) -> Layout:
    """The unit grid, split at random. One split serves a whole study, as in the paper."""
    grid = (1 + np.indices((SIDE, SIDE)).reshape(2, -1).T).astype(float)
    held_out = np.random.default_rng(seed).permutation(len(grid)) < HELD_OUT
    return Layout(grid[~held_out], grid[held_out])


def true_parameters(cell: Combination) -> Parameters:
    return Parameters(TAU2, cell.beta, cell.nugget)


def entropy(seed: int, cell: Combination, replicate: int) -> tuple[int, ...]:
    """A data set's own seed, the same in whichever preset, job or process it is drawn."""
    return (seed, replicate, *(round(value * 1e6) for value in cell))


def simulate(seed: int, cell: Combination, replicate: int) -> Replicate:
    rng, (observed, targets) = np.random.default_rng(entropy(seed, cell, replicate)), layout(seed)
    recorded, parameters = Sites.in_plane(observed, cell.location_variance), true_parameters(cell)
    actual = recorded.exact(recorded.draw(rng, 1)[:, 0])
    values = draw_field(actual, parameters, rng)
    oracle = Kriging(MODEL, Observations(actual, values), parameters)
    mean, variance = oracle.moments(actual.exact(targets))
    return Replicate(Observations(recorded, values), targets, mean, variance, cell.nugget)


def draw_field(places: Sites, parameters: Parameters, rng: np.random.Generator) -> Array:
    """The squared-exponential field, with its nugget, at exact places."""
    matrix = MODEL.covariance.matrix(places, parameters)
    return np.linalg.cholesky(matrix) @ rng.standard_normal(len(places))
