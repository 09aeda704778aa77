"""One region's projected outline, coasts and graticule, on which fields are painted.

Cartopy's axes cut and reproject every line and cell for every panel, which takes seconds. Here
Cartopy projects plain arrays once, and a field becomes an image by a look-up from pixel to place.
The cost is then the same for any grid, and cells keep their curved edges.
"""

from functools import cached_property

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patches import Polygon

from crugp.output.figures import coastlines, graticule, projections
from crugp.output.figures.footprints import (
    NOWHERE,
    GridFootprint,
    MapExtent,
    Places,
    PointFootprint,
    take,
)
from crugp.output.figures.style import INK

_NO_VALUE = "#cfcfcf"  # darker than the white of a zero anomaly
_PIXELS = 1_000_000
_MOST_CIRCLES = 3000  # more points than this are painted into an image
_MOST_ELONGATED = 18


class Basemap:
    def __init__(self, region: MapExtent, pixels: int | None = None) -> None:
        self.pixels = pixels or _PIXELS
        self.projection = projections.choose(region)
        self.pole = projections.pole_of(region)
        self.is_cap = projections.is_cap(region)
        if self.is_cap:
            south, north = (region.south, 90) if self.pole > 0 else (-90, region.north)
            region = MapExtent(-180, 180, south, north)
        self.region = region = _fattened(region)

        edges = [self._parallel(region.south), self._parallel(region.north)[:, ::-1]]
        if self.is_cap:
            self.outline = edges[0 if self.pole > 0 else 1]
        else:
            east, west = self._meridian(region.east), self._meridian(region.west)[:, ::-1]
            self.outline = np.hstack([edges[0], east, edges[1], west])
        self.corner = self.outline.min(axis=1)
        self.size = np.ptp(self.outline, axis=1)
        self.aspect = float(self.size[0] / self.size[1])
        self.coasts = self.project(*coastlines.near(region))
        self._cell_at_pixel: dict[GridFootprint, np.ndarray] = {}

    def project(self, lon: np.ndarray | float, lat: np.ndarray | float) -> np.ndarray:
        """Map coordinates, shape (2, n); NaN where the position is NaN or off the map."""
        lon, lat = np.broadcast_arrays(np.atleast_1d(lon), lat)
        # A hair inside the far meridian, so that the east and west edges keep to their sides.
        centre = self.region.centre[0]
        lon = centre + (lon - centre) * (1 - 1e-9)
        xy = self.projection.transform_points(projections.LON_LAT, lon, lat.astype(float))
        return np.where(np.isfinite(xy), xy, np.nan)[:, :2].T

    def draw(self, axes: Axes, places: Places, values: np.ndarray, colours: ScalarMappable) -> None:
        """Paint `values` and, over them, the coasts and the labelled graticule."""
        outline = Polygon(self.outline.T, facecolor=_NO_VALUE, linewidth=0, zorder=-1)
        axes.add_patch(outline)
        if isinstance(places, GridFootprint):
            self._paint(axes, take(values, self.cells(places)), colours)
        else:
            self._draw_points(axes, places, values, colours)
        # A pale edge keeps the coasts visible over the darkest colours.
        axes.plot(*self.coasts, color="white", linewidth=0.9, alpha=0.4, zorder=3)
        axes.plot(*self.coasts, color=INK, linewidth=0.4, zorder=3)
        self._draw_graticule(axes)
        for artist in (*axes.images, *axes.lines):
            artist.set_clip_path(outline)
        axes.add_patch(Polygon(self.outline.T, fill=False, lw=0.6, ec=INK, zorder=4, clip_on=False))
        left, right, bottom, top = self._extent
        axes.set(xlim=(left, right), ylim=(bottom, top))
        axes.set_axis_off()

    def mark(self, axes: Axes, lon: np.ndarray, lat: np.ndarray) -> None:
        """Put a dot at each position."""
        size = np.clip(12 * np.sqrt(np.prod(_inches(axes)) / len(lon)), 1.2, 2.4)
        axes.plot(*self.project(lon, lat), "o", ms=size, mfc=INK, mec="white", mew=0.25, zorder=3.5)

    @property
    def _extent(self) -> tuple[float, float, float, float]:
        (left, bottom), (right, top) = self.corner, self.corner + self.size
        return left, right, bottom, top

    @property
    def image_size(self) -> np.ndarray:
        return np.ceil(np.sqrt(self.pixels * np.array([self.aspect, 1 / self.aspect]))).astype(int)

    @cached_property
    def _pixel_positions(self) -> np.ndarray:
        x, y = (
            start + (np.arange(count) + 0.5) * length / count
            for start, length, count in zip(self.corner, self.size, self.image_size, strict=True)
        )
        lon_lat = projections.LON_LAT.transform_points(self.projection, *np.meshgrid(x, y))
        return np.moveaxis(np.where(np.isfinite(lon_lat), lon_lat, np.nan)[..., :2], -1, 0)

    def cells(self, grid: GridFootprint) -> np.ndarray:
        """The cell at each pixel, from the bottom row up."""
        if grid not in self._cell_at_pixel:
            self._cell_at_pixel[grid] = grid.locate(*self._pixel_positions)
        return self._cell_at_pixel[grid]

    def _paint(self, axes: Axes, image: np.ndarray, colours: ScalarMappable) -> None:
        axes.imshow(
            image.astype(np.float32),
            cmap=colours.get_cmap().with_extremes(bad=_NO_VALUE),
            clim=colours.get_clim(),
            extent=self._extent,
            origin="lower",
            aspect="auto",
            interpolation="none",
        )

    def _draw_points(
        self, axes: Axes, points: PointFootprint, values: np.ndarray, colours: ScalarMappable
    ) -> None:
        xy = self.project(points.lon, points.lat)
        shown = np.isfinite(values) & np.isfinite(xy[0])
        xy, values = xy[:, shown], values[shown]
        if len(values) > _MOST_CIRCLES:
            self._paint(axes, take(values, self._point_at_pixel(xy)), colours)
        elif len(values):
            area = np.clip(900 * np.prod(_inches(axes)) / len(values), 4, 36)
            fill = colours.to_rgba(values)
            axes.scatter(
                xy[0], xy[1], area, fill, ec=INK, linewidths=0.2, zorder=3.2, clip_on=False
            )

    def _point_at_pixel(self, xy: np.ndarray) -> np.ndarray:
        """Stamp each point as a small disc of pixels, later points over earlier ones."""
        count = xy.shape[1]
        radius = max(2, round(0.6 * np.sqrt(self.pixels / count)))
        size = self.image_size
        column, row = ((xy.T - self.corner) / self.size * size).astype(int).T
        index = np.full(size[::-1], NOWHERE)
        for up, across in np.ndindex(2 * radius + 1, 2 * radius + 1):
            if np.hypot(up - radius, across - radius) <= radius + 0.3:
                rows = np.clip(row + up - radius, 0, size[1] - 1)
                columns = np.clip(column + across - radius, 0, size[0] - 1)
                np.maximum.at(index, (rows, columns), np.arange(count))
        return index

    def _parallel(self, lat: float) -> np.ndarray:
        return self.project(np.linspace(self.region.west, self.region.east, 181), lat)

    def _meridian(self, lon: float) -> np.ndarray:
        return self.project(lon, np.linspace(self.region.south, self.region.north, 91))

    def _draw_graticule(self, axes: Axes) -> None:
        region = self.region
        inches_per_unit = _inches(axes)[0] / self.size[0]
        west = self._meridian(region.west)
        south, north = self._parallel(region.south), self._parallel(region.north)
        # Meridians are named along the southern edge, unless they crowd together there.
        edge = south if _length(south) > 0.55 * _length(north) else north
        if self.is_cap:
            edge, lons = self.outline, np.arange(-120.0, 181, 60)
            lats = graticule.round_degrees(region.south, region.north, 3)
        else:
            across, up = (_length(side) * inches_per_unit for side in (edge, west))
            spacing = 0.4 if self.pole else 0.22  # a fan's side may lie flat
            lons = graticule.round_degrees(region.west, region.east, min(across / 0.55, 7))
            lats = graticule.round_degrees(region.south, region.north, min(up / spacing, 5))

        meridians = [self._meridian(lon) for lon in lons]
        parallels = [self._parallel(lat) for lat in lats]
        gap = np.full((2, 1), np.nan)
        lines = np.hstack([gap] + [np.hstack([line, gap]) for line in meridians + parallels])
        axes.plot(*lines, color=INK, linewidth=0.25, alpha=0.35, zorder=2)
        for lon, line in zip(lons, meridians, strict=True):
            graticule.name_at_edge(axes, graticule.longitude_name(lon), line, edge)
        for lat, line in zip(lats, parallels, strict=True):
            name = graticule.latitude_name(lat)
            if self.is_cap:  # a ring meets no edge, so name it over the Pacific
                x, y = self.project(-150, lat)[:, 0]
                backing = {"fc": "white", "alpha": 0.7, "lw": 0, "pad": 0.6}
                axes.text(x, y, name, size=5.5, ha="center", va="center", bbox=backing, zorder=5)
            else:
                graticule.name_at_edge(axes, name, line, west)


def _fattened(region: MapExtent) -> MapExtent:
    """Give a sliver, such as a single row of cells, enough breadth to be seen."""
    width = region.width * max(np.cos(np.radians(region.centre[1])), 0.1)
    shortfall = max(width, region.height) / _MOST_ELONGATED - min(width, region.height)
    return region.padded(shortfall / 2) if shortfall > 0 else region


def _inches(axes: Axes) -> np.ndarray:
    return np.asarray(axes.bbox.size) / axes.figure.dpi


def _length(line: np.ndarray) -> float:
    return float(np.hypot(*np.diff(line)).sum())
