"""Conditional simulation: fields that differ from the estimate as the truth might."""

from contextlib import suppress

import numpy as np

from crugp.inference import linalg
from crugp.inference.kriging import Kriging
from crugp.model.geometry import Array
from crugp.model.sites import Sites

_DENSE_UP_TO = 6000


def simulate(
    kriging: Kriging, targets: Sites, members: int, rng: np.random.Generator, *, latent: bool
) -> Array:
    """Members shaped (member, target): the estimate plus a draw of its error."""
    model, data = kriging.model, kriging.data
    is_large = len(data) + len(targets) > _DENSE_UP_TO or model.uses_vecchia(data.sites)
    fields = (_tile_by_tile if is_large else _from_worlds)(kriging, targets, members, rng)
    if not latent:
        sds = np.sqrt(model.covariance.nugget(targets, kriging.parameters))
        for rows in _runs(fields):
            fields[rows] += sds[rows, None] * rng.standard_normal(fields[rows].shape)
    return fields.T


def _from_worlds(kriging: Kriging, targets: Sites, members: int, rng: np.random.Generator) -> Array:
    """Each error is that of kriging a simulated world from its own observations."""
    size = len(kriging.data)
    world = _joint_factor(kriging, targets) @ rng.standard_normal((size + len(targets), members))
    seen, fields = world[:size], world[size:]
    coefficients = kriging.trend_weights @ seen
    for patch in kriging.patches(targets):
        fields[patch.where] += patch.estimate[:, None] - patch.interpolate(seen, coefficients)
    return fields


def _joint_factor(kriging: Kriging, targets: Sites) -> Array:
    """Of the observations and then the latent field at the targets, made just regular enough.

    Targets may coincide, as at a pole, and a smooth kernel makes close ones all but equal.
    """
    covariance, parameters = kriging.model.covariance, kriging.parameters
    prior = covariance.variance(targets, parameters)

    def factor(share: float) -> Array:
        latent = {"counts": np.full(len(targets), np.inf), "error_variance": share * prior}
        sites = kriging.data.sites.joined(targets.with_layers(**latent))
        return linalg.cholesky(covariance.matrix(sites, parameters))

    for share in (1e-8, 1e-6, 1e-4):
        with suppress(np.linalg.LinAlgError):
            return factor(share)
    return factor(1e-3)


def _tile_by_tile(
    kriging: Kriging, targets: Sites, members: int, rng: np.random.Generator
) -> Array:
    """Each tile's errors are drawn given those of the targets around it that came before."""
    from crugp.inference.vecchia.sequence import conditional, patch_of, sequence

    fields, estimate = np.empty((len(targets), members)), np.empty(len(targets))
    gaps = np.empty((len(targets), kriging.design.shape[1]))
    for link in sequence(kriging, targets):
        patch, size = patch_of(kriging, targets, link), len(link.tile)
        given, slopes, root = conditional(patch, link)
        fields[link.tile] = slopes @ fields[given]
        fields[link.tile] += root @ rng.standard_normal((root.shape[1], members))
        estimate[link.tile], gaps[link.tile] = patch.estimate[:size], patch.unexplained_trend[:size]
    white = rng.standard_normal((gaps.shape[1], members))
    coefficients = np.linalg.cholesky(kriging.trend.covariance) @ white
    for rows in _runs(fields):
        fields[rows] += estimate[rows, None] + gaps[rows] @ coefficients
    return fields


def _runs(fields: Array) -> list[slice]:
    """A few rows at a time, so that no second array of the members' size is needed."""
    length = 2**20 // max(fields.shape[1], 1) + 1
    return [slice(start, start + length) for start in range(0, len(fields), length)]
