"""Conditional simulation: fields that differ from the estimate as the truth might."""

from dataclasses import replace

import numpy as np

from crugp.inference import linalg
from crugp.inference.dense import covariance
from crugp.inference.kriging import Kriging
from crugp.inference.problem import Observations
from crugp.model.correlation import CorrelationMatrix
from crugp.model.geometry import Array
from crugp.model.sites import Sites

_DENSE_UP_TO = 6000


def joint_prior(kriging: Kriging, targets: Sites) -> Observations:
    """The observations and then the latent field at the targets, with no nugget left to add."""
    data, (tau2, _, _) = kriging.data, kriging.parameters
    # Targets may coincide, as at a pole, and a smooth kernel makes close ones all but equal.
    noise = np.append(data.noise(kriging.parameters), np.full(len(targets), 1e-8 * tau2))
    return Observations(data.sites.joined(targets), np.zeros(len(noise)), noise)


def simulate(
    kriging: Kriging, points: Array, members: int, rng: np.random.Generator, *, latent: bool
) -> Array:
    """Members shaped (member, target): the estimate plus the kriging error of a simulated world."""
    targets = kriging.data.sites.exact(points)
    joint, size = joint_prior(kriging, targets), len(kriging.data)
    model, smooth = kriging.model, kriging.parameters._replace(nugget=0.0)
    white = rng.standard_normal((len(joint), members))
    if len(joint) > _DENSE_UP_TO or model.uses_vecchia(size):
        from crugp.inference.vecchia.factor import VecchiaFactor

        world = VecchiaFactor(replace(model, solver="vecchia"), joint, smooth).colour(white)
    else:
        correlation = CorrelationMatrix(model.kernel, joint.sites)(smooth.beta)
        world = linalg.cholesky(covariance(correlation, joint, smooth)) @ white
    seen, fields = world[:size], world[size:]
    coefficients = kriging.trend_weights @ seen
    for patch in kriging.patches(targets):
        fields[patch.where] += patch.estimate[:, None] - patch.interpolate(seen, coefficients)
    if not latent:
        fields += np.sqrt(kriging.parameters.nugget) * rng.standard_normal(fields.shape)
    return fields.T
