"""The stationary model of the standardised values, by maximum likelihood on a sample of tiles."""

import numpy as np
from scipy.optimize import minimize

from crugp.covariance.learned.model import Background
from crugp.inference.linalg import inverse_factor
from crugp.learning.history import History
from crugp.model.correlation import CorrelationMatrix
from crugp.model.geometry import Array, Index, norm
from crugp.model.kernels import Exponential, Matern32

_TILES, _STEPS_A_TILE = 20, 5
_NEAR, _FAR = 80, 40  # Sites of a tile.
_LEAST_NUGGET = 1e-4


class _Tile:
    """The sites round one, and a few from everywhere, at some steps that saw many of them."""

    def __init__(self, history: History, places: Index, steps: Index) -> None:
        sites = history.sites[places]
        self.matrices = [CorrelationMatrix(k, sites, sites) for k in (Matern32(), Exponential())]
        layers = history.values, history.station_share, history.error_variance
        self.steps = [[layer[step, places] for layer in layers] for step in steps]

    def deviance(self, parameters: Array) -> tuple[float, Array]:
        """With its gradient in the logs of the background's parameters and the nugget."""
        background, nugget = Background(*parameters[:-1]), parameters[-1]
        # For each parameter, the slopes of what values share and of a station's own variance.
        shared, own = [], []
        for matrix, (_, variance, beta) in zip(self.matrices, background.kernels, strict=True):
            value, slope = matrix.with_slope(beta)
            shared += [variance * value, -variance * slope]
            own += [variance * (1 - value.diagonal()), variance * slope.diagonal()]
        between, within = shared[0] + shared[2] + background.constant, own[0] + own[2] + nugget
        total, pairs, singles = 0.0, np.zeros_like(between), np.zeros_like(within)
        for values, share, errors in self.steps:
            seen = np.isfinite(values)
            block = np.ix_(seen, seen)
            root = inverse_factor(between[block] + np.diag((share * within + errors)[seen]))
            white = root @ values[seen]
            total += white @ white - 2 * np.log(root.diagonal()).sum()
            weights = white @ root
            slopes = root.T @ root - np.outer(weights, weights)
            pairs[block] += slopes
            singles[seen] += share[seen] * slopes.diagonal()
        gradient = [np.vdot(pairs, a) + singles @ b for a, b in zip(shared, own, strict=True)]
        gradient += [background.constant * pairs.sum(), nugget * singles.sum()]
        return total, np.array(gradient)


def learn_background(history: History, weights: Array) -> tuple[Background, float]:
    """The background, and the nugget of one station. Steps are drawn by their `weights`."""
    rng, seen, embedded = np.random.default_rng(0), history.seen, history.sites.embedded
    tiles = []
    for step in rng.choice(len(weights), _TILES, p=weights / weights.sum()):
        places = np.flatnonzero(seen[step])
        places = places[np.argsort(norm(embedded[places] - embedded[rng.choice(places)]))]
        places = np.concatenate([places[:_NEAR], rng.permutation(places[_NEAR:])[:_FAR]])
        odds = weights * seen[:, places].mean(1) ** 2
        steps = rng.choice(len(odds), _STEPS_A_TILE, p=odds / odds.sum())
        tiles.append(_Tile(history, places, steps))

    def deviance(logged: Array) -> tuple[float, Array]:
        values, gradients = zip(*(tile.deviance(np.exp(logged)) for tile in tiles), strict=True)
        size = _TILES * _STEPS_A_TILE * 10
        return sum(values) / size, np.sum(gradients, axis=0) / size

    extent = 2 * norm(embedded - embedded.mean(0)).max()
    ranges, guess = (extent / 1000, 3 * extent), min(extent / 3, 1000.0)
    bounds = [(0.01, 5), ranges, (0.003, 5), ranges, (0.003, 2), (_LEAST_NUGGET, 2)]
    start = np.log([0.5, guess, 0.3, 2 * guess, 0.05, 0.05])
    options = {"maxiter": 40, "ftol": 1e-5}
    found = minimize(
        deviance, start, jac=True, method="L-BFGS-B", bounds=np.log(bounds), options=options
    )
    *background, nugget = np.exp(found.x).tolist()
    return Background(*background), nugget
