"""The spaces that points live in. Each embeds in Euclidean space, where k-d trees work."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Index = NDArray[Any]  # Of integers or booleans.

EARTH_RADIUS = 6371.0  # km

# The series arcsin(x) / x = Σ cₖ x²ᵏ. With more terms it is no quicker than the function.
_ARCSINE_SERIES = [math.comb(2 * k, k) / (4**k * (2 * k + 1)) for k in range(10)]
# The series ends before a term that is smaller than this, which single precision cannot show.
_NEGLIGIBLE = 2.0**-26


@dataclass(frozen=True)
class Plane:
    """Euclidean space of any dimension."""

    def embed(self, points: Array, xp: Any = np) -> Array:
        """Return Cartesian coordinates. `xp` is NumPy, or JAX's copy of it for gradients."""
        return points

    def distance(self, first: Array, second: Array) -> Array:
        """Return the distances between embedded points, whose last axis holds the coordinates."""
        return norm(first - second)

    def arc(self, chord: Array) -> Array:
        """Return the distance within the space, given the straight-line one."""
        return chord

    def chord(self, arc: Array) -> Array:
        """Return the straight-line distance, given the one within the space."""
        return arc

    def coordinates(self, embedded: Array) -> Array:
        """Return the points that have these Cartesian coordinates."""
        return embedded

    def frames(self, points: Array) -> Array:
        """Return unit vectors along the first two axes at each point, shaped (2, axis, point)."""
        return np.broadcast_to(np.eye(2, points.shape[1])[..., None], (2, *points.T.shape))


@dataclass(frozen=True)
class Sphere:
    """The Earth. Points are (longitude, latitude) in degrees, and distances are in km."""

    def embed(self, points: Array, xp: Any = np) -> Array:
        """Return Cartesian coordinates in km from the Earth's centre, along the last axis."""
        lon = xp.radians(points[..., 0])
        lat = xp.radians(points[..., 1])
        ring = xp.cos(lat)
        return EARTH_RADIUS * xp.stack([ring * xp.cos(lon), ring * xp.sin(lon), xp.sin(lat)], -1)

    def distance(self, first: Array, second: Array) -> Array:
        """Return the great-circle distances between embedded points.

        They are found by an arctangent, which keeps its digits at the antipodes.

        >>> ends = Sphere().embed(np.array([[0.0, 0.0], [0.0, 90.0]]))
        >>> round(float(Sphere().distance(*ends)), 3)
        10007.543
        """
        return 2 * EARTH_RADIUS * np.arctan2(norm(first - second), norm(first + second))

    def arc(self, chord: Array) -> Array:
        """Return the great-circle distance 2R arcsin(c / 2R), given the chord c."""
        angle = np.minimum(chord * (0.5 / EARTH_RADIUS), 1.0)
        np.arcsin(angle, out=angle)
        angle *= 2 * EARTH_RADIUS
        return angle

    def chord(self, arc: Array) -> Array:
        """Return the chord 2R sin(d / 2R), given the great-circle distance d."""
        return 2 * EARTH_RADIUS * np.sin(arc * (0.5 / EARTH_RADIUS))

    def coordinates(self, embedded: Array) -> Array:
        """Return the longitude and latitude of embedded points, along the last axis."""
        x, y, z = np.moveaxis(embedded, -1, 0)
        return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], -1))

    def frames(self, points: Array) -> Array:
        """Return unit vectors to the east and to the north, shaped (2, axis, point)."""
        lon, lat = np.radians(points).T
        east = (-np.sin(lon), np.cos(lon), np.zeros_like(lon))
        north = (-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat))
        return np.array([east, north])


Geometry = Plane | Sphere


def norm(vectors: Array) -> Array:
    """Return the lengths of vectors that lie along the last axis."""
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def quick_arc(chord: Array) -> Array:
    """Return `Sphere.arc`, to within rounding, but faster for short chords in single precision.

    NumPy takes arcsines one at a time on most processors, and the terms of a series many at a time.
    """
    if chord.dtype != np.float32 or not chord.size:
        return Sphere().arc(chord)
    widest = (float(chord.max()) / (2 * EARTH_RADIUS)) ** 2
    series = [c for k, c in enumerate(_ARCSINE_SERIES) if c * widest**k >= _NEGLIGIBLE]
    if not 0 < len(series) < len(_ARCSINE_SERIES):
        return Sphere().arc(chord)
    square = chord * chord
    square *= (2 * EARTH_RADIUS) ** -2
    ratio = np.full_like(chord, series[-1])
    for coefficient in reversed(series[:-1]):
        ratio *= square
        ratio += coefficient
    ratio *= chord
    return ratio


def longitude_gap(first: Array, second: Array) -> Array:
    """Return the degrees between longitudes the short way round, rounded so that equals match."""
    return np.abs((first - second + 180) % 360 - 180).round(10)
