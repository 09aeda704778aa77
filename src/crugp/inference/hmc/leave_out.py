"""HMC's cross-validation, without refits.

A draw's displacement of a value was fitted to that value. So a value that is left out goes back
to its error law, and is predicted from where the draw places the others. That gives its mean; a
fresh displacement in each draw gives its spread. The draws are then reweighted to forget it.

There are two schemes: to leave out each value alone, and to leave out each block.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import softmax

from crugp.covariance.pairs import Matrix
from crugp.inference.hmc.posterior import Posterior
from crugp.inference.problem import Observations
from crugp.inference.solved import Solved
from crugp.inference.validation import Errors, LeftOut, batches_of, cross_validate
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites

# A block that is kriged locally also takes about this many values from all over, which are enough
# to keep a trend known.
_SPREAD_OUT = 50
_SCHEMES = 2
_FIELDS = len(LeftOut._fields)


def cross_validate_draws(posterior: Posterior, blocks: Sequence[Index], most: int) -> list[Errors]:
    """Return the errors of both schemes, from at `most` so many draws."""
    data = posterior.data
    draws, weights = posterior.affordable(data.sites, most)
    found = np.empty((len(draws), _SCHEMES, _FIELDS, len(data)))
    if not posterior.stations.moving.size:
        for number, kriging in enumerate(posterior.krigings(draws)):
            found[number] = [cross_validate(kriging), cross_validate(kriging, blocks)]
    else:
        # Where the values are too many for one dense factor, each block is kriged from those near.
        is_local = posterior.model.uses_vecchia(data.sites)
        groups = [[block] for block in blocks] if is_local else [list(blocks)]
        for group in groups:
            found[..., np.concatenate(group)] = _leave_out(posterior, draws, group)
    by_scheme = found.transpose(1, 2, 0, 3)
    return [_pooled(weights, LeftOut(*scheme)) for scheme in by_scheme]


def _around(data: Observations, block: Index, neighbours: int) -> Index:
    """Return the rows outside a block that predict it: the near ones, and some from all over."""
    outside = np.setdiff1d(np.arange(len(data)), block)
    if not outside.size:
        return outside
    points = data.sites.embedded
    _, near = KDTree(points[outside]).query(points[block], k=min(neighbours, len(outside)))
    return np.union1d(outside[near], outside[:: len(outside) // _SPREAD_OUT + 1])


def _leave_out(posterior: Posterior, draws: Index, blocks: list[Index]) -> Array:
    """Cross-validate some blocks' values, and return (draw, scheme, field of `LeftOut`, value)."""
    model = replace(posterior.model, solver="dense")
    left = np.concatenate(blocks)
    rows = np.append(left, _around(posterior.data, left, model.neighbours))
    values = posterior.data.values[rows]
    # Among `rows`, the blocks come first, one after another.
    ends = np.cumsum([len(block) for block in blocks])
    batches = list(batches_of(np.split(np.arange(len(left)), ends[:-1])))

    rng = np.random.default_rng(0)
    found = np.empty((len(draws), _SCHEMES, _FIELDS, len(left)))
    for number, draw in enumerate(draws):
        parameters = posterior.at(draw)
        placed = Observations.at(posterior.placed(draw)[rows], values)
        predictor = _WithoutEach(Solved(model, placed, parameters), batches)
        if number == 0 or "location_variance" in model.priors:
            recorded = posterior.recorded(draw)[left]
            among_recorded = model.covariance.among(Matrix(recorded))
        at_recorded = predictor.left_out(recorded, among_recorded(parameters))
        fresh = posterior.placed(draw, rng.standard_normal(posterior.z[draw].shape))[left]
        at_fresh = predictor.left_out(fresh, model.covariance.matrix(fresh, parameters))
        for scheme, (mean, spread) in enumerate(zip(at_recorded, at_fresh, strict=True)):
            sd = np.hypot(spread.sd, spread.error - mean.error)
            found[number, scheme] = mean._replace(sd=sd)
    return found


class _WithoutEach:
    """One draw's kriging of its first values, each without itself or without its block.

    The values are kriged as new readings from all the values, with the weights Γ. Then the part
    that came from the left-out ones B is taken back. With P as in `validation.cross_validate`,
    their errors gain Γ_BBᵀ (P_BB)⁻¹ α_B, and their covariance gains Γ_BBᵀ (P_BB)⁻¹ Γ_BB.
    """

    def __init__(self, kriging: Solved, batches: list[Index]) -> None:
        self.kriging = kriging
        self.batches = batches
        self.precision = kriging.factor.precision_block(np.arange(len(kriging.data)))
        self.precision -= kriging.solved_design @ kriging.trend_weights
        self.values = kriging.model.unexpected(kriging.data) - kriging.offset
        self.alpha = self.precision @ self.values

    def left_out(self, again: Sites, prior: Array) -> tuple[LeftOut, LeftOut]:
        """Return both schemes' results, if the first values are read `again` at these sites.

        `prior` is the covariance matrix of those readings.
        """
        size = len(again)
        weights, covariance = self._krige(again, prior)
        error = self.values[:size] - self.values @ weights

        lever = weights.diagonal() / self.precision.diagonal()[:size]
        variance = covariance.diagonal() + lever * weights.diagonal()
        sd = np.sqrt(np.maximum(variance, 1e-12 * prior.diagonal()))
        alone = LeftOut.of(Errors(error + lever * self.alpha[:size], sd))

        in_blocks = np.empty((_FIELDS, size))
        for batch in self.batches:
            squares = (batch[:, :, None], batch[:, None, :])
            own_weights = weights[squares]
            levers = np.linalg.solve(self.precision[squares], own_weights).mT
            block_error = error[batch] + np.matvec(levers, self.alpha[batch])
            block_covariance = covariance[squares] + levers @ own_weights
            solved_error = np.linalg.solve(block_covariance, block_error[..., None])[..., 0]
            in_blocks[:, batch] = LeftOut.of_blocks(block_error, block_covariance, solved_error)
        return alone, LeftOut(*in_blocks)

    def _krige(self, again: Sites, prior: Array) -> tuple[Array, Array]:
        """Return the weights Γ, shaped (value, reading), and the covariance of the errors."""
        kriging = self.kriging
        cross = kriging.cross(kriging.data.sites, again)
        if kriging.data.error_covariance is not None:
            cross += kriging.data.error_covariance[:, : len(again)]
        design = kriging.design[: len(again)]
        weights = self.precision @ cross + kriging.trend_weights.T @ design.T
        covariance = prior - cross.T @ weights
        covariance += design @ (kriging.trend.covariance @ design.T - kriging.trend_weights @ cross)
        return weights, covariance


def _pooled(weights: Array, by_draw: LeftOut) -> Errors:
    """Mix the draws' predictions, whose arrays are shaped (draw, value).

    To forget what was left out, a draw is weighted by 1 / p(that | the rest, the draw). These
    weights are truncated at √n times their mean, for n draws (Ionides, 2008).
    """
    forgetting = softmax(-by_draw.log_density, axis=0)
    weights = weights[:, None] * np.minimum(forgetting, len(weights) ** -0.5)
    weights /= weights.sum(0)
    mean = (weights * by_draw.error).sum(0)
    variance = (weights * (by_draw.sd**2 + (by_draw.error - mean) ** 2)).sum(0)
    return Errors(mean, np.sqrt(variance))
