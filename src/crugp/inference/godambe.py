"""How much more the pseudo-score varies than a true score would: the paper's G − H.

Under location error the values are not normal, so the score's variance G exceeds its expected
slope H. The estimates then have the covariance H⁻¹GH⁻¹, the inverse of Godambe's information.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh

from crugp.covariance.displaced import Gaps
from crugp.covariance.pairs import Ends, Matrix
from crugp.covariance.parameters import Named
from crugp.covariance.total import Slope
from crugp.inference.dense import DenseLikelihood
from crugp.inference.problem import Model, Observations
from crugp.model.geometry import Array, Index
from crugp.model.tiles import tiles

# A draw costs the cube of a tile's size, and a tile of this many values holds most close pairs.
_VALUES_A_TILE = 100
# This many tiles, chosen at random, stand for all, so that the cost does not grow with the data.
_MOST_TILES = 8
# The draws of the location errors, over all the tiles: for a first look, and in full.
_FIRST_DRAWS = 32
_DRAWS = 256
# The first look is enough if the excess is below this share of H. It finds the excess to a tenth,
# and so the standard errors to 1%.
_SLIGHT = 0.15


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
    excess = _ExcessOverNormal(model, data, parameters).estimate(draws, np.random.default_rng(seed))
    # A derivative in a logarithm is the parameter times the derivative in the parameter.
    scale = np.where(model.covariance.is_log, parameters, 1.0)
    outer = np.outer(scale, scale)
    return (hessian + excess) / outer, hessian / outer


def excess_score_variance(
    model: Model, steps: Sequence[Observations], parameters: Named, hessian: Array
) -> Array:
    """Return G − H in the searched coordinates, by seeded Monte Carlo.

    It comes from close pairs, so some tiles give it, scaled up to all the values. A few draws are
    enough where they show that it is slight beside the `hessian`.
    """
    every_tile = [
        (data, rows)
        for data in steps
        if not data.sites.is_exact
        for rows in tiles(data.sites.embedded, lambda rows: len(rows) <= _VALUES_A_TILE)
    ]
    if not every_tile:
        return np.zeros((len(parameters), len(parameters)))
    rng = np.random.default_rng(0)
    chosen = [every_tile[k] for k in rng.permutation(len(every_tile))[:_MOST_TILES]]
    scale_up = sum(len(rows) for _, rows in every_tile) / sum(len(rows) for _, rows in chosen)
    parts = [_ExcessOverNormal(model, data[rows], parameters) for data, rows in chosen]

    def estimate(draws: int, rng: np.random.Generator) -> Array:
        each = [part.estimate(draws // len(parts), rng) for part in parts]
        return scale_up * np.sum(each, axis=0)

    if len(parts) > 1:
        rough = estimate(_FIRST_DRAWS, np.random.default_rng(1))
        if _is_slight(rough, hessian):
            return rough
    return estimate(_DRAWS, rng)


def _is_slight(excess: Array, hessian: Array) -> bool:
    """Say whether the excess is slight in every direction, and so whichever parameters are free."""
    scale = 1 / np.sqrt(np.abs(hessian.diagonal()) + 1e-300)
    outer = scale * scale[:, None]
    try:
        ratios = eigh(excess * outer, hessian * outer, eigvals_only=True)
    except (np.linalg.LinAlgError, ValueError):
        return False
    return bool(np.abs(ratios).max() < _SLIGHT)


class _ExcessOverNormal:
    """G − H for a few values: E[½ tr(ΩᵢΔΩⱼΔ) + ¼ tr(ΩᵢΔ) tr(ΩⱼΔ)].

    Here Ωᵢ = K⁻¹ ∂ᵢK K⁻¹. Δ is the covariance given the displacements less K, so its mean is zero.
    """

    def __init__(self, model: Model, data: Observations, parameters: Named) -> None:
        self.covariance = model.covariance
        self.sites = data.sites
        self.parameters = parameters
        matrix, slopes = model.covariance.among(Matrix(data.sites)).with_slopes(parameters)
        precision = np.linalg.inv(matrix)
        omega = precision @ np.array([_in_full(slope, matrix) for slope in slopes]) @ precision
        # Single precision errs far less than the draws do, once the scales are taken out.
        self.scales = np.abs(omega).max(axis=(1, 2)) + 1e-300
        scaled = omega / self.scales[:, None, None]
        self.stacked_omega = scaled.reshape(-1, len(data)).astype(np.float32)

    def estimate(self, draws: int, rng: np.random.Generator) -> Array:
        """Return the mean over so many draws, with a row and a column for each parameter."""
        size = len(self.sites)
        count = len(self.parameters)
        total = np.zeros((count, count))
        if self.sites.is_exact:
            return total
        i, j = np.tril_indices(size, -1)
        changes = self._drawn_covariances(i, j, draws, rng)
        changes -= changes.mean(0)
        unit = np.abs(changes).max(initial=1e-300)
        below_diagonal = i * size + j
        above_diagonal = j * size + i
        delta = np.zeros((size, size), np.float32)
        for change in (changes / unit).astype(np.float32):
            delta.ravel()[below_diagonal] = change
            delta.ravel()[above_diagonal] = change
            products = (self.stacked_omega @ delta).reshape(count, size, size)
            traces = np.trace(products, axis1=1, axis2=2)
            total += products.reshape(count, -1) @ products.mT.reshape(count, -1).T / 2
            total += np.outer(traces, traces) / 4
        return total * np.outer(unit * self.scales, unit * self.scales) / (draws - 1)

    def _drawn_covariances(self, i: Index, j: Index, draws: int, rng: np.random.Generator) -> Array:
        """Return the covariances of the pairs (i, j) at drawn true positions, as (draw, pair)."""
        ends = Ends(self.sites, i, self.sites, j)
        by_draw = np.ascontiguousarray(self.sites.draw(rng, draws).transpose(1, 2, 0))
        covariances = []
        for positions in by_draw:
            gaps = Gaps(self.sites.geometry, positions.take(i, axis=1), positions.take(j, axis=1))
            covariances.append(self.covariance.displaced(ends, gaps, self.parameters))
        return np.array(covariances)


def _in_full(slope: Slope, matrix: Array) -> Array:
    """Return ∂K as one matrix, given K."""
    full = np.diag(slope.diagonal)
    if slope.with_total:
        full += matrix
    if slope.entries is not None:
        full += slope.entries
    return full
