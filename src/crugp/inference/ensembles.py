"""Conditional simulation: fields that differ from the estimate as the truth might."""

from contextlib import suppress

import numpy as np

from crugp.inference import linalg
from crugp.inference.kriging import Kriging
from crugp.model.geometry import Array
from crugp.model.sites import Sites

# Up to this many values and targets together, their joint covariance (290 MB) is factorised.
_DENSE_UP_TO = 6000
# Shares of a target's variance to add to it, tried in turn until the matrix can be factorised.
_JITTERS = (1e-8, 1e-6, 1e-4, 1e-3)
# The members are changed this many numbers at a time, so that no second array of them is needed.
_NUMBERS_AT_ONCE = 2**20


def simulate(
    kriging: Kriging, targets: Sites, members: int, rng: np.random.Generator, *, latent: bool
) -> Array:
    """Return members shaped (member, target): the estimate plus a draw of its error.

    Unless they are of the `latent` field, each target also gets a draw of its nugget.
    """
    model = kriging.model
    data = kriging.data
    if len(data) + len(targets) > _DENSE_UP_TO or model.uses_vecchia(data.sites):
        fields = _tile_by_tile(kriging, targets, members, rng)
    else:
        fields = _from_worlds(kriging, targets, members, rng)
    if not latent:
        sds = np.sqrt(model.covariance.nugget(targets, kriging.parameters))
        for rows in _runs(fields):
            fields[rows] += sds[rows, None] * rng.standard_normal(fields[rows].shape)
    return fields.T


def _from_worlds(kriging: Kriging, targets: Sites, members: int, rng: np.random.Generator) -> Array:
    """Return exact members of the latent field, shaped (target, member).

    Each error is that of kriging a simulated world from its own observations (conditioning by
    kriging; Journel and Huijbregts, Mining Geostatistics, 1978).
    """
    size = len(kriging.data)
    worlds = _joint_factor(kriging, targets) @ rng.standard_normal((size + len(targets), members))
    seen, fields = np.split(worlds, [size])
    coefficients = kriging.trend_weights @ seen
    for patch in kriging.patches(targets):
        fields[patch.where] += patch.estimate[:, None] - patch.interpolate(seen, coefficients)
    return fields


def _joint_factor(kriging: Kriging, targets: Sites) -> Array:
    """Return the Cholesky factor of the observations and then the latent field at the targets.

    The matrix is made just regular enough. Targets may coincide, as at a pole, and a smooth kernel
    makes close ones all but equal.
    """
    covariance = kriging.model.covariance
    prior = covariance.variance(targets, kriging.parameters)

    def factor_with(jitter: float) -> Array:
        """Factorise the matrix with this share of each target's variance added to it."""
        # A mean of infinitely many stations has no nugget.
        latent = targets.with_layers(
            counts=np.full(len(targets), np.inf), error_variance=jitter * prior
        )
        sites = kriging.data.sites.joined(latent)
        return linalg.cholesky(covariance.matrix(sites, kriging.parameters))

    for jitter in _JITTERS[:-1]:
        with suppress(np.linalg.LinAlgError):
            return factor_with(jitter)
    return factor_with(_JITTERS[-1])


def _tile_by_tile(
    kriging: Kriging, targets: Sites, members: int, rng: np.random.Generator
) -> Array:
    """Return approximate members of the latent field, shaped (target, member).

    Each tile's errors of simple kriging are drawn given those of the targets around it that came
    before. The error of the trend is independent of them, and is drawn once for all.
    """
    from crugp.inference.vecchia.sequence import conditional, patch_of, sequence

    fields = np.empty((len(targets), members))
    estimate = np.empty(len(targets))
    unexplained_trend = np.empty((len(targets), kriging.design.shape[1]))
    for link in sequence(kriging, targets):
        local = kriging.factor.neighbourhood(link.rows, link.is_close)
        patch = patch_of(kriging, targets, link, local)
        law = conditional(patch, link)
        fields[link.tile] = law.slopes @ fields[law.given]
        fields[link.tile] += law.root @ rng.standard_normal((law.root.shape[1], members))
        estimate[link.tile] = patch.estimate[: len(link.tile)]
        unexplained_trend[link.tile] = patch.unexplained_trend[: len(link.tile)]
    white = rng.standard_normal((unexplained_trend.shape[1], members))
    coefficient_errors = np.linalg.cholesky(kriging.trend.covariance) @ white
    for rows in _runs(fields):
        fields[rows] += estimate[rows, None] + unexplained_trend[rows] @ coefficient_errors
    return fields


def _runs(fields: Array) -> list[slice]:
    """Split the rows of the members into runs of about `_NUMBERS_AT_ONCE` numbers."""
    length = _NUMBERS_AT_ONCE // max(fields.shape[1], 1) + 1
    return [slice(start, start + length) for start in range(0, len(fields), length)]
