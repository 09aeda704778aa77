"""One region's projected outline, coasts and graticule, on which fields are painted.

Cartopy's axes cut and reproject every line and cell for every panel, which takes seconds. Here
Cartopy projects plain arrays once, and a field becomes an image by a look-up from pixel to place.
The cost is then the same for any grid, and cells keep their curved edges.
"""

from functools import cached_property

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.patches import Polygon

from crugp.output.figures import coastlines, graticule, projections
from crugp.output.figures.cell_image import NO_VALUE, CellImage
from crugp.output.figures.footprints import (
    NOWHERE,
    GridFootprint,
    MapExtent,
    Places,
    PointFootprint,
)
from crugp.output.figures.style import INK

# In a map's image. It gives a page-wide map about 200 to the inch; more would slow every figure.
_PIXELS = 1_000_000
# More points than this are painted into an image, as their circles would bloat a PDF.
_MOST_CIRCLES = 3000
# The greatest ratio of a map's sides. At the page's width, the thinnest is a third of an inch.
_MOST_ELONGATED = 18
# In inches along a row. Two lines then cross a 5° cell of a page-wide map of the world.
_HATCH_SPACING = 0.045
_SLASH = (2, 2, -45)  # As a marker: an asterisk of two arms, turned to lie as the hatching does.

# The room that the name of a meridian or a parallel needs along the map's edge, in inches.
_ROOM_FOR_LONGITUDE = 0.55
_ROOM_FOR_LATITUDE = 0.22
_ROOM_FOR_LATITUDE_ON_A_FAN = 0.4  # Its side may lie flat, and the names then stand end to end.
# More lines than these would distract from the field.
_MOST_MERIDIANS = 7
_MOST_PARALLELS = 5
_MOST_RINGS = 3  # round a pole
# Meridians crowd together on a southern edge that is shorter than this share of the northern.
_CROWDED_EDGE = 0.55
_MID_PACIFIC = -150  # a longitude at which a name hides little land


class Basemap:
    """The projection of a region, and what every map of it shares.

    Positions on the map are in the projection's own coordinates, as arrays shaped (2, n). So are
    the `outline` and the `coasts`. `corner` is the lower left of the outline's bounding box, `size`
    its width and height, and `aspect` their ratio. `pixels` is the size of a field's image.
    """

    def __init__(self, region: MapExtent, pixels: int | None = None) -> None:
        self.pixels = pixels or _PIXELS
        self.projection = projections.choose(region)
        self.pole = projections.pole_of(region)
        self.is_cap = projections.is_cap(region)
        if self.is_cap and self.pole > 0:
            region = MapExtent(west=-180, east=180, south=region.south, north=90)
        elif self.is_cap:
            region = MapExtent(west=-180, east=180, south=-90, north=region.north)
        self.region = _fattened(region)
        self.outline = self._outline()
        self.corner = self.outline.min(axis=1)
        self.size = np.ptp(self.outline, axis=1)
        self.aspect = float(self.size[0] / self.size[1])
        self.coasts = self.project(*coastlines.near(self.region))
        self._cell_at_pixel: dict[GridFootprint, np.ndarray] = {}

    def project(self, lon: np.ndarray | float, lat: np.ndarray | float) -> np.ndarray:
        """Return map coordinates shaped (2, n), NaN where a position is NaN or off the map."""
        lon, lat = np.broadcast_arrays(np.atleast_1d(lon), lat)
        # A hair inside the far meridian, so that the east and west edges keep to their sides.
        centre = self.region.centre.lon
        lon = centre + (lon - centre) * (1 - 1e-9)
        xy = self.projection.transform_points(projections.LON_LAT, lon, lat.astype(float))
        return np.where(np.isfinite(xy), xy, np.nan)[:, :2].T

    def draw(self, axes: Axes, places: Places, values: np.ndarray, colours: ScalarMappable) -> None:
        """Paint one value a place and, over them, the coasts and the labelled graticule."""
        left, bottom = self.corner
        right, top = self.corner + self.size
        axes.set(xlim=(left, right), ylim=(bottom, top))
        axes.set_axis_off()
        # Unlike add_patch, add_artist does not search each side of a polygon for the axes' limits.
        background = Polygon(self.outline.T, facecolor=NO_VALUE, linewidth=0, zorder=-1)
        axes.add_artist(background)
        if isinstance(places, GridFootprint):
            axes.add_image(CellImage(axes, values, self.cells(places), colours))
        else:
            self._draw_points(axes, places, values, colours)
        # A pale edge keeps the coasts visible over the darkest colours.
        axes.plot(*self.coasts, color="white", linewidth=0.9, alpha=0.4, zorder=3)
        axes.plot(*self.coasts, color=INK, linewidth=0.4, zorder=3)
        self._draw_graticule(axes)
        for artist in (*axes.images, *axes.lines):
            artist.set_clip_path(background)
        frame = Polygon(self.outline.T, fill=False, lw=0.6, ec=INK, zorder=4, clip_on=False)
        axes.add_artist(frame)

    def mark(self, axes: Axes, lon: np.ndarray, lat: np.ndarray) -> None:
        """Put a dot at each position. The more there are, the smaller the dots."""
        inches_apart = np.sqrt(np.prod(_inches(axes)) / len(lon))
        size = np.clip(12 * inches_apart, 1.2, 2.4)  # In points: a sixth of their spacing.
        axes.plot(*self.project(lon, lat), "o", ms=size, mfc=INK, mec="white", mew=0.25, zorder=3.5)

    def hatch(self, axes: Axes, places: Places, is_hatched: np.ndarray) -> None:
        """Draw slanting lines over some cells of a grid, or a slash through some points."""
        if isinstance(places, GridFootprint):
            at_pixel = np.append(is_hatched, False)[self.cells(places)]  # NOWHERE is the last.
            spacing = max(round(_HATCH_SPACING * self.image_size[0] / _inches(axes)[0]), 2)
            ends = self.corner + _diagonal_runs(at_pixel, spacing) * self.size / self.image_size
            lines = LineCollection(list(ends), colors=INK, linewidths=0.35, zorder=2.5)
            axes.add_collection(lines, autolim=False)
            return
        x, y = self.project(places.lon[is_hatched], places.lat[is_hatched])
        # A slash is a little longer than its point's disc is wide.
        length = 1.3 * np.sqrt(_disc_area(axes, len(is_hatched)))
        (slashes,) = axes.plot(x, y, ls="none", marker=_SLASH, ms=length, mew=0.5, c=INK)
        slashes.set(zorder=3.3, rasterized=len(x) > _MOST_CIRCLES)

    @property
    def image_size(self) -> np.ndarray:
        """The numbers of columns and of rows in a field's image."""
        return np.ceil(np.sqrt(self.pixels * np.array([self.aspect, 1 / self.aspect]))).astype(int)

    def cells(self, grid: GridFootprint) -> np.ndarray:
        """Return the index of the cell at each pixel, or NOWHERE, from the bottom row up."""
        if grid not in self._cell_at_pixel:
            self._cell_at_pixel[grid] = grid.locate(*self._pixel_positions)
        return self._cell_at_pixel[grid]

    @cached_property
    def _pixel_positions(self) -> np.ndarray:
        """Each pixel's longitude and latitude, shaped (2, rows, columns); NaN off the globe."""
        x, y = (
            start + (np.arange(count) + 0.5) * length / count
            for start, length, count in zip(self.corner, self.size, self.image_size, strict=True)
        )
        lon_lat = projections.LON_LAT.transform_points(self.projection, *np.meshgrid(x, y))
        return np.moveaxis(np.where(np.isfinite(lon_lat), lon_lat, np.nan)[..., :2], -1, 0)

    def _draw_points(
        self, axes: Axes, points: PointFootprint, values: np.ndarray, colours: ScalarMappable
    ) -> None:
        """Draw each point that has a value as a coloured disc."""
        xy = self.project(points.lon, points.lat)
        is_shown = np.isfinite(values) & np.isfinite(xy[0])
        xy = xy[:, is_shown]
        values = values[is_shown]
        if len(values) > _MOST_CIRCLES:
            axes.add_image(CellImage(axes, values, self._point_at_pixel(xy), colours))
        elif len(values):
            area = _disc_area(axes, len(values))
            fill = colours.to_rgba(values)
            x, y = xy
            axes.scatter(x, y, s=area, c=fill, ec=INK, linewidths=0.2, zorder=3.2, clip_on=False)

    def _point_at_pixel(self, xy: np.ndarray) -> np.ndarray:
        """Return the index of the point at each pixel, or NOWHERE, from the bottom row up.

        Each point is stamped as a small disc, later points over earlier ones.
        """
        count = xy.shape[1]
        # The discs of evenly spread points then just overlap.
        radius = max(2, round(0.6 * np.sqrt(self.pixels / count)))
        width, height = self.image_size
        column, row = ((xy.T - self.corner) / self.size * self.image_size).astype(int).T
        index = np.full((height, width), NOWHERE)
        for up, across in np.ndindex(2 * radius + 1, 2 * radius + 1):
            if np.hypot(up - radius, across - radius) <= radius + 0.3:
                rows = np.clip(row + up - radius, 0, height - 1)
                columns = np.clip(column + across - radius, 0, width - 1)
                np.maximum.at(index, (rows, columns), np.arange(count))
        return index

    def _outline(self) -> np.ndarray:
        """Return the region's edge as a closed line. That of a polar cap is one parallel."""
        south = self._parallel(self.region.south)
        north = self._parallel(self.region.north)[:, ::-1]
        if self.is_cap:
            return south if self.pole > 0 else north
        east = self._meridian(self.region.east)
        west = self._meridian(self.region.west)[:, ::-1]
        return np.hstack([south, east, north, west])

    def _parallel(self, lat: float) -> np.ndarray:
        """Return the line of a latitude across the region, from west to east."""
        return self.project(np.linspace(self.region.west, self.region.east, 181), lat)

    def _meridian(self, lon: float) -> np.ndarray:
        """Return the line of a longitude across the region, from south to north."""
        return self.project(lon, np.linspace(self.region.south, self.region.north, 91))

    def _draw_graticule(self, axes: Axes) -> None:
        """Draw and name as many round meridians and parallels as there is room for."""
        region = self.region
        west = self._meridian(region.west)
        if self.is_cap:
            named_edge = self.outline
            lons = np.arange(-120.0, 181, 60)
            lats = graticule.round_degrees(region.south, region.north, _MOST_RINGS)
        else:
            south = self._parallel(region.south)
            north = self._parallel(region.north)
            named_edge = south if _length(south) > _CROWDED_EDGE * _length(north) else north
            inches_per_unit = _inches(axes)[0] / self.size[0]
            room = _ROOM_FOR_LATITUDE_ON_A_FAN if self.pole else _ROOM_FOR_LATITUDE
            across = min(
                _length(named_edge) * inches_per_unit / _ROOM_FOR_LONGITUDE, _MOST_MERIDIANS
            )
            up = min(_length(west) * inches_per_unit / room, _MOST_PARALLELS)
            lons = graticule.round_degrees(region.west, region.east, at_most=across)
            lats = graticule.round_degrees(region.south, region.north, at_most=up)

        meridians = [self._meridian(lon) for lon in lons]
        parallels = [self._parallel(lat) for lat in lats]
        gap = np.full((2, 1), np.nan)
        lines = np.hstack([gap] + [np.hstack([line, gap]) for line in meridians + parallels])
        axes.plot(*lines, color=INK, linewidth=0.25, alpha=0.35, zorder=2)
        for lon, line in zip(lons, meridians, strict=True):
            graticule.name_at_edge(axes, graticule.longitude_name(lon), line, named_edge)
        for lat, line in zip(lats, parallels, strict=True):
            name = graticule.latitude_name(lat)
            if self.is_cap:  # A ring meets no edge, so it is named on the map.
                x, y = self.project(_MID_PACIFIC, lat)[:, 0]
                backing = {"fc": "white", "alpha": 0.7, "lw": 0, "pad": 0.6}
                axes.text(x, y, name, size=5.5, ha="center", va="center", bbox=backing, zorder=5)
            else:
                graticule.name_at_edge(axes, name, line, west)


def _fattened(region: MapExtent) -> MapExtent:
    """Return the region, widened if it is a sliver such as a single row of cells."""
    width = region.width * max(np.cos(np.radians(region.centre.lat)), 0.1)
    shortfall = max(width, region.height) / _MOST_ELONGATED - min(width, region.height)
    return region.padded(shortfall / 2) if shortfall > 0 else region


def _disc_area(axes: Axes, count: int) -> float:
    """Return the size of so many points' discs, with which they cover about a sixth of the map.

    It is in square points, of which a square inch has 5184.
    """
    return float(np.clip(900 * np.prod(_inches(axes)) / count, 4, 36))


def _diagonal_runs(is_set: np.ndarray, spacing: int) -> np.ndarray:
    """Return the runs of set pixels along every so many diagonals of an image.

    They are shaped (run, start and end, column and row).

    >>> _diagonal_runs(np.array([[True, False], [False, True]]), spacing=2).tolist()
    [[[0, 0], [2, 2]]]
    """
    rows, columns = is_set.shape
    runs = []
    for offset in range(-rows, columns, spacing):
        edges = np.diff(is_set.diagonal(offset), prepend=False, append=False)
        along = np.flatnonzero(edges).reshape(-1, 2, 1)
        runs.append(along + np.array([max(offset, 0), max(-offset, 0)]))
    return np.concatenate(runs)


def _inches(axes: Axes) -> np.ndarray:
    """Return the width and height of the axes on the page."""
    return np.asarray(axes.bbox.size) / axes.figure.dpi


def _length(line: np.ndarray) -> float:
    """Return the length of a line whose vertices are shaped (2, n)."""
    return float(np.hypot(*np.diff(line)).sum())
