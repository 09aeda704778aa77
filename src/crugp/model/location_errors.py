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


class Moments(NamedTuple):
    """Each site's centre, variances (km²) and east-east-north third cumulant (km³)."""

    centre: Array
    east: Array
    north: Array
    skew: Array


@dataclass(frozen=True)
class ErrorLaw(ABC):
    """A displacement written as a function of standard normal `z`, which HMC samples."""

    is_normal: ClassVar[bool] = True  # Its spread is σᵤ.
    is_drawn: ClassVar[bool] = False  # Its spread is a list of shifts, and it has no density.

    @abstractmethod
    def displace(self, points: Array, spread: Array, z: Array, xp: Any = np) -> Array:
        """The embedded position of each displaced point."""

    def moments(self, points: Array, spread: Array) -> Moments:
        variance = spread[:, 0] ** 2
        return Moments(points, variance, variance, np.zeros_like(variance))

    def reach(self, points: Array, spread: Array) -> Array:
        """Within how many standard deviations of a site its law's departure from normal tells."""
        return np.zeros(len(points))

    def radius(self, spread: Array) -> Array:
        """The displacement's sd along its widest axis."""
        return spread[:, 0]

    def quantile(self, shares: Array) -> Array:
        """Of the displacement along one axis, in standard deviations."""
        return ndtri(shares)

    def to_normal(self, deviations: Array) -> Array:
        """The `z` that displaces a point by so many standard deviations."""
        return deviations

    def shares_rules(self, spread: Array, other: Array) -> bool:
        """Whether sites of these two spreads are alike enough for long rules to be reused."""
        return True


class Normal(ErrorLaw):
    """N(0, σ²ᵤ I) in Euclidean space. The spread is σᵤ."""

    def displace(self, points: Array, spread: Array, z: Array, xp: Any = np) -> Array:
        return points + spread * z


class Isotropic(ErrorLaw):
    """A normal step along a great circle in any direction. The spread is σᵤ in km."""

    def displace(self, points: Array, spread: Array, z: Array, xp: Any = np) -> Array:
        lon, lat = xp.radians(points[..., 0]), xp.radians(points[..., 1])
        step = spread * z
        angle = xp.sqrt((step * step).sum(-1) / EARTH_RADIUS**2 + 1e-300)
        shrink = xp.sin(angle) / angle
        east, north = step[..., 0] * shrink, step[..., 1] * shrink
        up = EARTH_RADIUS * xp.cos(angle)
        outward = up * xp.cos(lat) - north * xp.sin(lat)
        x = outward * xp.cos(lon) - east * xp.sin(lon)
        y = outward * xp.sin(lon) + east * xp.cos(lon)
        return xp.stack([x, y, up * xp.sin(lat) + north * xp.cos(lat)], -1)


class LatitudeScaled(ErrorLaw):
    """The paper's law: normal in latitude, and in longitude scaled by 1/cos(latitude).

    The spread is σᵤ in km. A latitude may cross a pole; at a pole the longitude is uniform.
    """

    def displace(self, points: Array, spread: Array, z: Array, xp: Any = np) -> Array:
        sd = xp.stack(self._angular_sd(points, spread, xp), -1)
        return Sphere().embed(points + xp.degrees(sd) * z, xp)

    def moments(self, points: Array, spread: Array) -> Moments:
        across, along = (sd**2 for sd in self._angular_sd(points, spread, np))
        lat = np.radians(points[:, 1])
        sin, cos = np.sin(lat), np.cos(lat)
        centre = np.degrees(np.arctan2(sin, cos * np.exp(-across / 2)))
        ring = cos**2 * np.exp(-2 * along) - np.expm1(-2 * along) / 2
        east = -ring * np.expm1(-2 * across) / 2
        total = -(sin**2) * np.expm1(-along) - cos**2 * np.expm1(-across - along)
        # Parallels curve, which bends the law into a crescent, until that closes into a ring.
        skew = -np.sqrt(across) * np.exp(-across) * sin * spread[:, 0] ** 3
        return _moments(points[:, 0], centre, east, total)._replace(skew=skew)

    def reach(self, points: Array, spread: Array) -> Array:
        across = self._angular_sd(points, spread, np)[0]
        return np.where(across > 0.06, np.minimum(2.5 + 18 * across, 12.0), 0.0)

    @staticmethod
    def _angular_sd(points: Array, spread: Array, xp: Any) -> tuple[Array, Array]:
        along = spread[..., 0] / EARTH_RADIUS
        across = along / xp.abs(xp.cos(xp.radians(points[..., 1])))
        return xp.minimum(across, _UNIFORM_LONGITUDE_SD), along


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
        south = xp.sin(xp.radians(points[..., 1] - spread[..., 1]))
        north = xp.sin(xp.radians(points[..., 1] + spread[..., 1]))
        height = south + (north - south) * share[..., 1]
        ring = xp.sqrt(xp.maximum(1 - height * height, 1e-30))
        return EARTH_RADIUS * xp.stack([ring * xp.cos(lon), ring * xp.sin(lon), height], -1)

    def moments(self, points: Array, spread: Array) -> Moments:
        nodes, weights = np.polynomial.legendre.leggauss(5)
        lat = np.radians(points[:, 1:] + spread[:, 1:] * nodes)
        weights = weights * np.cos(lat)
        weights /= weights.sum(1, keepdims=True)
        sin, cos, ring = (
            (weights * f).sum(1) for f in (np.sin(lat), np.cos(lat), np.cos(lat) ** 2)
        )
        cos = cos * np.sinc(spread[:, 0] / 180)
        east = ring * (1 - np.sinc(spread[:, 0] / 90)) / 2
        total = np.where(spread.any(1), np.maximum(1 - sin**2 - cos**2, east), 0.0)
        return _moments(points[:, 0], np.degrees(np.arctan2(sin, cos)), east, total)

    def reach(self, points: Array, spread: Array) -> Array:
        return np.where(spread.any(1), 12.0, 0.0)

    def radius(self, spread: Array) -> Array:
        # A cap round a pole is 180° wide, but no wider in km than it is high.
        sides = np.where(spread[:, 0] < 180, spread.max(1), 2 * spread[:, 1])
        return np.radians(sides) * EARTH_RADIUS / 3**0.5

    def quantile(self, shares: Array) -> Array:
        return (shares - 0.5) * 12**0.5

    def to_normal(self, deviations: Array) -> Array:
        return ndtri(np.clip(0.5 + deviations / 12**0.5, 1e-9, 1 - 1e-9))

    def shares_rules(self, spread: Array, other: Array) -> bool:
        sizes, others = (np.round(each @ [1, 1j], 9) for each in (spread, other))
        return bool(np.isin(others, np.append(sizes, 0)).all())


class Sampled(ErrorLaw):
    """Any law, as joint draws. The spread holds each site's embedded shifts, one row a draw."""

    is_normal, is_drawn = False, True

    def displace(self, points: Array, spread: Array, z: Array, xp: Any = np) -> Array:
        raise TypeError("a sampled error law has no density; use KALE, or a built-in law for HMC")

    def radius(self, spread: Array) -> Array:
        # Nothing says that a short rule suits it at any distance.
        return np.where(spread.any((1, 2)), np.inf, 0.0)


# The laws on the sphere whose spread is σᵤ, by the names that users give them.
LAWS: dict[str, ErrorLaw] = {"latitude_scaled": LatitudeScaled(), "isotropic": Isotropic()}


def _moments(lon: Array, lat: Array, east: Array, total: Array) -> Moments:
    """Build `Moments` from variances on the unit sphere."""
    area = EARTH_RADIUS**2
    return Moments(np.column_stack([lon, lat]), area * east, area * (total - east), 0 * east)
