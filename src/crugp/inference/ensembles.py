"""Conditional simulation: fields that differ from the estimate as the truth might."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from crugp.inference import linalg
from crugp.inference.kriging import Kriging
from crugp.inference.problem import Observations
from crugp.model.geometry import Array
from crugp.model.sites import Sites

_DENSE_UP_TO = 6000


def simulate_prior(kriging: Kriging, targets: Sites, white: Array) -> Array:
    """Worlds: the observations, and then the latent field at the targets."""
    model, parameters = kriging.model, kriging.parameters
    if len(white) <= _DENSE_UP_TO and not model.uses_vecchia(kriging.data.sites):
        return with_joint_prior(
            kriging,
            targets,
            lambda joint: linalg.cholesky(model.covariance.matrix(joint.sites, parameters)) @ white,
        )
    from crugp.inference.vecchia.factor import VecchiaFactor

    return with_joint_prior(
        kriging, targets, lambda joint: VecchiaFactor(model, joint, parameters).colour(white)
    )


def with_joint_prior(
    kriging: Kriging, targets: Sites, use: Callable[[Observations], Array]
) -> Array:
    """Call `use` with the observations and then the targets, made just regular enough.

    Targets may coincide, as at a pole, and a smooth kernel makes close ones all but equal.
    """
    prior = kriging.model.covariance.variance(targets, kriging.parameters)

    def joint(share: float) -> Observations:
        latent = {"counts": np.full(len(targets), np.inf), "error_variance": share * prior}
        sites = kriging.data.sites.joined(targets.with_layers(**latent))
        return Observations.at(sites, np.zeros(len(sites)))

    for share in (1e-8, 1e-6, 1e-4):
        with suppress(np.linalg.LinAlgError):
            return use(joint(share))
    return use(joint(1e-3))


def simulate(
    kriging: Kriging, targets: Sites, members: int, rng: np.random.Generator, *, latent: bool
) -> Array:
    """Members shaped (member, target): the estimate plus the kriging error of a simulated world."""
    model, parameters, size = kriging.model, kriging.parameters, len(kriging.data)
    world = simulate_prior(kriging, targets, rng.standard_normal((size + len(targets), members)))
    seen, fields = world[:size], world[size:]
    coefficients = kriging.trend_weights @ seen
    for patch in kriging.patches(targets):
        fields[patch.where] += patch.estimate[:, None] - patch.interpolate(seen, coefficients)
    if not latent:
        nugget = model.covariance.nugget(targets, parameters)
        fields += np.sqrt(nugget)[:, None] * rng.standard_normal(fields.shape)
    return fields.T
