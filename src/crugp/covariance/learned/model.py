"""What is learned from a record, as arrays, and its value at any place.

For places a and b in one season and year, the field's covariance is

    k(a, b) = κ s(a) s(b) [(1 + γ) c₀(a, b) + ψ(a)ᵀ D ψ(b)],

and a value that is the mean of m stations adds (κ s(a)² n(a) + ν) / m to its own variance.

- s and n are the sd and the nugget, from `Learned.fields`.
- c₀ is the stationary `Background`.
- ψ(a) = c₀(a, G) c₀(G, G)^−½, for the anchors G, is a row of `Learned.features`.
- γ is the further variance of what is `Unseen`.
- D is the record's `departure` from the background. It also takes γ back at the anchors.
- κ and ν are the scale and the noise of the year's `Era`.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, eigh, lapack, solve_triangular
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from crugp.caching import cached_property, fields_only
from crugp.model.correlation import CorrelationMatrix
from crugp.model.geometry import EARTH_RADIUS, Array, Index, Sphere
from crugp.model.kernels import Exponential, Kernel, Matern32
from crugp.model.sites import Sites
from crugp.sharing import Shared, digest_of

# Saved covariances are read with these five constants, so a change would alter what they mean.

# The share of the background's variance that is added at each anchor before whitening. It keeps
# close anchors from magnifying the errors of quadrature, which are several times smaller.
ANCHOR_JITTER = 1e-3
# Departures are whole multiples of this, in two bytes each. It is far below their sampling error.
QUANTUM = 2.0**-10
# The range in km over which log variances change with distance from the equator: 36° of latitude,
# about the width of a climate zone.
_ZONAL_RANGE = 4000.0
# The variance of the overall level of the log variances. It is wide, so that the anchors set it.
_LEVEL_VARIANCE = 4.0
# Places nearer than this many km are one anchor, as they would make its matrices near singular. It
# is also the range of the kernel of a station's own site.
SAME_PLACE = 0.1


class ScaledKernel(NamedTuple):
    """One kernel of the background, with its variance and its β per km."""

    kernel: Kernel
    variance: float
    beta: float


class Background(NamedTuple):
    """The stationary covariance c₀ of values divided by their sd.

    It is a smooth Matérn 3/2 kernel, plus a rough exponential one, plus a constant. Ranges are
    in km. A dense network of stations may have a third kernel, an exponential of next to no range,
    for what belongs to each station's own site.
    """

    smooth_variance: float
    smooth_range: float
    rough_variance: float
    rough_range: float
    constant: float
    site_variance: float = 0.0

    @property
    def kernels(self) -> list[ScaledKernel]:
        """The smooth kernel, the rough one, and that of the sites if they have one."""
        kernels = [
            ScaledKernel(Matern32(), self.smooth_variance, beta=1 / self.smooth_range),
            ScaledKernel(Exponential(), self.rough_variance, beta=1 / self.rough_range),
        ]
        if self.site_variance:
            kernels.append(ScaledKernel(Exponential(), self.site_variance, beta=1 / SAME_PLACE))
        return kernels

    @property
    def kernel_variance(self) -> float:
        """The variance at a point under the kernels, without the constant."""
        return self.smooth_variance + self.rough_variance + self.site_variance

    @property
    def variance(self) -> float:
        """The whole variance at a point."""
        return self.kernel_variance + self.constant

    def between(self, a: Sites, b: Sites) -> Array:
        """Return the matrix of c₀, averaged over location errors that are independent at each end.

        So even where `a` is `b`, the diagonal is the covariance of two different stations.
        """
        matrix = np.zeros((len(a), len(b)))
        for kernel, variance, beta in self.kernels:
            matrix += variance * CorrelationMatrix(kernel, a, b)(beta)
        return matrix + self.constant

    def whitener(self, anchors: Sites) -> Array:
        """Return c₀(G, G)^−½, the symmetric inverse root of the anchors' jittered covariance."""
        eigenvalues, modes = eigh(self.between(anchors, anchors), driver="evd")
        return (modes / np.sqrt(eigenvalues + ANCHOR_JITTER * self.variance)) @ modes.T


class Smoothness(NamedTuple):
    """The covariance of the log of a variance, from place to place.

    It is an exponential kernel in the chord, whose range is in km, plus a Matérn 3/2 kernel in
    distance from the equator, plus a constant. By the second, a place far from any anchor gets
    the variance of its latitude, in either hemisphere.
    """

    local_variance: float
    local_range: float
    zonal_variance: float

    @property
    def variance(self) -> float:
        """The variance of the log at a point, before any anchor is known."""
        return self.local_variance + self.zonal_variance + _LEVEL_VARIANCE

    def between(self, first: Array, second: Array) -> Array:
        """Return the covariance matrix of two lists of longitudes and latitudes."""
        return self.at(*separations(first, second))

    def at(self, chords: Array, zonal: Array) -> Array:
        """Return the covariance of pairs of points, given their `separations`."""
        local = self.local_variance * np.exp(chords / -self.local_range)
        return local + self.zonal_variance * zonal + _LEVEL_VARIANCE


def separations(first: Array, second: Array) -> tuple[Array, Array]:
    """Return two matrices for two lists of points: their chords in km, and their zonal correlation.

    The zonal correlation is one for points that are equally far from the equator.
    """
    degrees_apart = np.abs(np.abs(first[:, 1, None]) - np.abs(second[:, 1]))
    zonal = Matern32()(EARTH_RADIUS * np.radians(degrees_apart), 1 / _ZONAL_RANGE)
    return cdist(Sphere().embed(first), Sphere().embed(second)), zonal


class VarianceSurface:
    """Carries variances from the anchors to any point, by kriging their logs.

    If the log at a point has the estimate μ and the kriging variance σ², the variance there is
    lognormal. Its median is exp(μ), and its mean is exp(σ²/2) times that.
    """

    def __init__(self, anchors: Array, smoothness: Smoothness) -> None:
        self.anchors = anchors
        self.smoothness = smoothness
        matrix = smoothness.between(anchors, anchors) + 1e-9 * np.eye(len(anchors))
        self.factor = cholesky(matrix, lower=True)

    def weights(self, points: Array) -> Array:
        """Return each anchor's weight at each point, and then exp(σ²/2) there as a last row.

        They depend on no season, and are shaped (anchor + 1, point) so as to be kept as one array.
        """
        cross = self.smoothness.between(points, self.anchors).T
        white = solve_triangular(self.factor, cross, lower=True, check_finite=False)
        weights = solve_triangular(self.factor, white, lower=True, trans="T", check_finite=False)
        kriging_variance = self.smoothness.variance - np.einsum("ij,ij->j", white, white)
        return np.vstack([weights, np.exp(kriging_variance / 2)])

    @staticmethod
    def medians(variances: Array, weights: Array) -> Array:
        """Return exp(μ), shaped (season, point), from `variances` shaped (season, anchor)."""
        logs = np.log(variances)
        level = logs.mean(1, keepdims=True)
        return np.exp(level + (logs - level) @ weights[:-1])

    @classmethod
    def means(cls, variances: Array, weights: Array) -> Array:
        """Return exp(μ + σ²/2), shaped (season, point), from `variances` as for `medians`."""
        return cls.medians(variances, weights) * weights[-1]


class Shrinkage(NamedTuple):
    """How much of the record's departure from the background is kept."""

    weight: float  # Of the departure at the small scales.
    taper: float  # The distance in km at which the departure between two anchors is halved.
    bandwidth: float  # The sd in months of the window that pools the seasons.


class Unseen(NamedTuple):
    """The further variance of a place that nothing was learned from, as shares of κ s²."""

    variance: float = 0.0  # γ, a multiple of the background that the anchors leave unexplained.
    nugget: float = 0.0  # δ, which is added to the nugget.
    reach: float = SAME_PLACE  # Well within so many km of an anchor, a place is that anchor's.


class Era(NamedTuple):
    """What changes from year to year."""

    scale: float  # κ, which multiplies the whole learned covariance.
    noise: float  # ν, a further nugget, in the data's units squared, for one station.
    station_share: float  # The mean of 1 / counts, for methods that ignore counts.


class LocalFields(NamedTuple):
    """The two learned quantities that belong to a place."""

    sd: Array  # s, in the data's units.
    nugget: Array  # n, as a share of s².


@dataclass(frozen=True, eq=False)
class Learned(Shared):
    """A covariance that varies with place and season, by the formula at the top of this module.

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
    background
        The stationary covariance that the record departs from.
    smoothness
        How the sd and the nugget are carried from the anchors to other places.
    shrinkage
        What was done to the departure. It is kept only to be reported.
    years
        Those that have an era of their own.
    eras
        Shaped (year, field of `Era`). Its last row serves every year outside `years`.
    level_variance
        The variance of a field's overall level, for a mean that is not estimated.
    tail_heaviness
        One over the degrees of freedom of the errors at places. Zero is for normal errors.
    unseen
        What is added away from the anchors. What anchors with short records get besides is in
        `nugget` and `departure` already.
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
    tail_heaviness: float = 0.0
    unseen: Unseen = field(default_factory=Unseen)

    __getstate__ = fields_only

    def era(self, year: int | None) -> Era:
        """Return a year's era, or the usual one for None and for a year that has none."""
        rows = np.flatnonzero(self.years == year)
        row = rows[0] if rows.size else -1
        return Era(*self.eras[row].tolist())

    def in_month(self, month: int) -> "Learned":
        """Return only the season nearest to a calendar month, which is light to send."""
        months_apart = np.abs((self.months - month + 6) % 12 - 6)
        return self._seasons[months_apart.argmin()]

    @cached_property
    def _seasons(self) -> list["Learned"]:
        """Each season alone. They are kept, so that each is hashed only once."""
        return [
            replace(
                self,
                months=self.months[row : row + 1],
                sd=self.sd[row : row + 1],
                nugget=self.nugget[row : row + 1],
                departure=self.departure[row : row + 1],
            )
            for row in range(len(self.months))
        ]

    def is_valid(self) -> bool:
        """Return whether every term is a covariance, as it is unless a file was edited.

        The part that HMC holds fixed is one if (1 + γ − `moving_share`) I + D is positive definite.
        """
        scales, noises, station_shares = self.eras.T
        *background, site_variance = self.background
        positive = [self.sd, self.nugget, scales, station_shares, background, self.smoothness]
        if any(np.min(np.asarray(each)) <= 0 for each in positive):
            return False
        if min(*noises, self.exact_nugget, self.level_variance, site_variance, *self.unseen) < 0:
            return False
        if not self.unseen.reach:
            return False
        if self.moving_share < 0 or self.moving_share > 1:
            return False
        if not 0 <= self.tail_heaviness < 0.5:  # Heavier tails have no variance.
            return False
        held_background = self.held_share * np.eye(len(self.anchors))
        for departure in self.departure:
            _, failed = lapack.dpotrf(QUANTUM * departure + held_background)
            if failed or not np.array_equal(departure, departure.T):
                return False
        return True

    @property
    def held_share(self) -> float:
        """The multiple of the background's kernels that does not follow HMC's true positions."""
        return 1 + self.unseen.variance - self.moving_share

    @property
    def raised_constant(self) -> float:
        """The background's constant, times 1 + γ."""
        return (1 + self.unseen.variance) * self.background.constant

    @cached_property
    def frame_digest(self) -> str:
        """A hash of what every season shares, which finds their cached results in any process."""
        return digest_of((self.anchors.tobytes(), self.background, self.smoothness))

    @cached_property
    def anchor_sites(self) -> Sites:
        """The anchors G, as exact places."""
        return Sites.on_sphere(self.anchors)

    @cached_property
    def whitener(self) -> Array:
        """The matrix c₀(G, G)^−½."""
        return self.background.whitener(self.anchor_sites)

    @cached_property
    def surface(self) -> VarianceSurface:
        """What carries the sd and the nugget away from the anchors."""
        return VarianceSurface(self.anchors, self.smoothness)

    def features(self, sites: Sites) -> Array:
        """Return ψ: each site's covariance with the whitened anchors, shaped (site, anchor)."""
        return self.background.between(sites, self.anchor_sites) @ self.whitener

    def fields(self, points: Array, weights: Array | None = None) -> LocalFields:
        """Return the sd and the nugget at some points, each shaped (season, point).

        The sd's square is the lognormal's mean, so that a place gets more variance for not being
        known. The nugget, a share of that, is its median, plus the `unseen` one away from the
        anchors. Pass the `surface`'s `weights` at these points if they are at hand.
        """
        if weights is None:
            weights = self.surface.weights(points)
        distances, _ = KDTree(self.anchor_sites.embedded).query(Sphere().embed(points))
        unseen_shares = -np.expm1(-0.5 * (distances / self.unseen.reach) ** 2)
        unseen_nugget = self.unseen.nugget * unseen_shares
        return LocalFields(
            sd=np.sqrt(VarianceSurface.means(self.sd**2, weights)),
            nugget=VarianceSurface.medians(self.nugget, weights) + unseen_nugget,
        )
