"""Recorded places, each with the law of where its value really came from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from crugp.errors import InputError
from crugp.model import location_errors as laws
from crugp.model.geometry import Array, Geometry, Index, Plane, Sphere


@dataclass(frozen=True, eq=False)
class Sites:
    """Build these with `on_sphere`, `in_cells` or `in_plane`, and then perhaps `sampled`.

    >>> len(Sites.on_sphere([[2.5, 47.5], [7.5, 47.5]], variance=7500))
    2
    """

    points: Array
    geometry: Geometry
    law: laws.ErrorLaw
    spread: Array
    counts: Array

    @classmethod
    def on_sphere(
        cls,
        points: ArrayLike,
        variance: ArrayLike = 0.0,
        law: Literal["latitude_scaled", "isotropic"] = "latitude_scaled",
    ) -> Self:
        """(Longitude, latitude) rows with normal errors of `variance` km², one or one each."""
        places = _lon_lat(points)
        error = {"latitude_scaled": laws.LatitudeScaled, "isotropic": laws.Isotropic}[law]()
        return cls(places, Sphere(), error, _sd(variance, len(places)), np.ones(len(places)))

    @classmethod
    def in_cells(cls, centres: ArrayLike, size: ArrayLike, counts: ArrayLike = 1) -> Self:
        """Means of `counts` stations anywhere in cells of `size` (width, height) degrees."""
        places = _lon_lat(centres)
        half = np.broadcast_to(np.asarray(size, float) / 2, places.shape).copy()
        stations = np.broadcast_to(np.asarray(counts, float), len(places))
        if not ((half >= 0).all() and (stations >= 1).all()):
            raise InputError("Cell sizes cannot be negative, and counts must be 1 or more.")
        half[np.abs(places[:, 1]) == 90, 0] = 180
        south, north = (np.clip(places[:, 1] + side * half[:, 1], -90, 90) for side in (-1, 1))
        places[:, 1], half[:, 1] = (south + north) / 2, (north - south) / 2
        return cls(places, Sphere(), laws.Cell(), half, stations)

    @classmethod
    def in_plane(cls, points: ArrayLike, variance: ArrayLike = 0.0) -> Self:
        """Rows of any Euclidean dimension, with normal errors of `variance` on each axis."""
        places = _finite(points)
        places = places[:, None] if places.ndim == 1 else places
        return cls(places, Plane(), laws.Normal(), _sd(variance, len(places)), np.ones(len(places)))

    def sampled(
        self, move: Callable[[Array, np.random.Generator], Array], draws: int = 2000, seed: int = 0
    ) -> Self:
        """The same places with your own error law: `move(points, rng)` displaces them once."""
        rng = np.random.default_rng(seed)
        moved = np.stack([move(self.points.copy(), rng) for _ in range(draws)], axis=1)
        if moved.shape[::2] != self.points.shape:
            raise InputError(f"`move` must return an array of shape {self.points.shape}.")
        shifts = self.geometry.embed(_finite(moved)) - self.embedded[:, None]
        return replace(self, law=laws.Sampled(), spread=shifts, counts=np.ones(len(self)))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Index | slice) -> Self:
        return replace(
            self, points=self.points[rows], spread=self.spread[rows], counts=self.counts[rows]
        )

    @cached_property
    def embedded(self) -> Array:
        return self.geometry.embed(self.points)

    @cached_property
    def is_exact(self) -> bool:
        return not self.spread.any()

    def exact(self, points: ArrayLike | None = None) -> Self:
        """These places without error, or other `points` of the same space."""
        places = self.points if points is None else _finite(points)
        if places.ndim == 1 and self.points.shape[1] == 1:
            places = places[:, None]
        if places.ndim != 2 or places.shape[1] != self.points.shape[1]:
            raise InputError(f"Give each target as a row of {self.points.shape[1]} coordinates.")
        spread = np.broadcast_to(0.0, (len(places), *self.spread.shape[1:]))
        return replace(self, points=places, spread=spread, counts=np.ones(len(places)))

    def joined(self, other: "Sites") -> Self:
        points, spread, counts = (
            np.concatenate([getattr(self, name), getattr(other, name)])
            for name in ("points", "spread", "counts")
        )
        return replace(self, points=points, spread=spread, counts=counts)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Embedded true positions, shaped (site, draw, axis). Stations act as their centroid."""
        if isinstance(self.law, laws.Sampled):
            chosen = np.resize(rng.permutation(self.spread.shape[1]), size)
            return self.embedded[:, None] + self.spread[:, chosen]
        z = rng.standard_normal((len(self), size, self.points.shape[1]))
        spread = self.spread / np.sqrt(self.counts)[:, None]
        return self.law.displace(self.points[:, None], spread[:, None], z)


def _finite(points: ArrayLike) -> Array:
    places = np.array(points, dtype=float)
    if not np.isfinite(places).all():
        raise InputError("Some coordinates are missing or infinite. Drop those points.")
    return places


def _lon_lat(points: ArrayLike) -> Array:
    places = _finite(points)
    if places.ndim != 2 or places.shape[1] != 2 or (np.abs(places[:, 1]) > 90).any():
        raise InputError("Give points as rows of longitude, then latitude between -90 and 90.")
    return places


def _sd(variance: ArrayLike, size: int) -> Array:
    variances = np.broadcast_to(np.asarray(variance, float), size)
    if not (np.isfinite(variances) & (variances >= 0)).all():
        raise InputError("A location variance is negative or missing. Give zero or more.")
    return np.sqrt(variances)[:, None]
