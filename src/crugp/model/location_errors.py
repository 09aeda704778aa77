"""Laws of the displacement between where a value is recorded and where it was measured.

A law holds no data. Each site has a `spread`, whose meaning is the law's; zero is no error.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from crugp.model.geometry import EARTH_RADIUS, Array, Sphere

# Wrapped round a parallel, a normal this wide (in radians) is uniform to 1e-5.
_UNIFORM_LONGITUDE_SD = 5.0
# Under the paper's law, a site whose longitude has a smaller sd than this, in radians, is far
# enough from a pole for its first three moments to describe it.
_NEARLY_STRAIGHT = 0.06
# The most sds within which a law's own shape is integrated. Beyond `quadrature.FAR`, which is the
# same, only a distance's mean and variance are used.
_LONGEST_REACH = 12.0


class Moments(NamedTuple):
    """The first moments of each site's true position on the sphere."""

    centre: Array  # The longitude and latitude of its mean direction.
    east: Array  # Its variance towards the east, in km².
    north: Array  # Its variance towards the north, in km².
    skew: Array  # Its east-east-north third cumulant, in km³.


@dataclass(frozen=True)
class ErrorLaw(ABC):
    """A displacement written as a function of standard normal `z`, which HMC samples."""

    is_normal: ClassVar[bool] = True  # Its spread is σᵤ.
    is_drawn: ClassVar[bool] = False  # Its spread is a list of shifts, and it has no density.

    @abstractmethod
    def displace(self, points: Array, spread: Array, z: Array, xp: Any = np) -> Array:
        """Return the embedded position of each point, displaced by its `z`.

        The three arrays broadcast, but for their last axes. `xp` is NumPy, or JAX's copy of it.
        """

    def moments(self, points: Array, spread: Array) -> Moments:
        """Return the moments of each site's true position. By default it is a round normal."""
        variance = spread[:, 0] ** 2
        return Moments(centre=points, east=variance, north=variance, skew=np.zeros_like(variance))

    def reach(self, points: Array, spread: Array) -> Array:
        """Return within how many sds of each site its `moments` do not describe it well enough.

        Pairs that are closer are integrated in full.
        """
        return np.zeros(len(points))

    def radius(self, spread: Array) -> Array:
        """Return the sd of each site's displacement along its widest axis, as a distance."""
        return spread[:, 0]

    def quantile(self, shares: Array) -> Array:
        """Return quantiles of the displacement along one axis, in standard deviations."""
        return ndtri(shares)

    def to_normal(self, deviations: Array) -> Array:
        """Return the `z` that displaces a point by so many standard deviations."""
        return deviations

    def shares_rules(self, spread: Array, other: Array) -> bool:
        """Return whether sites of these two spreads are alike enough to reuse long rules."""
        return True


class Normal(ErrorLaw):
    """A displacement of N(0, σ²ᵤ I) in Euclidean space. The spread is σᵤ."""

    def displace(self, points: Array, spread: Array, z: Array, xp: Any = np) -> Array:
        return points + spread * z


class Isotropic(ErrorLaw):
    """A normal step along a great circle in any direction. The spread is σᵤ in km."""

    def displace(self, points: Array, spread: Array, z: Array, xp: Any = np) -> Array:
        lon = xp.radians(points[..., 0])
        lat = xp.radians(points[..., 1])
        step = spread * z
        angle = xp.sqrt((step * step).sum(-1) / EARTH_RADIUS**2 + 1e-300)
        # Where the step ends, on the axes that point east, north and up at its start.
        shrink = xp.sin(angle) / angle
        east = step[..., 0] * shrink
        north = step[..., 1] * shrink
        up = EARTH_RADIUS * xp.cos(angle)
        from_axis = up * xp.cos(lat) - north * xp.sin(lat)
        x = from_axis * xp.cos(lon) - east * xp.sin(lon)
        y = from_axis * xp.sin(lon) + east * xp.cos(lon)
        return xp.stack([x, y, up * xp.sin(lat) + north * xp.cos(lat)], -1)


class LatitudeScaled(ErrorLaw):
    """The paper's law: normal in latitude, and in longitude scaled by 1/cos(latitude).

    The spread is σᵤ in km. A latitude may cross a pole; at a pole the longitude is uniform.
    """

    def displace(self, points: Array, spread: Array, z: Array, xp: Any = np) -> Array:
        sd = xp.stack(self._angular_sd(points, spread, xp), -1)
        return Sphere().embed(points + xp.degrees(sd) * z, xp)

    def moments(self, points: Array, spread: Array) -> Moments:
        """Return the moments, from E cos(θ + ε) = exp(−v/2) cos θ for ε normal of variance v."""
        lon_variance, lat_variance = (sd**2 for sd in self._angular_sd(points, spread, np))
        lat = np.radians(points[:, 1])
        sin = np.sin(lat)
        cos = np.cos(lat)
        centre_lat = np.degrees(np.arctan2(sin, cos * np.exp(-lon_variance / 2)))
        mean_square_cos = cos**2 * np.exp(-2 * lat_variance) - np.expm1(-2 * lat_variance) / 2
        east = -mean_square_cos * np.expm1(-2 * lon_variance) / 2
        total = -(sin**2) * np.expm1(-lat_variance)
        total -= cos**2 * np.expm1(-lon_variance - lat_variance)
        # Parallels curve, which bends the law into a crescent, until that closes into a ring.
        skew = -np.sqrt(lon_variance) * np.exp(-lon_variance) * sin * spread[:, 0] ** 3
        return _moments(points[:, 0], centre_lat, east, total)._replace(skew=skew)

    def reach(self, points: Array, spread: Array) -> Array:
        # The more the crescent is bent, the farther its shape is felt. With these numbers, the
        # tests against brute force hold up to 87.5°.
        lon_sd, _ = self._angular_sd(points, spread, np)
        reach = np.minimum(2.5 + 18 * lon_sd, _LONGEST_REACH)
        return np.where(lon_sd > _NEARLY_STRAIGHT, reach, 0.0)

    @staticmethod
    def _angular_sd(points: Array, spread: Array, xp: Any) -> tuple[Array, Array]:
        """Return the sd of the longitude and of the latitude, in radians."""
        lat_sd = spread[..., 0] / EARTH_RADIUS
        lon_sd = lat_sd / xp.abs(xp.cos(xp.radians(points[..., 1])))
        return xp.minimum(lon_sd, _UNIFORM_LONGITUDE_SD), lat_sd


class Cell(ErrorLaw):
    """Uniform over the area of a cell. The spread is its half-width and half-height in degrees."""

    is_normal = False

    def displace(self, points: Array, spread: Array, z: Array, xp: Any = np) -> Array:
        if xp is np:
            share = ndtr(z)
        else:
            from jax.scipy.special import erf

            share = (1 + erf(z / 2**0.5)) / 2
        lon = xp.radians(points[..., 0] + spread[..., 0] * (2 * share[..., 0] - 1))
        # Equal areas have equal steps in height, which is the sine of the latitude.
        south = xp.sin(xp.radians(points[..., 1] - spread[..., 1]))
        north = xp.sin(xp.radians(points[..., 1] + spread[..., 1]))
        height = south + (north - south) * share[..., 1]
        ring = xp.sqrt(xp.maximum(1 - height * height, 1e-30))
        return EARTH_RADIUS * xp.stack([ring * xp.cos(lon), ring * xp.sin(lon), height], -1)

    def moments(self, points: Array, spread: Array) -> Moments:
        """Return the moments, exactly in longitude and by a five-point Gauss rule in latitude."""
        nodes, weights = np.polynomial.legendre.leggauss(5)
        lat = np.radians(points[:, 1:] + spread[:, 1:] * nodes)
        weights = weights * np.cos(lat)
        weights /= weights.sum(1, keepdims=True)
        # The mean position, along the Earth's axis and away from it.
        height = (weights * np.sin(lat)).sum(1)
        from_axis = (weights * np.cos(lat)).sum(1) * np.sinc(spread[:, 0] / 180)
        mean_square_cos = (weights * np.cos(lat) ** 2).sum(1)
        east = mean_square_cos * (1 - np.sinc(spread[:, 0] / 90)) / 2
        total = np.where(spread.any(1), np.maximum(1 - height**2 - from_axis**2, east), 0.0)
        return _moments(points[:, 0], np.degrees(np.arctan2(height, from_axis)), east, total)

    def reach(self, points: Array, spread: Array) -> Array:
        return np.where(spread.any(1), _LONGEST_REACH, 0.0)

    def radius(self, spread: Array) -> Array:
        # A cap round a pole is 180° wide, but no wider in km than it is high.
        sides = np.where(spread[:, 0] < 180, spread.max(1), 2 * spread[:, 1])
        return np.radians(sides) * EARTH_RADIUS / 3**0.5

    def quantile(self, shares: Array) -> Array:
        return (shares - 0.5) * 12**0.5

    def to_normal(self, deviations: Array) -> Array:
        return ndtri(np.clip(0.5 + deviations / 12**0.5, 1e-9, 1 - 1e-9))

    def shares_rules(self, spread: Array, other: Array) -> bool:
        # Each width and height is one complex number, so that `isin` compares them as a pair.
        sizes, others = (np.round(each @ [1, 1j], 9) for each in (spread, other))
        return bool(np.isin(others, np.append(sizes, 0)).all())


class Sampled(ErrorLaw):
    """Any law, as joint draws. The spread holds each site's embedded shifts, one row a draw."""

    is_normal = False
    is_drawn = True

    def displace(self, points: Array, spread: Array, z: Array, xp: Any = np) -> Array:
        raise TypeError("a sampled error law has no density; use KALE, or a built-in law for HMC")

    def radius(self, spread: Array) -> Array:
        # Nothing says that a short rule suits it at any distance.
        return np.where(spread.any((1, 2)), np.inf, 0.0)


# The laws on the sphere whose spread is σᵤ, by the names that users give them.
LAWS: dict[str, ErrorLaw] = {"latitude_scaled": LatitudeScaled(), "isotropic": Isotropic()}


def _moments(lon: Array, lat: Array, east: Array, total: Array) -> Moments:
    """Build `Moments` with no skew, from the eastward and total variance on the unit sphere."""
    return Moments(
        centre=np.column_stack([lon, lat]),
        east=EARTH_RADIUS**2 * east,
        north=EARTH_RADIUS**2 * (total - east),
        skew=np.zeros_like(east),
    )
