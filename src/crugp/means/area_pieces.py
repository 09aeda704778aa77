"""An area cut into weighted pieces of its own, so that its mean does not depend on the map's grid.

The area's mean is Σ wᵢ xᵢ, where xᵢ is the field's mean over piece i, and the weight wᵢ is that
piece's share of the area on the sphere.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from crugp.caching import fields_only
from crugp.data.space.places import Axis, Grid
from crugp.data.space.raster import Raster
from crugp.data.targets import Targets
from crugp.inference.averages import Average
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites

NEGLIGIBLE_DEGREES = 1e-9  # An overlap this narrow comes from rounding the edges.

# Each piece is a cell's exact mean, so the next three say only how finely weights and spreads may
# vary within the area. More pieces follow a coast better, but every pair of them costs time.
_FEWEST_PIECES = 200
_MOST_PIECES = 2600  # Just over the 2,592 cells of a global 5° grid.
_WIDEST_PIECE = 5.0  # In degrees.
# A domain with at most so many cells in the outline is cheap enough to cut along their edges.
_MOST_DOMAIN_CELLS = 1000
# Limits the memory of a lattice over a sparse domain, before the points outside it are dropped.
_MOST_POINTS = 2_000_000


class Outline(NamedTuple):
    """One or two `spans` of longitude, each (west, east), between two latitudes. In degrees."""

    spans: tuple[tuple[float, float], ...]
    south: float
    north: float

    @property
    def width(self) -> float:
        """The degrees of longitude in all the spans."""
        return sum(east - west for west, east in self.spans)

    @property
    def sides(self) -> Array:
        """The width and the height, in degrees."""
        return np.array([self.width, self.north - self.south])

    @property
    def size(self) -> float:
        """The area on the sphere, as width × (sin north − sin south), like `Grid.areas`."""
        sine_south, sine_north = np.sin(np.radians([self.south, self.north]))
        return self.width * float(sine_north - sine_south)

    def size_within(self, domain: Raster) -> float:
        """The area that lies in a domain, in the units of `size`."""
        latitudes = np.array([[self.south, self.north]])
        return domain.integrals(np.array(self.spans), latitudes).sum()

    def side_of_squares(self, count: float) -> float:
        """The side, in degrees, of about `count` squares that fill it. A thin strip is one row."""
        return max((self.sides.prod() / count) ** 0.5, self.sides.max() / count)

    def cut(self, width: float, height: float) -> Grid:
        """A grid that fills the outline exactly, with cells of about that size at most."""
        lon = np.vstack([_equal_parts(west, east, width) for west, east in sorted(self.spans)])
        lat = _equal_parts(self.south, self.north, height)
        return Grid(_axis(lon), _axis(lat))


class _DomainPart(NamedTuple):
    """The part of a domain that lies in some outline.

    Attributes
    ----------
    outline
        The least outline round that part.
    domain
        The domain's rows and columns that reach into it.
    filled
        The share of the outline, in square degrees, that cells of the domain fill.
    """

    outline: Outline
    domain: Raster
    filled: float


@dataclass(frozen=True)
class Pieces:
    """The cells that an area is cut into, with what weights them.

    Attributes
    ----------
    outline
        What the cells fill.
    cells
        The share of each cell that lies in the domain.
    domain
        The domain at its own resolution, or None if there is none or it has been dropped.
    filled
        The share of the outline that the domain fills.
    covariates
        Each cell's covariates, shaped (cell, covariate), if the model has any.
    known
        The share of each cell's part of the domain that has every covariate. Only that counts.
    """

    outline: Outline
    cells: Raster
    domain: Raster | None = None
    filled: float = 1.0
    covariates: Array | None = None
    known: Array | float = 1.0

    __getstate__ = fields_only

    @classmethod
    def of(cls, outline: Outline, domain: Raster | None) -> "Pieces":
        """Cut an outline, or only its part of a `domain`, into nearly square cells."""
        if domain is None:
            side = min(outline.side_of_squares(_FEWEST_PIECES), _WIDEST_PIECE)
            grid = outline.cut(side, side)
            return cls(outline, Raster(grid, np.ones(grid.shape)))
        part = _part_within(domain, outline)
        count = min(_FEWEST_PIECES / part.filled, _MOST_PIECES)
        side = min(part.outline.side_of_squares(count), _WIDEST_PIECE)
        sides = np.array([side, side])
        domain_sides = np.array([domain.grid.lon.spacing, domain.grid.lat.spacing])
        domain_cells = (part.outline.sides / domain_sides).prod()
        if (domain_sides >= side).all() or domain_cells <= _MOST_DOMAIN_CELLS:
            # Pieces that split the domain's own cells lie wholly on one side of its edge.
            splits = np.ceil(domain_sides / side - 1e-6)
            sides = domain_sides / splits
        grid = part.outline.cut(*sides)
        return cls(part.outline, Raster(grid, part.domain.shares(grid)), part.domain, part.filled)

    def with_covariates(self, targets: Targets, step: int) -> "Pieces":
        """A copy that has each cell's covariates in that step."""
        grid = self.cells.grid
        covariates = targets.covariates_at(grid, step)
        # Gaps in a covariate mostly lie outside the domain, as the sea does in a height map.
        share_inside = np.maximum(self.cells.values, 1e-300)
        known = np.minimum(targets.share_known(grid, step) / share_inside, 1)
        known *= np.isfinite(covariates).all(1).reshape(grid.shape)
        return replace(self, covariates=covariates, known=known)

    @cached_property
    def share_known(self) -> float:
        """The share of the area, within the domain, that has every covariate."""
        weights = self.cells.grid.areas().reshape(self.cells.grid.shape) * self.cells.values
        return float((weights * self.known).sum() / weights.sum())

    @cached_property
    def in_cells(self) -> Average:
        """The area's mean, as a weighted mean of the field's exact mean over each cell."""
        cells = _weighted_cells(Raster(self.cells.grid, self.cells.values * self.known))
        # The mean of infinitely many stations is the cell's own mean, with no sampling error.
        sites = Sites.in_cells(cells.centres, cells.sides, counts=np.inf).shared()
        if self.covariates is not None:
            sites = sites.with_covariates(self.covariates[cells.is_kept])
        return Average(sites, cells.weights)

    def in_points(self, count: int) -> Average:
        """The area's mean by the midpoint rule, on a lattice with about `count` points inside."""
        side = self.outline.side_of_squares(min(count / self.filled, _MOST_POINTS))
        grid = self.outline.cut(side, side)
        shares = (self.domain or self.cells).shares(grid)
        if self.covariates is not None:
            shares *= Raster(self.cells.grid, np.asarray(self.known, np.float64)).shares(grid)
        lattice = _weighted_cells(Raster(grid, shares))
        sites = Sites.on_sphere(lattice.centres)
        if self.covariates is not None:
            # The trend is linear, so only a covariate's mean over the area matters.
            mean = self.in_cells.weights @ self.in_cells.pieces.layer("covariates")
            sites = sites.with_covariates(np.tile(mean, (len(sites), 1)))
        return Average(sites, lattice.weights)


def _part_within(domain: Raster, outline: Outline) -> _DomainPart:
    """Shrink an outline to the domain's cells in it, so that a small island gets small pieces."""
    lon = domain.grid.lon
    lat = domain.grid.lat
    lat_bounds = lat.bounds.clip(outline.south, outline.north)
    rows = np.flatnonzero(np.diff(lat_bounds) > NEGLIGIBLE_DEGREES)
    is_inside = domain.values[rows] > 0

    spans = []
    is_used_column = np.zeros(len(lon), bool)
    for west, east in outline.spans:
        turned = lon.bounds - 360 * np.floor((lon.bounds[:, :1] - west) / 360)
        # A column that straddles the western edge is met twice. Shaped (turn, column, 2).
        parts = np.clip([turned, turned - 360], west, east)
        is_used = (np.diff(parts)[..., 0] > NEGLIGIBLE_DEGREES) & is_inside.any(0)
        if is_used.any():
            spans.append((float(parts[is_used].min()), float(parts[is_used].max())))
            is_used_column |= is_used.any(0)
    rows = rows[is_inside[:, is_used_column].any(1)]

    least = Outline(tuple(spans), float(lat_bounds[rows].min()), float(lat_bounds[rows].max()))
    grid = Grid(lon.take(np.flatnonzero(is_used_column)), lat.take(rows))
    part = Raster(grid, domain.values[rows][:, is_used_column])
    heights = np.diff(lat_bounds[rows])[:, 0]
    widths = np.diff(grid.lon.bounds)[:, 0]
    square_degrees = heights @ (part.values > 0) @ widths
    return _DomainPart(least, part, filled=min(square_degrees / least.sides.prod(), 1.0))


class _KeptCells(NamedTuple):
    """The cells of a grid that have any weight. `is_kept` picks them from the flattened grid."""

    centres: Array  # Longitude and latitude.
    sides: Array  # Width and height, in degrees.
    weights: Array  # They sum to one.
    is_kept: Index


def _weighted_cells(shares: Raster) -> _KeptCells:
    """Weight each cell by its area times its share, and drop those with none."""
    lon = shares.grid.lon.bounds
    lat = shares.grid.lat.bounds
    centres = _each_pair(lon.mean(1), lat.mean(1))
    sides = _each_pair(np.ptp(lon, axis=1), np.ptp(lat, axis=1))
    areas = shares.grid.areas() * shares.values.ravel()
    is_kept = areas > 0
    return _KeptCells(
        centres=centres[is_kept],
        # Cells whose sizes differ only by rounding are given the same size.
        sides=sides[is_kept].round(9),
        weights=areas[is_kept] / areas.sum(),
        is_kept=is_kept,
    )


def _each_pair(of_columns: Array, of_rows: Array) -> Array:
    """Give each cell of a flattened grid its column's value and its row's, as (cell, 2)."""
    return np.stack(np.meshgrid(of_columns, of_rows), axis=-1).reshape(-1, 2)


def _equal_parts(low: float, high: float, longest: float) -> Array:
    """The bounds, shaped (part, 2), of the fewest equal parts that are no longer than `longest`."""
    # The allowance keeps rounding from adding a part where they fit exactly.
    count = max(int(np.ceil((high - low) / longest - 1e-3)), 1)
    edges = np.linspace(low, high, count + 1)
    return np.column_stack([edges[:-1], edges[1:]])


def _axis(bounds: Array) -> Axis:
    return Axis(bounds.mean(1), np.asarray(bounds, np.float64), np.arange(len(bounds)))
