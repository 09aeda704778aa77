"""How much more the pseudo-score varies than a true score would: the paper's G − H."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from crugp.inference.dense import DenseLikelihood, covariance
from crugp.inference.problem import Model, Observations, Parameters
from crugp.inference.tiles import tiles
from crugp.model.correlation import CorrelationMatrix
from crugp.model.geometry import Array

_TILE, _MOST_TILES = 100, 8


def score_moments(
    model: Model, data: Observations, parameters: Parameters, draws: int = 2000, seed: int = 0
) -> tuple[Array, Array]:
    """The pseudo-score's G and H in (τ², β, σ²ₓ), with G by Monte Carlo over the errors."""
    hessian = DenseLikelihood(model, data).fisher(parameters)
    excess = _excess(model, data, parameters, draws, np.random.default_rng(seed))
    scale = np.array([parameters.tau2, parameters.beta, 1.0])
    return (hessian + excess) / np.outer(scale, scale), hessian / np.outer(scale, scale)


def excess_score_variance(
    model: Model, steps: Sequence[Observations], parameters: Parameters
) -> Array:
    """G − H in (log τ², log β, σ²ₓ). It comes from close pairs, so a sample of tiles gives it."""
    groups = [
        (data, rows)
        for data in steps
        if not data.sites.is_exact
        for rows in tiles(data.sites.embedded, lambda rows: len(rows) <= _TILE)
    ]
    if not groups:
        return np.zeros((3, 3))
    rng = np.random.default_rng(0)
    chosen = [groups[k] for k in rng.permutation(len(groups))[:_MOST_TILES]]
    draws = 256 // len(chosen)
    total = np.sum([_excess(model, data[rows], parameters, draws, rng) for data, rows in chosen], 0)
    return total * sum(len(rows) for _, rows in groups) / sum(len(rows) for _, rows in chosen)


def _excess(
    model: Model, data: Observations, parameters: Parameters, draws: int, rng: np.random.Generator
) -> Array:
    """With Δ = C(u) − K, whose mean is zero: E[½ tr(ΩᵢΔΩⱼΔ) + ¼ tr(ΩᵢΔ) tr(ΩⱼΔ)]."""
    sites, size = data.sites, len(data)
    if sites.is_exact:
        return np.zeros((3, 3))
    signal, slope = CorrelationMatrix(model.kernel, sites).with_slope(parameters.beta)
    precision = np.linalg.inv(covariance(signal.copy(), data, parameters))
    changes = [parameters.tau2 * signal, parameters.tau2 * slope, np.diag(1 / sites.counts)]
    omega = (precision @ np.array(changes) @ precision).reshape(3 * size, size)
    moved = sites.draw(rng, draws).swapaxes(0, 1)
    chords = np.array([cdist(points, points) for points in moved])
    deltas = model.kernel(model.kernel.from_chord(chords, sites.geometry), parameters.beta)
    deltas -= deltas.mean(0)
    total = np.zeros((3, 3))
    for delta in deltas:
        products = (omega @ delta).reshape(3, size, size)
        traces = np.trace(products, axis1=1, axis2=2)
        total += products.reshape(3, -1) @ products.swapaxes(1, 2).reshape(3, -1).T / 2
        total += np.outer(traces, traces) / 4
    return total * parameters.tau2**2 / (draws - 1)
