"""Maps for a screen. Each pixel knows its place, so the page's script needs no geography."""

import base64
import io
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from PIL import Image

from crugp.output.figures.basemap import Basemap
from crugp.output.figures.footprints import NOWHERE, GridFootprint, MapExtent, Places, take
from crugp.output.figures.scales import Scale
from crugp.output.report.digits import Tick, ticks_between

# In a map. It is sharp at half a page's width, and few enough to repaint as the slider moves.
_PIXELS = 400_000
# A PNG's palette has 256 entries: the shades of the scale, and then these two.
_SHADES = 254
_CLEAR_ENTRY = 254  # for no value
_RIM_ENTRY = 255  # for the edge of a point's disc
# In place of an index, for a pixel on such an edge, and its colour. viewer.js.j2 has both too.
_RIM = -2
_RIM_COLOUR = (95, 95, 95)
# The radius of a disc, in pixels: large enough to see, and small enough to stay a point.
_LEAST_RADIUS = 3
_MOST_RADIUS = 11
_RIMMED_ABOVE = 5  # A rim would hide the colour of a smaller disc.
# A colour bar is blended between so many shades, which is enough to follow ColorBrewer's bends.
_GRADIENT_STOPS = 17


@dataclass(frozen=True)
class ScreenMap:
    """One field as a PNG in a `data:` address, with its title and its colour scale."""

    title: str
    uri: str
    scale: Scale

    @property
    def colours(self) -> list[list[int]]:
        """The red, green and blue of each shade, from the low end of the scale."""
        return _palette(self.scale).tolist()

    @property
    def gradient(self) -> str:
        """The colour bar, as the stops of a CSS gradient."""
        stops = _palette(self.scale)[np.linspace(0, _SHADES - 1, _GRADIENT_STOPS).astype(int)]
        return ", ".join(f"#{bytes(stop).hex()}" for stop in stops)

    @property
    def ticks(self) -> list[Tick]:
        """The ticks of the colour bar."""
        return ticks_between(self.scale.low, self.scale.high)


class Screen:
    """A region in the figures' projection, in pixels from the top left.

    `centres` has the pixel of each place, shaped (2, places), and `lookup` the place at each pixel,
    shaped (height, width). `columns` is the width of a grid, or 0 for points, and `wraps` tells
    whether it rings the globe.
    """

    def __init__(self, region: MapExtent, places: Places) -> None:
        self.basemap = Basemap(region, _PIXELS)
        self.width, self.height = self.basemap.image_size.tolist()
        lon, lat = places.centres()
        self.centres = self._on_screen(self.basemap.project(self.basemap.region.unwrap(lon), lat))
        if isinstance(places, GridFootprint):
            self.lookup = self.basemap.cells(places)[::-1]
            self.columns = len(places.lon_bounds)
            self.wraps = places.extent().rings_the_globe
        else:
            self.lookup = self._discs()
            self.columns = 0
            self.wraps = False

    @property
    def outline(self) -> str:
        """The edge of the map, as the points of an SVG polygon."""
        return " ".join(f"{x:.1f},{y:.1f}" for x, y in self._on_screen(self.basemap.outline).T)

    @property
    def clip(self) -> str:
        """The edge of the map, as the points of a CSS polygon."""
        shares = 100 * self._on_screen(self.basemap.outline).T / (self.width, self.height)
        return ",".join(f"{x:.2f}% {y:.2f}%" for x, y in shares)

    @property
    def coasts(self) -> str:
        """The coastlines as an SVG path, to the nearest pixel."""
        points = self._on_screen(self.basemap.coasts).round()
        has_moved = np.diff(points, prepend=np.nan).any(axis=0)
        x, y = points[:, has_moved]
        return path_through(x, y)

    def paint(self, title: str, values: np.ndarray, scale: Scale) -> ScreenMap:
        """Return the map of one value a place."""
        shares = np.clip((values - scale.low) / (scale.high - scale.low), 0, 1)
        shades = take(np.rint(shares * (_SHADES - 1)), np.maximum(self.lookup, NOWHERE))
        entries = np.where(self.lookup == _RIM, _RIM_ENTRY, np.nan_to_num(shades, nan=_CLEAR_ENTRY))
        image = Image.fromarray(entries.astype(np.uint8))
        image.putpalette(_palette(scale).tobytes() + bytes([0, 0, 0, *_RIM_COLOUR]))
        encoded = io.BytesIO()
        image.save(encoded, "PNG", transparency=_CLEAR_ENTRY)
        uri = "data:image/png;base64," + base64.b64encode(encoded.getvalue()).decode()
        return ScreenMap(title, uri, scale)

    def _on_screen(self, xy: np.ndarray) -> np.ndarray:
        """Convert the basemap's coordinates, shaped (2, n), to pixels."""
        x, y = ((xy.T - self.basemap.corner) / self.basemap.size).T
        return np.array([x * self.width, (1 - y) * self.height])

    def _discs(self) -> np.ndarray:
        """Return the point at each pixel. Each takes those that are near it and nearer no other."""
        from scipy.spatial import KDTree  # It is slow to import, and a grid does not need it.

        centres = np.nan_to_num(self.centres.T, nan=-1e6)  # A point off the map takes no pixel.
        spacing = np.sqrt(_PIXELS / len(centres))
        radius = np.clip(0.4 * spacing, _LEAST_RADIUS, _MOST_RADIUS)
        pixels = np.dstack(np.meshgrid(np.arange(self.width), np.arange(self.height))) + 0.5
        distance, nearest = KDTree(centres).query(pixels, distance_upper_bound=radius + 1)
        rim = np.where(np.isfinite(distance) & (radius > _RIMMED_ABOVE), _RIM, NOWHERE)
        return np.where(distance <= radius, nearest, rim)


def path_through(x: np.ndarray, y: np.ndarray) -> str:
    """Return an SVG path through the points, broken at missing ones. A lone point is a dot.

    >>> path_through(np.arange(5), np.array([1, 2, np.nan, np.nan, 3]))
    'M0 1h0L1 2M4 3h0'
    """
    kept = np.isfinite(x + y)
    starts = np.diff(kept.astype(int), prepend=0)[kept] > 0
    points = zip(x[kept].tolist(), y[kept].tolist(), starts.tolist(), strict=True)
    return "".join(
        f"M{across:g} {down:g}h0" if is_start else f"L{across:g} {down:g}"
        for across, down, is_start in points
    )


def _palette(scale: Scale) -> np.ndarray:
    """Return the red, green and blue of a scale's shades, as bytes shaped (shades, 3)."""
    return colormaps.get_cmap(scale.colours)(np.linspace(0, 1, _SHADES), bytes=True)[:, :3]
