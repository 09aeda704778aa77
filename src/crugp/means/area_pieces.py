"""An area cut into weighted pieces of its own, whatever the map's grid is."""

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

# Each piece is a cell's exact mean, so these only say how finely weights and spreads may vary.
_FEWEST_PIECES, _MOST_PIECES, _WIDEST_PIECE = 200, 2600, 5.0
_MOST_DOMAIN_CELLS = 1000  # that are pieces themselves
_MOST_POINTS = 2_000_000  # before those outside the domain are dropped


class Outline(NamedTuple):
    """The `spans` of longitude between two latitudes."""

    spans: tuple[tuple[float, float], ...]
    south: float
    north: float

    @property
    def sides(self) -> Array:
        return np.array([sum(east - west for west, east in self.spans), self.north - self.south])

    def side(self, count: float) -> float:
        """Of square pieces, if there are so many."""
        return max((self.sides.prod() / count) ** 0.5, self.sides.max() / count)

    def cut(self, width: float, height: float) -> Grid:
        lon = np.vstack([_cut(*span, width) for span in sorted(self.spans)])
        lat = _cut(self.south, self.north, height)
        return Grid(_axis(lon), _axis(lat))

    def around(self, domain: Raster) -> tuple["Outline", Raster, float]:
        """The least outline round the domain's part, that part, and the share that it fills."""
        lon, lat = domain.grid.lon, domain.grid.lat
        ends = lat.bounds.clip(self.south, self.north)
        rows = np.flatnonzero(np.diff(ends) > 1e-9)
        is_inside, spans, columns = domain.values[rows] > 0, [], np.zeros(len(lon), bool)
        for west, east in self.spans:
            bounds = lon.bounds - 360 * np.floor((lon.bounds[:, :1] - west) / 360)
            parts = np.clip([bounds, bounds - 360], west, east)
            is_used = (np.diff(parts)[..., 0] > 1e-9) & is_inside.any(0)
            if is_used.any():
                spans.append((float(parts[is_used].min()), float(parts[is_used].max())))
                columns |= is_used.any(0)
        rows = rows[is_inside[:, columns].any(1)]
        outline = Outline(tuple(spans), float(ends[rows].min()), float(ends[rows].max()))
        grid = Grid(lon.take(np.flatnonzero(columns)), lat.take(rows))
        part = Raster(grid, domain.values[rows][:, columns])
        filled = np.diff(ends[rows])[:, 0] @ (part.values > 0) @ np.diff(grid.lon.bounds)[:, 0]
        return outline, part, min(filled / outline.sides.prod(), 1.0)


@dataclass(frozen=True)
class Pieces:
    """`cells` has the share of each piece in the `domain`, which has `filled` of the outline.

    With `covariates`, shaped (piece, covariate), only the `known` part of that share counts.
    """

    outline: Outline
    cells: Raster
    domain: Raster | None = None
    filled: float = 1.0
    covariates: Array | None = None
    known: Array | float = 1.0

    @classmethod
    def of(cls, outline: Outline, domain: Raster | None) -> "Pieces":
        if domain is None:
            side = min(outline.side(_FEWEST_PIECES), _WIDEST_PIECE)
            grid = outline.cut(side, side)
            return cls(outline, Raster(grid, np.ones(grid.shape)))
        own = np.array([domain.grid.lon.spacing, domain.grid.lat.spacing])
        outline, domain, filled = outline.around(domain)
        side = min(outline.side(min(_FEWEST_PIECES / filled, _MOST_PIECES)), _WIDEST_PIECE)
        sides = np.array([side, side])
        if (own >= side).all() or (outline.sides / own).prod() <= _MOST_DOMAIN_CELLS:
            # Pieces that split the domain's own cells lie wholly on one side of its edge.
            sides = own / np.ceil(own / side - 1e-6)
        grid = outline.cut(*sides)
        return cls(outline, Raster(grid, domain.shares(grid)), domain, filled)

    def with_covariates(self, targets: Targets, step: int) -> "Pieces":
        grid, inside = self.cells.grid, self.cells.values
        columns = targets.covariates_at(grid, step)
        # Gaps in a covariate mostly lie outside the domain, as the sea does in a height map.
        known = np.minimum(targets.share_known(grid, step) / np.maximum(inside, 1e-300), 1)
        known *= np.isfinite(columns).all(1).reshape(grid.shape)
        return replace(self, covariates=columns, known=known)

    __getstate__ = fields_only

    @cached_property
    def share_known(self) -> float:
        weights = self.cells.grid.areas().reshape(self.cells.grid.shape) * self.cells.values
        return float((weights * self.known).sum() / weights.sum())

    @cached_property
    def in_cells(self) -> Average:
        shares = Raster(self.cells.grid, self.cells.values * self.known)
        centres, sizes, weights, counts = _weighted(shares)
        sites = Sites.in_cells(centres, sizes, counts=np.inf).shared()
        if self.covariates is not None:
            sites = sites.with_covariates(self.covariates[counts])
        return Average(sites, weights)

    def in_points(self, count: int) -> Average:
        """By the midpoint rule."""
        side = self.outline.side(min(count / self.filled, _MOST_POINTS))
        grid = self.outline.cut(side, side)
        shares = (self.domain or self.cells).shares(grid)
        if self.covariates is not None:
            shares *= Raster(self.cells.grid, np.asarray(self.known, np.float64)).shares(grid)
        centres, _, weights, _ = _weighted(Raster(grid, shares))
        sites = Sites.on_sphere(centres)
        if self.covariates is not None:
            # The trend is linear, so only a covariate's mean over the area matters.
            cells = self.in_cells
            mean = cells.weights @ cells.pieces.layer("covariates")
            sites = sites.with_covariates(np.tile(mean, (len(sites), 1)))
        return Average(sites, weights)


def _weighted(shares: Raster) -> tuple[Array, Array, Array, Index]:
    """The centres, the widths and heights, and the weights of the cells that count; and which."""
    lon, lat = shares.grid.lon.bounds, shares.grid.lat.bounds
    centres, sizes = (
        np.column_stack([axis.ravel() for axis in np.meshgrid(of(lon, axis=1), of(lat, axis=1))])
        for of in (np.mean, np.ptp)
    )
    weights = shares.grid.areas() * shares.values.ravel()
    counts = weights > 0
    return centres[counts], sizes[counts].round(9), weights[counts] / weights.sum(), counts


def _cut(low: float, high: float, side: float) -> Array:
    edges = np.linspace(low, high, max(int(np.ceil((high - low) / side - 1e-3)), 1) + 1)
    return np.column_stack([edges[:-1], edges[1:]])


def _axis(bounds: Array) -> Axis:
    return Axis(bounds.mean(1), np.asarray(bounds, np.float64), np.arange(len(bounds)))
