"""What is learned from a record, as arrays, and its value at any place."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, eigh, lapack, solve_triangular
from scipy.spatial.distance import cdist

from crugp.caching import cached_property, fields_only
from crugp.model.correlation import CorrelationMatrix
from crugp.model.geometry import EARTH_RADIUS, Array, Index, Sphere
from crugp.model.kernels import Exponential, Kernel, Matern32
from crugp.model.sites import Sites
from crugp.sharing import Shared, digest_of

# Keeps close anchors from magnifying the small errors of quadrature.
ANCHOR_JITTER = 1e-3
# Departures are whole multiples of this, in two bytes each.
QUANTUM = 2.0**-10
_ZONAL_RANGE, _LEVEL_VARIANCE = 4000.0, 4.0


class Background(NamedTuple):
    """The stationary covariance of values divided by their sd. Ranges are in km."""

    smooth_variance: float
    smooth_range: float
    rough_variance: float
    rough_range: float
    constant: float

    @property
    def kernels(self) -> tuple[tuple[Kernel, float, float], ...]:
        """Each kernel, its variance and its β."""
        return (
            (Matern32(), self.smooth_variance, 1 / self.smooth_range),
            (Exponential(), self.rough_variance, 1 / self.rough_range),
        )

    @property
    def kernel_variance(self) -> float:
        return self.smooth_variance + self.rough_variance

    @property
    def variance(self) -> float:
        return self.kernel_variance + self.constant

    def between(self, a: Sites, b: Sites) -> Array:
        """Averaged over location errors, which are independent at the two ends."""
        smooth, rough = (v * CorrelationMatrix(k, a, b)(beta) for k, v, beta in self.kernels)
        return smooth + rough + self.constant

    def whitener(self, anchors: Sites) -> Array:
        """The symmetric inverse root of the anchors' covariance."""
        values, vectors = eigh(self.between(anchors, anchors), driver="evd")
        return (vectors / np.sqrt(values + ANCHOR_JITTER * self.variance)) @ vectors.T


class Smoothness(NamedTuple):
    """How the log of a variance varies: with place, and with distance from the equator."""

    local_variance: float
    local_range: float
    zonal_variance: float

    @property
    def variance(self) -> float:
        return self.local_variance + self.zonal_variance + _LEVEL_VARIANCE

    def between(self, first: Array, second: Array) -> Array:
        return self.at(*separations(first, second))

    def at(self, chords: Array, zonal: Array) -> Array:
        local = self.local_variance * np.exp(chords / -self.local_range)
        return local + self.zonal_variance * zonal + _LEVEL_VARIANCE


def separations(first: Array, second: Array) -> tuple[Array, Array]:
    """Chords between two lists of points, and how alike their distances from the equator are."""
    gaps = np.abs(np.abs(first[:, 1, None]) - np.abs(second[:, 1]))
    zonal = Matern32()(EARTH_RADIUS * np.radians(gaps), 1 / _ZONAL_RANGE)
    return cdist(Sphere().embed(first), Sphere().embed(second)), zonal


class VarianceSurface:
    """Carries variances from the anchors to any point, by kriging their logs."""

    def __init__(self, anchors: Array, smoothness: Smoothness) -> None:
        self.anchors, self.smoothness = anchors, smoothness
        matrix = smoothness.between(anchors, anchors) + 1e-9 * np.eye(len(anchors))
        self.factor = cholesky(matrix, lower=True)

    def weights(self, points: Array) -> Array:
        """Each anchor's weight at each point; and in a last row, the ratio of mean to median."""
        cross = self.smoothness.between(points, self.anchors).T
        known = solve_triangular(self.factor, cross, lower=True, check_finite=False)
        doubt = self.smoothness.variance - np.einsum("ij,ij->j", known, known)
        kriged = solve_triangular(self.factor, known, lower=True, trans="T", check_finite=False)
        return np.vstack([kriged, np.exp(doubt / 2)])

    @staticmethod
    def medians(variances: Array, weights: Array) -> Array:
        """Of each row of the anchors' `variances`, at the points of those `weights`."""
        logs = np.log(variances)
        level = logs.mean(1, keepdims=True)
        return np.exp(level + (logs - level) @ weights[:-1])


class Shrinkage(NamedTuple):
    """How much of the record's departure from the background is kept."""

    weight: float
    taper: float  # km
    bandwidth: float  # months


class Era(NamedTuple):
    """What changes from year to year."""

    scale: float  # Multiplies the whole learned covariance.
    noise: float  # A further nugget, in the data's units squared, for one station.
    station_share: float  # The mean of 1 / counts, for methods that ignore counts.


@dataclass(frozen=True, eq=False)
class Learned(Shared):
    """A covariance that varies with place and season. docs/learned.md has its formula.

    Attributes
    ----------
    anchors
        The longitudes and latitudes of the places learned on.
    months
        The calendar month of each season, or one zero for a record of one field a year.
    sd, nugget
        Shaped (season, anchor). The nugget is a share of the sd's square.
    exact_nugget
        The nugget of methods that ignore location error, over `nugget`.
    departure
        The anchors' covariance in the background's whitened coordinates, less the identity,
        shaped (season, anchor, anchor), in multiples of `QUANTUM`.
    moving_share
        The share of the background that can be taken out and leave a valid covariance.
    eras
        Shaped (year, field of `Era`). Its last row serves every year outside `years`.
    level_variance
        Of a field's overall level, for a mean that is not estimated.
    """

    anchors: Array
    months: Index
    sd: Array
    nugget: Array
    exact_nugget: float
    departure: Index
    moving_share: float
    background: Background
    smoothness: Smoothness
    shrinkage: Shrinkage
    years: Index
    eras: Array
    level_variance: float

    __getstate__ = fields_only

    def era(self, year: int | None) -> Era:
        rows = np.flatnonzero(self.years == year)
        return Era(*self.eras[rows[0] if rows.size else -1].tolist())

    def in_month(self, month: int) -> "Learned":
        """The nearest season alone, which is lighter to send to a worker."""
        return self._seasons[np.abs((self.months - month + 6) % 12 - 6).argmin()]

    @cached_property
    def _seasons(self) -> list["Learned"]:
        names = "months", "sd", "nugget", "departure"
        return [
            replace(self, **{name: getattr(self, name)[row : row + 1] for name in names})
            for row in range(len(self.months))
        ]

    def is_valid(self) -> bool:
        """Whether every term is a covariance, as it is unless a file was edited."""
        positive = [self.sd, self.nugget, self.eras[:, ::2], self.background, self.smoothness]
        others = [*self.eras[:, 1], self.exact_nugget, self.moving_share, self.level_variance]
        if (
            np.min([np.min(np.asarray(each)) for each in positive]) <= 0
            or min(others) < 0
            or self.moving_share > 1
        ):
            return False
        spare = (1 - self.moving_share) * np.eye(len(self.anchors))
        return all(
            np.array_equal(one, one.T) and not lapack.dpotrf(QUANTUM * one + spare)[1]
            for one in self.departure
        )

    @cached_property
    def frame_digest(self) -> str:
        """Of what every season shares. It finds cached results in any process."""
        return digest_of((self.anchors.tobytes(), self.background, self.smoothness))

    @cached_property
    def anchor_sites(self) -> Sites:
        return Sites.on_sphere(self.anchors)

    @cached_property
    def whitener(self) -> Array:
        return self.background.whitener(self.anchor_sites)

    @cached_property
    def surface(self) -> VarianceSurface:
        return VarianceSurface(self.anchors, self.smoothness)

    def features(self, sites: Sites) -> Array:
        """Each site's covariance with the whitened anchors, shaped (site, anchor)."""
        return self.background.between(sites, self.anchor_sites) @ self.whitener

    def fields(self, points: Array, weights: Array | None = None) -> tuple[Array, Array]:
        """The sd and the nugget, each (season, point). The `surface`'s weights may be at hand."""
        weights = self.surface.weights(points) if weights is None else weights
        variance, nugget = (
            VarianceSurface.medians(each, weights) for each in (self.sd**2, self.nugget)
        )
        return np.sqrt(variance * weights[-1]), nugget
