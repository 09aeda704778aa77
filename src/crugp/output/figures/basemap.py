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
from crugp.output.figures.places import NOWHERE, Grid, Places, Points, Region, take
from crugp.output.figures.style import INK, MUTED

_NO_VALUE = "#cfcfcf"  # darker than the white of a zero anomaly
_PIXELS = 1_000_000
_MOST_CIRCLES = 3000  # more points than this are painted into an image
_MOST_ELONGATED = 12


class Basemap:
    def __init__(self, region: Region) -> None:
        self.projection = projections.choose(region)
        self.pole = projections.pole_of(region)
        self.is_cap = projections.is_cap(region)
        if self.is_cap:
            south, north = (region.south, 90) if self.pole > 0 else (-90, region.north)
            region = Region(-180, 180, south, north)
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
        self._cell_at_pixel: dict[Grid, np.ndarray] = {}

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
        if isinstance(places, Grid):
            self._paint(axes, take(values, self._cells(places)), colours)
        else:
            self._draw_points(axes, places, values, colours)
        axes.plot(*self.coasts, color=INK, linewidth=0.35, zorder=3)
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
    def _image_size(self) -> np.ndarray:
        return np.ceil(np.sqrt(_PIXELS * np.array([self.aspect, 1 / self.aspect]))).astype(int)

    @cached_property
    def _pixel_positions(self) -> np.ndarray:
        x, y = (
            start + (np.arange(count) + 0.5) * length / count
            for start, length, count in zip(self.corner, self.size, self._image_size, strict=True)
        )
        lon_lat = projections.LON_LAT.transform_points(self.projection, *np.meshgrid(x, y))
        return np.moveaxis(np.where(np.isfinite(lon_lat), lon_lat, np.nan)[..., :2], -1, 0)

    def _cells(self, grid: Grid) -> np.ndarray:
        if grid not in self._cell_at_pixel:
            self._cell_at_pixel[grid] = grid.locate(*self._pixel_positions)
        return self._cell_at_pixel[grid]

    def _paint(self, axes: Axes, image: np.ndarray, colours: ScalarMappable) -> None:
        axes.imshow(
            image.astype(np.float32),
            cmap=colours.get_cmap().with_extremes(bad=_NO_VALUE),
            norm=colours.norm,
            extent=self._extent,
            origin="lower",
            aspect="auto",
            interpolation="none",
        )

    def _draw_points(
        self, axes: Axes, points: Points, values: np.ndarray, colours: ScalarMappable
    ) -> None:
        xy = self.project(points.lon, points.lat)
        shown = np.isfinite(values) & np.isfinite(xy[0])
        xy, values = xy[:, shown], values[shown]
        if len(values) > _MOST_CIRCLES:
            self._paint(axes, take(values, self._point_at_pixel(xy)), colours)
        elif len(values):
            area = np.clip(900 * np.prod(_inches(axes)) / len(values), 4, 36)
            fill = colours.to_rgba(values)
            axes.scatter(*xy, s=area, c=fill, ec=INK, linewidths=0.2, zorder=3.2, clip_on=False)

    def _point_at_pixel(self, xy: np.ndarray) -> np.ndarray:
        """Stamp each point as a small disc of pixels, later points over earlier ones."""
        count = xy.shape[1]
        radius = max(2, round(0.6 * np.sqrt(_PIXELS / count)))
        size = self._image_size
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
        south, north = (_length(self._parallel(lat)) for lat in (region.south, region.north))
        # Meridians are named along the southern edge, unless they crowd together there.
        end, edge = (0, south) if south > 0.55 * north else (-1, north)
        if self.is_cap:
            end, lons = 0 if self.pole > 0 else -1, np.arange(-120.0, 181, 60)
        else:
            room = edge * inches_per_unit / (0.6 if region.width > 1 else 0.7)
            lons = graticule.round_degrees(region.west, region.east, int(np.clip(room, 1, 7)))
        room = _length(self._meridian(region.west)) * inches_per_unit / 0.3
        most = 3 if self.is_cap else 5
        lats = graticule.round_degrees(region.south, region.north, int(np.clip(room, 1, most)))

        meridians = [self._meridian(lon) for lon in lons]
        parallels = [self._parallel(lat) for lat in lats]
        gap = np.full((2, 1), np.nan)
        lines = np.hstack([gap] + [np.hstack([line, gap]) for line in meridians + parallels])
        axes.plot(*lines, color=INK, linewidth=0.25, alpha=0.35, zorder=2)
        for lon, line in zip(lons, meridians, strict=True):
            _name_end(axes, graticule.longitude_name(lon), line if end == 0 else line[:, ::-1])
        for lat, line in zip(lats, parallels, strict=True):
            if self.is_cap:  # a ring has no end, so name it over the Pacific
                x, y = self.project(-150, lat)[:, 0]
                backing = {"fc": "white", "alpha": 0.7, "lw": 0, "pad": 0.6}
                name = graticule.latitude_name(lat)
                axes.text(x, y, name, size=5.5, ha="center", va="center", bbox=backing, zorder=5)
            else:
                _name_end(axes, graticule.latitude_name(lat), line)


def _name_end(axes: Axes, name: str, line: np.ndarray) -> None:
    """Write `name` just beyond the first point of `line`."""
    outward = line[:, 0] - line[:, 1]
    dx, dy = outward / np.hypot(*outward)
    axes.annotate(
        name,
        tuple(line[:, 0]),
        xytext=(2.5 * dx, 2.5 * dy),
        textcoords="offset points",
        ha="right" if dx < -0.5 else "left" if dx > 0.5 else "center",
        va="top" if dy < -0.7 else "bottom" if dy > 0.7 else "center",
        size=6.5,
        color=MUTED,
        annotation_clip=False,
    )


def _fattened(region: Region) -> Region:
    """Give a sliver, such as a single row of cells, enough breadth to be seen."""
    width = region.width * max(np.cos(np.radians(region.centre[1])), 0.1)
    shortfall = max(width, region.height) / _MOST_ELONGATED - min(width, region.height)
    return region.padded(shortfall / 2) if shortfall > 0 else region


def _inches(axes: Axes) -> np.ndarray:
    return axes.bbox.size / axes.figure.dpi


def _length(line: np.ndarray) -> float:
    return float(np.hypot(*np.diff(line)).sum())
