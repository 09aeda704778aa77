"""How long the weather lasts, by its scale and place.

Each step's field is split into a few broad *modes* and a *remainder*:

    weather(s, t) = Σⱼ Bⱼ(s, t) zⱼ(t) + remainder(s, t).

The zⱼ are weighted means of the field over the nodes, made uncorrelated and of unit variance, and
Bⱼ is the field's covariance with zⱼ. So the split leaves each step's covariance just as it is,
whatever that may be. Each mode has its own shares of the `TIMESCALES`, and so has the remainder at
each place.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from crugp.caching import cached_property, fields_only
from crugp.covariance.learned import kept
from crugp.covariance.learned.model import Learned
from crugp.covariance.learned.terms import learned_terms
from crugp.covariance.pairs import Matrix, Mean
from crugp.covariance.parameters import Named
from crugp.covariance.total import Covariance
from crugp.lasting.nodes import Surfaces, spacing_of
from crugp.model.geometry import Array
from crugp.model.sites import Fingerprinted, Sites
from crugp.sharing import Shared

# The share of its variance that each node is given as noise. Under a very smooth kernel, the finer
# modes would otherwise magnify the errors of quadrature.
_NODE_JITTER = 1e-3


@dataclass(frozen=True, eq=False)
class Persistence(Shared):
    """The modes of the weather, and how long they and the remainder last.

    Attributes
    ----------
    nodes
        Longitudes and latitudes.
    probes
        The weights of the means that define the modes, shaped (node, mode), broadest first.
    rotation
        Mixes modes of like scale, so that each lies where the weather lasts about as long.
    mode_shares
        Shaped (mode, timescale).
    remainder_shares
        Shaped (node, timescale).
    """

    nodes: Array
    probes: Array
    rotation: Array
    mode_shares: Array
    remainder_shares: Array

    __getstate__ = fields_only

    @property
    def fingerprint(self) -> str:
        """What finds its cached results in any process."""
        return self.digest

    def remainder_shares_at(self, points: Array) -> Array:
        """Return the remainder's shares at longitudes and latitudes, shaped (point, timescale)."""
        shares = np.maximum(self._remainder_surfaces(points), 0)
        return shares / shares.sum(1, keepdims=True)

    def is_valid(self) -> bool:
        """Return whether all the shares are shares, as they are unless a file was edited."""
        shares = np.vstack([self.mode_shares, self.remainder_shares])
        return bool(shares.min() >= 0 and np.allclose(shares.sum(1), 1, atol=1e-4))

    @cached_property
    def spacing(self) -> float:
        """The distance between the nodes, in km."""
        return spacing_of(self.nodes)

    @cached_property
    def node_sites(self) -> Sites:
        """The nodes, as exact places."""
        return Sites.on_sphere(self.nodes).shared()

    @cached_property
    def _remainder_surfaces(self) -> Surfaces:
        return Surfaces(self.nodes, self.remainder_shares)


class Weather(NamedTuple):
    """A covariance in space, at given parameters."""

    covariance: Covariance
    parameters: Named

    @classmethod
    def learned(cls, learned: Learned, month: int) -> "Weather":
        """Return a learned covariance in one calendar month of a usual year."""
        terms = learned_terms(learned, None, month, is_exact=False, is_mean_known=False)
        covariance = Covariance(terms)
        return cls(covariance, covariance.named([]))

    @classmethod
    def typical(cls, learned: Learned) -> "Weather":
        """Return that of April, which stands for the year as it lies between the extremes."""
        return cls.learned(learned, month=4)


class Modes:
    """The B of one covariance.

    Attributes
    ----------
    weights
        What turns the field's covariances with the nodes into B, shaped (node, mode).
    """

    def __init__(self, weather: Weather, nodes: Sites, weights: Array) -> None:
        self._weather = weather
        self._nodes = nodes
        self.weights = weights

    @classmethod
    def from_probes(cls, weather: Weather, nodes: Sites, probes: Array) -> "Modes":
        """Return the modes of some means over the nodes, before any rotation."""
        among_nodes = weather.covariance.of_field(Matrix(nodes))(weather.parameters)
        # The means are of the field over its sd, so that quiet places count as much as others.
        weights = probes / np.sqrt(among_nodes.diagonal())[:, None]
        gram = weights.T @ among_nodes @ weights + _NODE_JITTER * np.eye(probes.shape[1])
        # Cholesky's factor clears each mean of the broader ones, and so keeps their order.
        white = solve_triangular(cholesky(gram, lower=True), weights.T, lower=True)
        return cls(weather, nodes, white.T)

    @classmethod
    def of(cls, weather: Weather, persistence: Persistence) -> "Modes":
        """Return the modes that a learned `persistence` defines."""
        nodes = persistence.node_sites
        weights = cls.from_probes(weather, nodes, persistence.probes).weights
        return cls(weather, nodes, weights @ persistence.rotation)

    def __call__(self, sites: Sites) -> Array:
        """Return B at some sites, shaped (site, mode)."""
        covariance, parameters = self._weather
        pieces = [sites[piece] for piece in kept.pieces_of(sites)]
        return np.vstack(
            [covariance.cross(some, self._nodes, parameters) @ self.weights for some in pieces]
        )

    def of_mean(self, mean: Mean) -> Array:
        """Return B of a weighted mean of cells. They are smooth, so centres serve for cells."""
        covariance, parameters = self._weather
        of_centres = Mean(mean.a.exact(), mean.weights)
        return covariance.with_mean(self._nodes, of_centres, parameters) @ self.weights


class LearnedModes:
    """The B of one learned `season` in one `year`. What every year shares is kept."""

    def __init__(self, season: Learned, persistence: Persistence, year: int) -> None:
        self._season = season
        self._persistence = persistence
        self._factor = (season.era(year).scale / season.era(None).scale) ** 0.5

    def __call__(self, sites: Sites) -> Array:
        """Return B at some sites, shaped (site, mode)."""
        grid, rows = kept.grid_for_links(self._season, sites)
        return self._factor * _grid_modes(self._season, self._persistence, grid)[rows]

    def of_mean(self, mean: Mean) -> Array:
        """Return B of a weighted mean of cells."""
        weight_bytes = np.asarray(mean.weights).tobytes()
        usual = _modes_of_mean(self._season, self._persistence, mean.a.as_whole, weight_bytes)
        return self._factor * usual


def _usual_modes(season: Learned, persistence: Persistence) -> Modes:
    weather = Weather.learned(season, season.months[0])
    return Modes(weather, persistence.node_sites, _node_weights(season, persistence))


@kept.kept_for_season
def _grid_modes(season: Learned, persistence: Persistence, grid: Fingerprinted) -> Array:
    return _usual_modes(season, persistence)(grid.sites.shared())


@kept.kept_for_season
def _modes_of_mean(
    season: Learned, persistence: Persistence, cells: Fingerprinted, weight_bytes: bytes
) -> Array:
    """The weights are bytes, to serve as a key."""
    return _usual_modes(season, persistence).of_mean(Mean(cells.sites, np.frombuffer(weight_bytes)))


@kept.kept_for_season
def _node_weights(season: Learned, persistence: Persistence) -> Array:
    return Modes.of(Weather.learned(season, season.months[0]), persistence).weights
