"""Members of one step that belong to histories.

A step's errors are A ξ for white noise ξ, where A is the triangular root of their covariance that
`vecchia.sequence` gives. They must also have the loadings E on the modes z. With F = A⁻¹E,

    ξ = F z + (I − FFᵀ)^½ η

is white, and gives them those. So each step's members have just the spread that they would have
alone, while z and η carry the errors on from step to step.
"""

import numpy as np
from scipy.linalg import cholesky, eigh, solve_triangular

from crugp.inference.kriging import Kriging
from crugp.inference.vecchia.sequence import conditional, patch_of, sequence, triangular_root
from crugp.lasting.noise import StepNoise
from crugp.model.geometry import Array
from crugp.model.sites import Sites


def simulate_in_time(
    kriging: Kriging, targets: Sites, at_values: Array, at_targets: Array, noise: StepNoise
) -> Array:
    """Return a step's members, shaped (member, target). B is given `at_values` and `at_targets`."""
    coefficients = kriging.design.shape[1]
    estimate = np.empty(len(targets))
    unexplained_trend = np.empty((len(targets), coefficients))
    errors = np.empty(noise.field.shape)
    loadings = np.empty(at_targets.shape)

    # The error of the trend's coefficients is independent of the errors of simple kriging.
    trend_root = cholesky(kriging.trend.covariance, lower=True)
    trend_loadings = -kriging.trend_weights @ at_values
    white = np.linalg.solve(trend_root, trend_loadings)
    gram = white.T @ white  # FᵀF
    along = white.T @ noise.trend[:coefficients]  # Fᵀη

    for link in sequence(kriging, targets):
        tile = link.tile
        own = slice(len(tile))
        local = kriging.factor.neighbourhood(link.rows, link.is_close)
        patch = patch_of(kriging, targets, link, local)
        law = conditional(patch, link, triangular_root)
        errors[tile] = law.slopes @ errors[law.given] + law.root @ noise.field[tile]
        estimate[tile] = patch.estimate[own]
        unexplained_trend[tile] = patch.unexplained_trend[own]

        loadings[tile] = at_targets[tile] - patch.cross[:, own].T @ local.solve(
            at_values[link.rows]
        )
        new = loadings[tile] - law.slopes @ loadings[law.given]
        white = solve_triangular(law.root, new, lower=True, check_finite=False)
        gram += white.T @ white
        along += white.T @ noise.field[tile]

    errors += unexplained_trend @ (trend_root @ noise.trend[:coefficients])
    loadings += unexplained_trend @ trend_loadings
    errors += loadings @ _exchange(gram, along, noise.modes)
    if len(noise.nugget):
        nugget = kriging.model.covariance.nugget(targets, kriging.parameters)
        errors += np.sqrt(nugget)[:, None] * noise.nugget
    errors += estimate[:, None]
    return errors.T


def _exchange(gram: Array, along: Array, modes: Array) -> Array:
    """Return the c with ξ = η + F c, from FᵀF, Fᵀη and z.

    Along a singular vector of F with the value σ, η shrinks by √(1 − σ²). No σ is above one, except
    by the errors of quadrature or of Vecchia's approximation, and such a σ is brought back to one.
    """
    squares, directions = eigh(gram, driver="evd")
    excess = np.maximum(squares, 1)[:, None]
    removed = 1 / (1 + np.sqrt(1 - squares[:, None] / excess)) / excess
    return directions @ (directions.T @ modes / np.sqrt(excess) - removed * (directions.T @ along))
