"""Conditional simulation: fields that differ from the estimate as the truth might."""

from dataclasses import replace

import numpy as np

from crugp.inference import linalg
from crugp.inference.kriging import Kriging
from crugp.inference.problem import Observations
from crugp.model.geometry import Array
from crugp.model.sites import Sites

_DENSE_UP_TO = 6000


def joint_prior(kriging: Kriging, targets: Sites) -> Observations:
    """The observations, and then the latent field at the targets."""
    prior = kriging.model.covariance.variance(targets, kriging.parameters)
    # Targets may coincide, as at a pole, and a smooth kernel makes close ones all but equal.
    latent = targets.with_layers(counts=np.full(len(targets), np.inf), error_variance=1e-8 * prior)
    sites = kriging.data.sites.joined(latent)
    return Observations.at(sites, np.zeros(len(sites)))


def simulate(
    kriging: Kriging, targets: Sites, members: int, rng: np.random.Generator, *, latent: bool
) -> Array:
    """Members shaped (member, target): the estimate plus the kriging error of a simulated world."""
    joint, size = joint_prior(kriging, targets), len(kriging.data)
    model, parameters = kriging.model, kriging.parameters
    white = rng.standard_normal((len(joint), members))
    if len(joint) > _DENSE_UP_TO or model.uses_vecchia(kriging.data.sites):
        from crugp.inference.vecchia.factor import VecchiaFactor

        world = VecchiaFactor(replace(model, solver="vecchia"), joint, parameters).colour(white)
    else:
        world = linalg.cholesky(model.covariance.matrix(joint.sites, parameters)) @ white
    seen, fields = world[:size], world[size:]
    coefficients = kriging.trend_weights @ seen
    for patch in kriging.patches(targets):
        fields[patch.where] += patch.estimate[:, None] - patch.interpolate(seen, coefficients)
    if not latent:
        nugget = model.covariance.nugget(targets, parameters)
        fields += np.sqrt(nugget)[:, None] * rng.standard_normal(fields.shape)
    return fields.T
