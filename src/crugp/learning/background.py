"""The stationary model of the standardised values, by maximum likelihood on a sample of tiles.

The likelihood is a composite one: it takes the tiles, and the steps of each, as independent.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from crugp.covariance.learned.model import Background
from crugp.inference.linalg import inverse_factor
from crugp.learning.history import History
from crugp.model.correlation import CorrelationMatrix
from crugp.model.geometry import Array, Index, norm
from crugp.model.kernels import Exponential, Matern32

# The size of the sample fixes the cost, whatever the record's. The departure corrects what the
# background gets wrong, so a hundred small fields are enough for its six numbers.
_TILES = 20
# The steps of a tile share its correlations, which cost more than one step's likelihood.
_STEPS_A_TILE = 5
# A tile's sites next to its centre, which show the nugget and the short ranges.
_NEAR_SITES = 80
# Its sites from anywhere else, which show the long ranges and the constant.
_FAR_SITES = 40
# The least nugget, as a share of a value's variance. It keeps the matrices well conditioned.
_LEAST_NUGGET = 1e-4


class _TileStep(NamedTuple):
    """The values that one step has in a tile."""

    rows: Index  # Of the tile's sites.
    entries: Index  # Of the pairs of those rows, in the tile's flattened matrix.
    values: Array
    station_share: Array
    error_variance: Array


class _BackgroundTile:
    """The sites round one, and a few from everywhere, at some steps that saw many of them."""

    def __init__(self, history: History, places: Index, steps: Index) -> None:
        sites = history.sites[places]
        self.correlations = [
            CorrelationMatrix(kernel, sites, sites) for kernel in (Matern32(), Exponential())
        ]
        self.steps = []
        for step in steps:
            rows = np.flatnonzero(np.isfinite(history.values[step, places]))
            tile_step = _TileStep(
                rows=rows,
                entries=rows[:, None] * len(places) + rows,
                values=history.values[step, places[rows]],
                station_share=history.station_share[step, places[rows]],
                error_variance=history.error_variance[step, places[rows]],
            )
            self.steps.append(tile_step)

    def deviance(self, background: Background, nugget: float) -> tuple[float, Array]:
        """Return Σ (log |K| + yᵀK⁻¹y) over the steps, and its gradient.

        The gradient is in the logs of the background's parameters, and then of the nugget. Each
        entry is Σ tr((K⁻¹ − ααᵀ) ∂K), with α = K⁻¹y.
        """
        # The slopes of the covariance between two stations, and of what a station has alone, in
        # the log of each kernel's variance and then of its range.
        between_slopes = []
        within_slopes = []
        for correlation, (_, variance, beta) in zip(
            self.correlations, background.kernels, strict=True
        ):
            value, by_log_beta = correlation.with_slope(beta)
            between_slopes += [variance * value, -variance * by_log_beta]
            within_slopes += [variance * (1 - value.diagonal()), variance * by_log_beta.diagonal()]
        # A kernel's slope in the log of its variance is its own part of the covariance.
        between = between_slopes[0] + between_slopes[2] + background.constant
        within = within_slopes[0] + within_slopes[2] + nugget

        deviance = 0.0
        by_between = np.zeros(between.size)
        by_within = np.zeros_like(within)
        for step in self.steps:
            matrix = between.take(step.entries)
            own = step.station_share * within[step.rows] + step.error_variance
            matrix.flat[:: len(matrix) + 1] += own
            whitener = inverse_factor(matrix)
            white = whitener @ step.values
            deviance += white @ white - 2 * np.log(whitener.diagonal()).sum()
            alpha = white @ whitener
            by_matrix = whitener.T @ whitener
            by_matrix -= alpha[:, None] * alpha
            np.add.at(by_between, step.entries.ravel(), by_matrix.ravel())
            by_within[step.rows] += step.station_share * by_matrix.diagonal()

        gradient = [
            np.vdot(by_between, between_slope) + by_within @ within_slope
            for between_slope, within_slope in zip(between_slopes, within_slopes, strict=True)
        ]
        gradient += [background.constant * by_between.sum(), nugget * by_within.sum()]
        return deviance, np.array(gradient)


def learn_background(history: History, weights: Array) -> tuple[Background, float]:
    """Fit the background, and the nugget of one station, to standardised values.

    Steps are drawn into the sample by their `weights`.
    """
    tiles = _sample_tiles(history, weights)
    # The first step of the search grows with the gradient, so the deviance is scaled down.
    divisor = _TILES * _STEPS_A_TILE * 10

    def deviance(log_parameters: Array) -> tuple[float, Array]:
        *background, nugget = np.exp(log_parameters)
        of_tiles = [tile.deviance(Background(*background), nugget) for tile in tiles]
        values, gradients = zip(*of_tiles, strict=True)
        return sum(values) / divisor, np.sum(gradients, axis=0) / divisor

    embedded = history.sites.embedded
    extent = 2 * norm(embedded - embedded.mean(0)).max()
    first_range = min(extent / 3, 1000.0)
    # The start, the least and the most of each parameter. The values' variance is near one.
    search = np.log(
        [
            (0.5, 0.01, 5),  # smooth_variance
            (first_range, extent / 1000, 3 * extent),  # smooth_range
            (0.3, 0.003, 5),  # rough_variance
            (2 * first_range, extent / 1000, 3 * extent),  # rough_range
            (0.05, 0.003, 2),  # constant
            (0.05, _LEAST_NUGGET, 2),  # nugget
        ]
    )
    found = minimize(
        deviance,
        search[:, 0],
        jac=True,
        method="L-BFGS-B",
        bounds=search[:, 1:],
        options={"maxiter": 40, "ftol": 1e-5},
    )
    *background, nugget = np.exp(found.x).tolist()
    return Background(*background), nugget


def _sample_tiles(history: History, weights: Array) -> list[_BackgroundTile]:
    """Draw tiles among the places that one step saw, each with steps that saw many of them."""
    rng = np.random.default_rng(0)
    seen = history.seen
    embedded = history.sites.embedded
    tiles = []
    for step in rng.choice(len(weights), _TILES, p=weights / weights.sum()):
        places = np.flatnonzero(seen[step])
        centre = embedded[rng.choice(places)]
        nearest_first = places[np.argsort(norm(embedded[places] - centre))]
        far = rng.permutation(nearest_first[_NEAR_SITES:])[:_FAR_SITES]
        places = np.concatenate([nearest_first[:_NEAR_SITES], far])
        odds = weights * seen[:, places].mean(1) ** 2
        steps = rng.choice(len(odds), _STEPS_A_TILE, p=odds / odds.sum())
        tiles.append(_BackgroundTile(history, places, steps))
    return tiles
