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
    """The grid's points, split in two. Each part has the shape (point, 2)."""

    observed: Array
    targets: Array


class Replicate(NamedTuple):
    """One simulated data set, with what is needed to score a prediction of its targets.

    A method sees only `data` and `targets`. Given the true places as well, the field at each target
    is normal, with `mean` and `variance`. Scores are expectations under that distribution, which
    have less Monte Carlo error than scores against one drawn value.
    """

    data: Observations
    targets: Array
    mean: Array
    variance: Array  # It does not include the nugget.
    nugget: float

    def squared_error(self, prediction: Prediction) -> float:
        """Return the expected squared error less the nugget, averaged over the targets."""
        return float(np.mean((prediction.estimate - self.mean) ** 2 + self.variance))

    def coverage(self, prediction: Prediction) -> float:
        """Return the chance that a new reading is in its interval, averaged over the targets."""
        sd = np.sqrt(self.variance + self.nugget)
        below_lower = ndtr((prediction.lower - self.mean) / sd)
        below_upper = ndtr((prediction.upper - self.mean) / sd)
        return float(np.mean(below_upper - below_lower))


def layout(seed: int) -> Layout:
    """Split the unit grid at random. One split serves a whole study, as in the paper."""
    grid = (1 + np.indices((SIDE, SIDE)).reshape(2, -1).T).astype(float)
    is_held_out = np.random.default_rng(seed).permutation(len(grid)) < HELD_OUT
    return Layout(observed=grid[~is_held_out], targets=grid[is_held_out])


def true_parameters(cell: Combination) -> Parameters:
    """Return the τ², β and σ²ₓ that a combination's data sets are simulated with."""
    return Parameters(TAU2, cell.beta, cell.nugget)


def entropy(seed: int, cell: Combination, replicate: int) -> tuple[int, ...]:
    """Return a data set's own seed, the same in whichever preset, job or process it is drawn."""
    # A seed is made of integers, and the true values are whole numbers of millionths.
    millionths = [round(value * 1e6) for value in cell]
    return (seed, replicate, *millionths)


def simulate(seed: int, cell: Combination, replicate: int) -> Replicate:
    """Draw one data set: displace the recorded places, and draw the field at the true ones."""
    rng = np.random.default_rng(entropy(seed, cell, replicate))
    observed, targets = layout(seed)
    parameters = true_parameters(cell)
    recorded = Sites.in_plane(observed, cell.location_variance)
    actual = recorded.exact(recorded.draw(rng, 1)[:, 0])
    values = draw_field(actual, parameters, rng)

    # Kriging from the true places gives the targets' exact distribution.
    oracle = Kriging(MODEL, Observations(actual, values), parameters)
    mean, variance = oracle.moments(actual.exact(targets))
    return Replicate(
        data=Observations(recorded, values),
        targets=targets,
        mean=mean,
        variance=variance,
        nugget=cell.nugget,
    )


def draw_field(places: Sites, parameters: Parameters, rng: np.random.Generator) -> Array:
    """Draw the squared-exponential field, with its nugget, at exact places."""
    matrix = MODEL.covariance.matrix(places, parameters)
    return np.linalg.cholesky(matrix) @ rng.standard_normal(len(places))
