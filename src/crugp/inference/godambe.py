"""How much more the pseudo-score varies than a true score would: the paper's G − H."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh

from crugp.covariance.displaced import Gaps
from crugp.covariance.pairs import Ends, Matrix
from crugp.covariance.parameters import Named
from crugp.inference.dense import DenseLikelihood
from crugp.inference.problem import Model, Observations
from crugp.model.geometry import Array
from crugp.model.tiles import tiles

_TILE, _MOST_TILES = 100, 8
_DRAWS, _FIRST_DRAWS = 256, 32  # Over all the tiles.
_SLIGHT = 0.15  # Of H. The first draws find it to a tenth, so standard errors to 1%.


def score_moments(
    model: Model, data: Observations, parameters: Named, draws: int = 2000, seed: int = 0
) -> tuple[Array, Array]:
    """The variance and the expected slope of the pseudo-score.

    Parameters
    ----------
    model
        The covariance and the mean.
    data
        The observations. Their values do not matter.
    parameters
        A value for each of the model's, taken as true.
    draws
        How many sets of location errors to average over.
    seed
        Of those draws.

    Returns
    -------
    G : ndarray
        The variance, with a row and a column for each parameter on its own scale.
    H : ndarray
        The expected slope, likewise.
    """
    parameters = model.covariance.named(parameters)
    hessian = DenseLikelihood(model, data).fisher(parameters)
    excess = _Excess(model, data, parameters)(draws, np.random.default_rng(seed))
    scale = np.where(model.covariance.is_log, parameters, 1.0)
    return (hessian + excess) / np.outer(scale, scale), hessian / np.outer(scale, scale)


def excess_score_variance(
    model: Model, steps: Sequence[Observations], parameters: Named, hessian: Array
) -> Array:
    """G − H in the searched coordinates. It comes from close pairs, so some tiles give it.

    A few draws are enough where they show that it is slight beside the `hessian`.
    """
    groups = [
        (data, rows)
        for data in steps
        if not data.sites.is_exact
        for rows in tiles(data.sites.embedded, lambda rows: len(rows) <= _TILE)
    ]
    if not groups:
        return np.zeros((len(parameters),) * 2)
    rng = np.random.default_rng(0)
    chosen = [groups[k] for k in rng.permutation(len(groups))[:_MOST_TILES]]
    whole = sum(len(rows) for _, rows in groups) / sum(len(rows) for _, rows in chosen)
    parts = [_Excess(model, data[rows], parameters) for data, rows in chosen]

    def estimate(draws: int, rng: np.random.Generator) -> Array:
        return whole * np.sum([part(draws // len(parts), rng) for part in parts], 0)

    if len(parts) > 1:
        rough = estimate(_FIRST_DRAWS, np.random.default_rng(1))
        if _is_slight(rough, hessian):
            return rough
    return estimate(_DRAWS, rng)


def _is_slight(excess: Array, hessian: Array) -> bool:
    """In every direction, so whichever parameters are free."""
    scale = 1 / np.sqrt(np.abs(hessian.diagonal()) + 1e-300)
    outer = scale * scale[:, None]
    try:
        ratios = eigh(excess * outer, hessian * outer, eigvals_only=True)
    except (np.linalg.LinAlgError, ValueError):
        return False
    return bool(np.abs(ratios).max() < _SLIGHT)


class _Excess:
    """With Δ = C(u) − K, whose mean is zero: E[½ tr(ΩᵢΔΩⱼΔ) + ¼ tr(ΩᵢΔ) tr(ΩⱼΔ)]."""

    def __init__(self, model: Model, data: Observations, parameters: Named) -> None:
        self.covariance, self.sites, self.parameters = model.covariance, data.sites, parameters
        matrix, slopes = model.covariance.among(Matrix(data.sites)).with_slopes(parameters)
        precision = np.linalg.inv(matrix)
        changes = [
            np.diag(diagonal) + with_total * matrix + (0.0 if entries is None else entries)
            for entries, diagonal, with_total in slopes
        ]
        # Single precision errs far less than the draws do, once the scales are taken out.
        omega = precision @ np.array(changes) @ precision
        self.scales = np.abs(omega).max((1, 2)) + 1e-300
        self.omega = (omega / self.scales[:, None, None]).reshape(-1, len(data)).astype(np.float32)

    def __call__(self, draws: int, rng: np.random.Generator) -> Array:
        sites, size, count = self.sites, len(self.sites), len(self.parameters)
        total = np.zeros((count, count))
        if sites.is_exact:
            return total
        (i, j), delta = np.tril_indices(size, -1), np.zeros((size, size), np.float32)
        ends = Ends(sites, i, sites, j)
        moved = np.ascontiguousarray(sites.draw(rng, draws).transpose(1, 2, 0))
        gaps = (Gaps(sites.geometry, at.take(i, 1), at.take(j, 1)) for at in moved)
        pairs = np.array([self.covariance.displaced(ends, each, self.parameters) for each in gaps])
        pairs -= pairs.mean(0)
        unit, below, above = np.abs(pairs).max(initial=1e-300), i * size + j, j * size + i
        for changed in (pairs / unit).astype(np.float32):
            delta.ravel()[below] = delta.ravel()[above] = changed
            products = (self.omega @ delta).reshape(count, size, size)
            traces = np.trace(products, axis1=1, axis2=2)
            total += products.reshape(count, -1) @ products.swapaxes(1, 2).reshape(count, -1).T / 2
            total += np.outer(traces, traces) / 4
        return total * np.outer(unit * self.scales, unit * self.scales) / (draws - 1)
