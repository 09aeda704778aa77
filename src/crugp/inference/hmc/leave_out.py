"""HMC's cross-validation, without refits.

A draw's displacement of a value was fitted to that value. So a value that is left out goes back
to its error law, and is predicted from where the draw places the others. That gives its mean; a
fresh displacement in each draw gives its spread. The draws are then reweighted to forget it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import softmax

from crugp.covariance.pairs import Matrix
from crugp.inference.hmc.posterior import Posterior
from crugp.inference.patch import Solved
from crugp.inference.problem import Observations
from crugp.inference.validation import Errors, LeftOut, cross_validate, left_out_block
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites

_SPREAD_OUT = 50  # Values from all over, that keep a trend known when a block is kriged locally.


def cross_validate_draws(posterior: Posterior, blocks: Sequence[Index], most: int) -> list[Errors]:
    """Leaving out each value, and then each of the `blocks`, from at `most` so many draws."""
    data, model = posterior.data, posterior.model
    draws, weights = posterior.affordable(data.sites, most)
    if not posterior.stations.moving.size:
        krigings = posterior.krigings(draws)
        found = np.array([[cross_validate(k, b) for b in (None, blocks)] for k in krigings])
    else:
        found = np.empty((len(draws), 2, 3, len(data)))
        is_local = model.uses_vecchia(data.sites)
        for group in [[block] for block in blocks] if is_local else [list(blocks)]:
            left = np.concatenate(group)
            others = _around(data, left, model.neighbours)
            ends = np.cumsum([len(block) for block in group])[:-1]
            local_blocks = np.split(np.arange(len(left)), ends)
            found[..., left] = _leave_out(posterior, draws, left, others, local_blocks)
    return [_pooled(weights, *scheme) for scheme in found.transpose(1, 2, 0, 3)]


def _around(data: Observations, block: Index, neighbours: int) -> Index:
    outside, points = np.setdiff1d(np.arange(len(data)), block), data.sites.embedded
    if not outside.size:
        return outside
    near = KDTree(points[outside]).query(points[block], k=min(neighbours, len(outside)))[1]
    return np.union1d(outside[near], outside[:: len(outside) // _SPREAD_OUT + 1])


def _leave_out(
    posterior: Posterior, draws: Index, left: Index, others: Index, blocks: list[Index]
) -> Array:
    """Shaped (draw, scheme, field of `LeftOut`, value). The `blocks` are positions in `left`."""
    rows, size = np.append(left, others), len(left)
    model, found = replace(posterior.model, solver="dense"), np.empty((len(draws), 2, 3, size))
    values, bound, rng = posterior.data.values[rows], None, np.random.default_rng(0)
    for k, draw in enumerate(draws):
        placed = Observations.at(posterior.placed(draw)[rows], values)
        kriging = Solved(model, placed, posterior.at(draw))
        if bound is None or "location_variance" in model.priors:
            recorded = posterior.recorded(draw)[left]
            bound = model.covariance.among(Matrix(recorded))
        found[k] = _without_each(kriging, recorded, bound(kriging.parameters), blocks)
        fresh = posterior.placed(draw, rng.standard_normal(posterior.z[draw].shape))[left]
        prior = model.covariance.matrix(fresh, kriging.parameters)
        error, sd, _ = _without_each(kriging, fresh, prior, blocks).swapaxes(0, 1)
        found[k, :, 1] = np.hypot(sd, error - found[k, :, 0])
    return found


def _without_each(kriging: Solved, again: Sites, prior: Array, blocks: list[Index]) -> Array:
    """Krige the first values, read `again`, from all values; then take back each one's own."""
    cross = kriging.model.covariance.cross(kriging.data.sites, again, kriging.parameters)
    if kriging.data.error_covariance is not None:
        cross += kriging.data.error_covariance[:, : len(again)]
    size, to_trend = len(prior), kriging.trend_weights
    design, every = kriging.design[:size], np.arange(len(cross))
    precision = kriging.factor.precision_block(every) - kriging.solved[:, 1:] @ to_trend
    weights = precision @ cross + to_trend.T @ design.T
    spread = prior - cross.T @ weights
    spread += design @ (kriging.trend.covariance @ design.T - to_trend @ cross)
    values = kriging.data.values - kriging.model.offset(kriging.data)
    error, alpha = values[:size] - values @ weights, precision @ values
    lever = weights.diagonal() / precision.diagonal()[:size]
    variance = np.maximum(spread.diagonal() + lever * weights.diagonal(), 1e-12 * prior.diagonal())
    found = np.empty((2, 3, size))
    found[0] = LeftOut.of(Errors(error + lever * alpha[:size], np.sqrt(variance)))
    for rows in blocks:
        block = np.ix_(rows, rows)
        levers = np.linalg.solve(precision[block], weights[block]).T
        found[1][:, rows] = left_out_block(
            error[rows] + levers @ alpha[rows], spread[block] + levers @ weights[block]
        )
    return found


def _pooled(weights: Array, error: Array, sd: Array, log_density: Array) -> Errors:
    """Mix the draws, reweighted to forget what was left out. Large weights are truncated."""
    forgetting = softmax(-log_density, axis=0)
    weights = weights[:, None] * np.minimum(forgetting, len(error) ** -0.5)
    weights /= weights.sum(0)
    mean = (weights * error).sum(0)
    return Errors(mean, np.sqrt((weights * (sd**2 + (error - mean) ** 2)).sum(0)))
