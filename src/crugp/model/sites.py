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
        """The weights, with the identity in place of None."""
        return eye_array(len(self.sites), format="csr") if self.weights is None else self.weights

    def take(self, rows: Index | slice) -> "Group":
        """Return the group of the values at `rows`, without the sites that have no part in them."""
        if self.weights is None:
            return Group(self.sites[rows])
        weights = self.weights[rows]
        used, columns = np.unique(weights.indices, return_inverse=True)
        shape = (weights.shape[0], len(used))
        return Group(self.sites[used], csr_array((weights.data, columns, weights.indptr), shape))

    def padded(self, before: int, after: int) -> "Group":
        """Return the group among more values, so many before and after, that it has no part in."""
        above = csr_array((before, len(self.sites)))
        below = csr_array((after, len(self.sites)))
        return Group(self.sites, vstack([above, self.matrix, below], "csr"))


@dataclass(frozen=True, eq=False)
class Sites:
    """Where values lie, or targets. Build them with `on_sphere`, `in_cells` or `in_plane`.

    Examples
    --------
    >>> len(Sites.on_sphere([[2.5, 47.5], [7.5, 47.5]], variance=7500))
    2
    """

    # The recorded places, shaped (site, coordinate).
    points: Array
    geometry: Geometry
    law: laws.ErrorLaw
    # The size of each site's location error, in the form that the law takes. Zero is none.
    spread: Array
    # What else each site carries, by its name in `LAYERS`.
    layers: Mapping[str, Array] = field(default_factory=dict)
    # If the values follow no one law, the groups that they are sums of.
    parts: tuple[Group, ...] = ()
    # The groups that they are sums of once one of HMC's draws has placed their stations.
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
        # A cell that is centred on a pole is a cap, and no cell reaches beyond one.
        half[np.abs(places[:, 1]) == 90, 0] = 180
        south = np.clip(places[:, 1] - half[:, 1], -90, 90)
        north = np.clip(places[:, 1] + half[:, 1], -90, 90)
        places[:, 1] = (south + north) / 2
        half[:, 1] = (north - south) / 2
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
        if moved[:, 0].shape != self.points.shape:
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
        """Return the same sites with these layers added or replaced."""
        return replace(self, layers={**self.layers, **layers})

    def shared(self) -> Self:
        """Return these sites as the parent of their subsets, which then share costly results.

        The steps of a series are subsets of one grid. What is found once for the whole grid, such
        as the law of each distance, then serves them all.
        """
        return replace(self, parent=self._places_alone()).with_layers(row=np.arange(len(self)))

    def _places_alone(self) -> Self:
        """Return the places and their errors, with no layers, parts or parent."""
        return type(self)(self.points, self.geometry, self.law, self.spread)

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Index | slice) -> Self:
        return type(self)(
            points=self.points[rows],
            geometry=self.geometry,
            law=self.law,
            spread=self.spread[rows],
            layers=layered.take(self.layers, rows),
            parts=_groups_of_rows(self.parts, rows),
            placed=_groups_of_rows(self.placed, rows),
            parent=self.parent,
        )

    __getstate__ = fields_only

    def layer(self, name: str) -> Array:
        """Return one of the `LAYERS`, or its default if these sites do not carry it."""
        return layered.filled(self.layers, name, len(self))

    @cached_property
    def counts(self) -> Array:
        """How many stations each value is the mean of."""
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
    def as_whole(self) -> "Fingerprinted":
        """The key that these sites would have as the parent of others."""
        return self._places_alone().fingerprinted

    @cached_property
    def fingerprinted(self) -> "Fingerprinted":
        """These sites as a key, which equals that of any with the same places and errors."""
        digest = hashlib.sha256(self.points.tobytes() + self.spread.tobytes()).digest()
        return Fingerprinted(fingerprint=(self.law, self.spread.shape, digest), sites=self)

    @cached_property
    def embedded(self) -> Array:
        """The Cartesian coordinates of the recorded places, shaped (site, axis)."""
        return self.geometry.embed(self.points)

    @cached_property
    def frames(self) -> Array:
        """Unit vectors to the east and to the north at each place, shaped (2, axis, site)."""
        return self.geometry.frames(self.points)

    @cached_property
    def is_exact(self) -> bool:
        """Whether no site has any location error."""
        return not self.spread.any()

    @cached_property
    def positions(self) -> Array | None:
        """The true embedded positions, if they are known: with no error, or from a single draw."""
        if self.is_exact:
            return self.embedded
        has_one_draw = self.law.is_drawn and self.spread.shape[1] == 1
        return self.shifted()[:, 0] if has_one_draw else None

    def shifted(self) -> Array:
        """Return the embedded draws of a sampled law, shaped (site, draw, axis)."""
        return self.embedded[:, None] + (0.0 if self.is_exact else self.spread)

    def exact(self, points: ArrayLike | None = None) -> Self:
        """Return these places without error, or other exact `points` of the same space."""
        places = self.points if points is None else _finite(points)
        if places.ndim == 1 and self.points.shape[1] == 1:
            places = places[:, None]
        if places.ndim != 2 or places.shape[1] != self.points.shape[1]:
            raise InputError(f"Give each target as a row of {self.points.shape[1]} coordinates.")
        spread = np.broadcast_to(0.0, (len(places), *self.spread.shape[1:]))
        layers = layered.without(self.layers, "counts", "row") if points is None else {}
        return type(self)(places, self.geometry, self.law, spread, layers)

    def targets(self, targets: "Sites | ArrayLike") -> "Sites":
        """Return sites to predict at, from other sites or exact points, if they suit these."""
        if not isinstance(targets, Sites):
            targets = self.exact(targets)
        if (targets.geometry, targets.points.shape[1]) != (self.geometry, self.points.shape[1]):
            raise InputError("The targets lie in another space than the sites. Build both alike.")
        ours = self.layer("covariates").shape[1]
        theirs = targets.layer("covariates").shape[1]
        if ours != theirs:
            raise InputError(
                f"The sites have {ours} covariate(s) and the targets {theirs}. Give the targets "
                "as Sites, with the same ones from `with_covariates`."
            )
        return targets

    def joined(self, other: "Sites") -> Self:
        """Return these sites and then the others, whose law may differ.

        The result has one `law`, so the two are kept as its `parts`, which is where covariances
        find the others' errors.
        """

        def with_other(groups: tuple[Group, ...]) -> tuple[Group, ...]:
            ours = tuple(group.padded(before=0, after=len(other)) for group in groups)
            return (*ours, Group(other).padded(before=len(self), after=0))

        own_parts = self.parts or (Group(replace(self, placed=())),)
        is_all_exact = self.is_exact and other.is_exact and not self.parts
        our_layers = layered.without(self.layers, "row")
        their_layers = layered.without(other.layers, "row")
        return type(self)(
            points=np.concatenate([self.points, other.points]),
            geometry=self.geometry,
            law=self.law,
            spread=np.concatenate([self.spread, self.exact(other.points).spread]),
            layers=layered.join(our_layers, len(self), their_layers, len(other)),
            parts=() if is_all_exact else with_other(own_parts),
            placed=with_other(self.placed) if self.placed else (),
        )

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Draw `size` true embedded positions of each site, shaped (site, draw, axis).

        A mean of m stations acts as their centroid, whose spread is 1/√m of one station's.
        """
        if self.law.is_drawn:
            chosen = np.resize(rng.permutation(self.spread.shape[1]), size)
            return self.embedded[:, None] + self.spread[:, chosen]
        z = rng.standard_normal((len(self), size, self.points.shape[1]))
        spread = self.spread / np.sqrt(self.counts)[:, None]
        return self.law.displace(self.points[:, None], spread[:, None], z)


@dataclass(frozen=True)
class Fingerprinted:
    """Sites that compare and hash by their places and errors, to serve as a cache's key."""

    fingerprint: tuple[object, ...]
    sites: Sites = field(compare=False)


def _groups_of_rows(groups: tuple[Group, ...], rows: Index | slice) -> tuple[Group, ...]:
    """Cut groups down to the values at `rows`, and drop any that is left empty."""
    taken = (group.take(rows) for group in groups)
    return tuple(group for group in taken if len(group.sites))


def _finite(points: ArrayLike) -> Array:
    """Copy coordinates as floats, and refuse any that are missing."""
    places = np.array(points, dtype=float)
    if not np.isfinite(places).all():
        raise InputError("Some coordinates are missing or infinite. Drop those points.")
    return places


def _lon_lat(points: ArrayLike) -> Array:
    """Copy rows of longitude and latitude, and refuse anything else."""
    places = _finite(points)
    if places.ndim != 2 or places.shape[1] != 2 or (np.abs(places[:, 1]) > 90).any():
        raise InputError("Give points as rows of longitude, then latitude between -90 and 90.")
    return places


def _sd(variance: ArrayLike, size: int) -> Array:
    """Turn location variances into the spread σᵤ of so many sites, shaped (site, 1)."""
    variances = np.broadcast_to(np.asarray(variance, float), size)
    if not (np.isfinite(variances) & (variances >= 0)).all():
        raise InputError("A location variance is negative or missing. Give zero or more.")
    return np.sqrt(variances)[:, None]
