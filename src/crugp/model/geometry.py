"""The spaces that points live in. Each embeds in Euclidean space, where k-d trees work."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Index = NDArray[Any]

EARTH_RADIUS = 6371.0  # km


@dataclass(frozen=True)
class Plane:
    """Euclidean space of any dimension."""

    def embed(self, points: Array, xp: Any = np) -> Array:
        """Cartesian coordinates. `xp` is the array library: NumPy, or JAX's for gradients."""
        return points

    def distance(self, first: Array, second: Array) -> Array:
        """Distances between embedded points, along the last axis."""
        return norm(first - second)

    def arc(self, chord: Array) -> Array:
        """The distance within the space, given the straight-line one."""
        return chord

    def chord(self, arc: Array) -> Array:
        return arc

    def coordinates(self, embedded: Array) -> Array:
        """The inverse of `embed`."""
        return embedded

    def frames(self, points: Array) -> Array:
        """Unit vectors along the first two axes at each point, shaped (2, axis, point)."""
        return np.broadcast_to(np.eye(2, points.shape[1])[..., None], (2, *points.T.shape))


@dataclass(frozen=True)
class Sphere:
    """The Earth. Points are (longitude, latitude) in degrees, and distances are in km."""

    def embed(self, points: Array, xp: Any = np) -> Array:
        lon, lat = xp.radians(points[..., 0]), xp.radians(points[..., 1])
        ring = xp.cos(lat)
        return EARTH_RADIUS * xp.stack([ring * xp.cos(lon), ring * xp.sin(lon), xp.sin(lat)], -1)

    def distance(self, first: Array, second: Array) -> Array:
        """The haversine distance, as an arctangent, which keeps its digits at the antipodes.

        >>> ends = Sphere().embed(np.array([[0.0, 0.0], [0.0, 90.0]]))
        >>> round(float(Sphere().distance(*ends)), 3)
        10007.543
        """
        return 2 * EARTH_RADIUS * np.arctan2(norm(first - second), norm(first + second))

    def arc(self, chord: Array) -> Array:
        angle = np.minimum(chord * (0.5 / EARTH_RADIUS), 1.0)
        np.arcsin(angle, out=angle)
        angle *= 2 * EARTH_RADIUS
        return angle

    def chord(self, arc: Array) -> Array:
        return 2 * EARTH_RADIUS * np.sin(arc * (0.5 / EARTH_RADIUS))

    def coordinates(self, embedded: Array) -> Array:
        x, y, z = np.moveaxis(embedded, -1, 0)
        return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], -1))

    def frames(self, points: Array) -> Array:
        """Unit vectors to the east and to the north."""
        lon, lat = np.radians(points).T
        north = -np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)
        return np.array([(-np.sin(lon), np.cos(lon), 0 * lon), north])


Geometry = Plane | Sphere


def norm(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def longitude_gap(first: Array, second: Array) -> Array:
    """Degrees between two longitudes the short way round, rounded so that equal gaps match."""
    return np.abs((first - second + 180) % 360 - 180).round(10)
