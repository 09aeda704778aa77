"""Recorded places, each with the law of where its value really came from."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, eye_array, vstack

from crugp.caching import cached_property, fields_only
from crugp.errors import InputError
from crugp.model import layers as layered
from crugp.model import location_errors as laws
from crugp.model.geometry import Array, Geometry, Index, Plane, Sphere


class Group(NamedTuple):
    """Some sites of one law, and their `weights` in the values, shaped (value, site)."""

    sites: "Sites"
    weights: csr_array | None = None  # None: each is a value of its own.

    @property
    def matrix(self) -> csr_array:
        return eye_array(len(self.sites), format="csr") if self.weights is None else self.weights

    def take(self, rows: Index | slice) -> "Group":
        if self.weights is None:
            return Group(self.sites[rows])
        weights = self.weights[rows]
        used, columns = np.unique(weights.indices, return_inverse=True)
        shape = weights.shape[0], len(used)
        return Group(self.sites[used], csr_array((weights.data, columns, weights.indptr), shape))

    def padded(self, before: int, after: int) -> "Group":
        blanks = (csr_array((rows, len(self.sites))) for rows in (before, after))
        return Group(self.sites, vstack([next(blanks), self.matrix, next(blanks)], "csr"))


@dataclass(frozen=True, eq=False)
class Sites:
    """Where values lie, or targets. Build them with `on_sphere`, `in_cells` or `in_plane`.

    Examples
    --------
    >>> len(Sites.on_sphere([[2.5, 47.5], [7.5, 47.5]], variance=7500))
    2
    """

    points: Array
    geometry: Geometry
    law: laws.ErrorLaw
    spread: Array
    layers: Mapping[str, Array] = field(default_factory=dict)
    # If the values follow no one law: the groups that they are sums of, as recorded, and as one
    # of HMC's draws places them.
    parts: tuple[Group, ...] = ()
    placed: tuple[Group, ...] = ()
    # The places of a whole series, if these are some of them; see `shared`.
    parent: "Sites | None" = None

    @classmethod
    def on_sphere(
        cls,
        points: ArrayLike,
        variance: ArrayLike = 0.0,
        law: str = "latitude_scaled",
    ) -> Self:
        """Places on the Earth, with normal errors.

        Parameters
        ----------
        points
            Rows of longitude and latitude, in degrees.
        variance
            σ²ᵤ in km²: one number, or one a site.
        law
            `latitude_scaled`, the paper's, or `isotropic`, which also holds at the poles.

        Returns
        -------
        Sites
            One for each point.
        """
        if law not in laws.LAWS:
            raise InputError(f"{law!r} is not an error law. Use {' or '.join(laws.LAWS)}.")
        places = _lon_lat(points)
        return cls(places, Sphere(), laws.LAWS[law], _sd(variance, len(places)))

    @classmethod
    def in_cells(cls, centres: ArrayLike, size: ArrayLike, counts: ArrayLike = 1) -> Self:
        """Means of stations that may be anywhere in their cells.

        Parameters
        ----------
        centres
            Rows of longitude and latitude, in degrees.
        size
            In degrees: one number, a width and a height, or a row of both for each cell.
        counts
            Of stations. With `np.inf` a site is the mean over its whole cell, as a target may be.

        Returns
        -------
        Sites
            One for each cell.
        """
        places = _lon_lat(centres)
        half = np.broadcast_to(np.asarray(size, float) / 2, places.shape).copy()
        stations = np.broadcast_to(np.asarray(counts, float), len(places))
        if not ((half >= 0).all() and (stations >= 1).all()):
            raise InputError("Cell sizes cannot be negative, and counts must be 1 or more.")
        half[np.abs(places[:, 1]) == 90, 0] = 180
        south, north = (np.clip(places[:, 1] + side * half[:, 1], -90, 90) for side in (-1, 1))
        places[:, 1], half[:, 1] = (south + north) / 2, (north - south) / 2
        return cls(places, Sphere(), laws.Cell(), half, {"counts": stations})

    @classmethod
    def in_plane(cls, points: ArrayLike, variance: ArrayLike = 0.0) -> Self:
        """Places in Euclidean space, with normal errors.

        Parameters
        ----------
        points
            Rows of any dimension.
        variance
            σ²ᵤ on each axis: one number, or one a site.

        Returns
        -------
        Sites
            One for each point.
        """
        places = _finite(points)
        places = places[:, None] if places.ndim == 1 else places
        return cls(places, Plane(), laws.Normal(), _sd(variance, len(places)))

    def sampled(
        self, move: Callable[[Array, np.random.Generator], Array], draws: int = 2000, seed: int = 0
    ) -> Self:
        """The same places with your own error law.

        Parameters
        ----------
        move
            `move(points, rng)` displaces all the points once.
        draws
            How often it is called.
        seed
            Of `rng`.

        Returns
        -------
        Sites
            For kriging and fitting, but not for HMC.
        """
        rng = np.random.default_rng(seed)
        moved = np.stack([move(self.points.copy(), rng) for _ in range(draws)], axis=1)
        if moved.shape[::2] != self.points.shape:
            raise InputError(f"`move` must return an array of shape {self.points.shape}.")
        shifts = self.geometry.embed(_finite(moved)) - self.embedded[:, None]
        layers = layered.without(self.layers, "counts", "row")
        return type(self)(self.points, self.geometry, laws.Sampled(), shifts, layers)

    def with_covariates(self, covariates: ArrayLike) -> Self:
        """The same sites with columns of the mean, such as elevation.

        Parameters
        ----------
        covariates
            Shaped (site, covariate), or one value a site.

        Returns
        -------
        Sites
            For observations, or for their targets.
        """
        columns = np.asarray(covariates, float)
        columns = columns[:, None] if columns.ndim == 1 else columns
        if columns.ndim != 2 or len(columns) != len(self) or not np.isfinite(columns).all():
            raise InputError(f"Give one finite row of covariates for each of {len(self)} sites.")
        return self.with_layers(covariates=columns)

    def with_layers(self, **layers: Index) -> Self:
        return replace(self, layers={**self.layers, **layers})

    def shared(self) -> Self:
        """These sites as the parent of their subsets, which then share what is costly to find."""
        parent = type(self)(self.points, self.geometry, self.law, self.spread)
        return replace(self, parent=parent).with_layers(row=np.arange(len(self)))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Index | slice) -> Self:
        parts, placed = (
            tuple(some for some in (group.take(rows) for group in groups) if len(some.sites))
            for groups in (self.parts, self.placed)
        )
        taken = self.points[rows], self.geometry, self.law, self.spread[rows]
        return type(self)(*taken, layered.take(self.layers, rows), parts, placed, self.parent)

    __getstate__ = fields_only

    def layer(self, name: str) -> Array:
        return layered.filled(self.layers, name, len(self))

    @cached_property
    def counts(self) -> Array:
        return self.layer("counts")

    @property
    def rows(self) -> Index:
        """Where these sites are in their parent."""
        return self.layers["row"]

    @property
    def whole(self) -> "Fingerprinted | None":
        """The parent, as a key that finds its cached results in any process."""
        return self.parent.fingerprinted if self.parent is not None else None

    @cached_property
    def fingerprinted(self) -> "Fingerprinted":
        digest = hashlib.sha256(self.points.tobytes() + self.spread.tobytes()).digest()
        return Fingerprinted((self.law, self.spread.shape, digest), self)

    @cached_property
    def embedded(self) -> Array:
        return self.geometry.embed(self.points)

    @cached_property
    def frames(self) -> Array:
        return self.geometry.frames(self.points)

    @cached_property
    def is_exact(self) -> bool:
        return not self.spread.any()

    @cached_property
    def positions(self) -> Array | None:
        """The true embedded positions, if they are known."""
        if self.is_exact:
            return self.embedded
        return self.shifted()[:, 0] if self.law.is_drawn and self.spread.shape[1] == 1 else None

    def shifted(self) -> Array:
        """The embedded draws of a sampled law, shaped (site, draw, axis)."""
        return self.embedded[:, None] + (0.0 if self.is_exact else self.spread)

    def exact(self, points: ArrayLike | None = None) -> Self:
        """These places without error, or other `points` of the same space."""
        places = self.points if points is None else _finite(points)
        if places.ndim == 1 and self.points.shape[1] == 1:
            places = places[:, None]
        if places.ndim != 2 or places.shape[1] != self.points.shape[1]:
            raise InputError(f"Give each target as a row of {self.points.shape[1]} coordinates.")
        spread = np.broadcast_to(0.0, (len(places), *self.spread.shape[1:]))
        layers = layered.without(self.layers, "counts", "row") if points is None else {}
        return type(self)(places, self.geometry, self.law, spread, layers)

    def targets(self, targets: "Sites | ArrayLike") -> "Sites":
        """Sites to predict at, from other sites or from exact points."""
        if not isinstance(targets, Sites):
            targets = self.exact(targets)
        if (targets.geometry, targets.points.shape[1]) != (self.geometry, self.points.shape[1]):
            raise InputError("The targets lie in another space than the sites. Build both alike.")
        ours, theirs = (sites.layer("covariates").shape[1] for sites in (self, targets))
        if ours != theirs:
            raise InputError(
                f"The sites have {ours} covariate(s) and the targets {theirs}. Give the targets "
                "as Sites, with the same ones from `with_covariates`."
            )
        return targets

    def joined(self, other: "Sites") -> Self:
        """These sites and then the others, whose law may differ."""
        ours, theirs = (layered.without(sites.layers, "row") for sites in (self, other))
        layers = layered.join(ours, len(self), theirs, len(other))

        def groups(first: tuple[Group, ...]) -> tuple[Group, ...]:
            second = Group(other).padded(len(self), 0)
            return *(group.padded(0, len(other)) for group in first), second

        parts = groups(self.parts or (Group(replace(self, placed=())),))
        spread = np.concatenate([self.spread, self.exact(other.points).spread])
        return type(self)(
            np.concatenate([self.points, other.points]),
            *(self.geometry, self.law, spread, layers),
            parts=() if self.is_exact and other.is_exact and not self.parts else parts,
            placed=groups(self.placed) if self.placed else (),
        )

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Embedded true positions, shaped (site, draw, axis). Stations act as their centroid."""
        if self.law.is_drawn:
            chosen = np.resize(rng.permutation(self.spread.shape[1]), size)
            return self.embedded[:, None] + self.spread[:, chosen]
        z = rng.standard_normal((len(self), size, self.points.shape[1]))
        spread = self.spread / np.sqrt(self.counts)[:, None]
        return self.law.displace(self.points[:, None], spread[:, None], z)


@dataclass(frozen=True)
class Fingerprinted:
    """Sites that compare by their places and spreads."""

    fingerprint: tuple[object, ...]
    sites: Sites = field(compare=False)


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
