"""Maps for a screen. Each pixel knows its place, so the page's script needs no geography."""

import base64
import io
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from PIL import Image
from scipy.spatial import KDTree

from crugp.output.figures.basemap import Basemap
from crugp.output.figures.footprints import NOWHERE, GridFootprint, MapExtent, Places, take
from crugp.output.figures.scales import Scale
from crugp.output.report.digits import Ticks, ticks_between

_PIXELS = 400_000
_SHADES = 254  # A palette has two more entries: for no value, and for the rim of a point.
_RIM = -2


@dataclass(frozen=True)
class ScreenMap:
    title: str
    uri: str
    scale: Scale

    @property
    def colours(self) -> list[list[int]]:
        return _palette(self.scale).tolist()

    @property
    def gradient(self) -> str:
        stops = _palette(self.scale)[np.linspace(0, _SHADES - 1, 17).astype(int)]
        return ", ".join(f"#{bytes(stop).hex()}" for stop in stops)

    @property
    def ticks(self) -> Ticks:
        return ticks_between(self.scale.low, self.scale.high)


class Screen:
    """A region in the figures' projection, in pixels from the top left."""

    def __init__(self, region: MapExtent, places: Places) -> None:
        self.basemap = Basemap(region, _PIXELS)
        self.width, self.height = self.basemap.image_size.tolist()
        self.centres = self.pixels(*places.centres())
        self.columns, self.wraps = 0, False
        if isinstance(places, GridFootprint):
            self.lookup = self.basemap.cells(places)[::-1]
            self.columns, self.wraps = len(places.lon_bounds), bool(places.extent().width > 359.99)
        else:
            self.lookup = self._discs()

    def pixels(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        return self._on_screen(self.basemap.project(self.basemap.region.unwrap(lon), lat))

    @property
    def outline(self) -> str:
        """As SVG's points."""
        return " ".join(f"{x:.1f},{y:.1f}" for x, y in self._on_screen(self.basemap.outline).T)

    @property
    def clip(self) -> str:
        """The outline as a polygon of CSS."""
        shares = 100 * self._on_screen(self.basemap.outline).T / (self.width, self.height)
        return ",".join(f"{x:.2f}% {y:.2f}%" for x, y in shares)

    @property
    def coasts(self) -> str:
        points = self._on_screen(self.basemap.coasts).round()
        return path_through(*points[:, np.diff(points, prepend=np.nan).any(axis=0)])

    def paint(self, title: str, values: np.ndarray, scale: Scale) -> ScreenMap:
        shares = np.clip((values - scale.low) / (scale.high - scale.low), 0, 1)
        shades = take(np.rint(shares * (_SHADES - 1)), np.maximum(self.lookup, NOWHERE))
        shades = np.where(self.lookup == _RIM, _SHADES + 1, np.nan_to_num(shades, nan=_SHADES))
        image = Image.fromarray(shades.astype(np.uint8))
        image.putpalette(_palette(scale).tobytes() + bytes([0, 0, 0, 95, 95, 95]))
        image.save(encoded := io.BytesIO(), "PNG", transparency=_SHADES)
        uri = "data:image/png;base64," + base64.b64encode(encoded.getvalue()).decode()
        return ScreenMap(title, uri, scale)

    def _on_screen(self, xy: np.ndarray) -> np.ndarray:
        x, y = ((xy.T - self.basemap.corner) / self.basemap.size).T
        return np.array([x * self.width, (1 - y) * self.height])

    def _discs(self) -> np.ndarray:
        """Each point takes the pixels that are near it and nearer no other."""
        centres = np.nan_to_num(self.centres.T, nan=-1e6)
        radius = np.clip(0.4 * np.sqrt(_PIXELS / len(centres)), 3, 11)
        pixels = np.dstack(np.meshgrid(np.arange(self.width), np.arange(self.height))) + 0.5
        distance, nearest = KDTree(centres).query(pixels, distance_upper_bound=radius + 1)
        rim = np.where(np.isfinite(distance) & (radius > 5), _RIM, NOWHERE)
        return np.where(distance <= radius, nearest, rim)


def path_through(x: np.ndarray, y: np.ndarray) -> str:
    """SVG's path, broken at missing values. A lone point is a dot under round caps.

    >>> path_through(np.arange(5), np.array([1, 2, np.nan, np.nan, 3]))
    'M0 1h0L1 2M4 3h0'
    """
    kept = np.isfinite(x + y)
    starts = np.diff(kept.astype(int), prepend=0)[kept] > 0
    points = zip(x[kept].tolist(), y[kept].tolist(), starts.tolist(), strict=True)
    return "".join(f"M{a:g} {b:g}h0" if start else f"L{a:g} {b:g}" for a, b, start in points)


def _palette(scale: Scale) -> np.ndarray:
    return colormaps.get_cmap(scale.colours)(np.linspace(0, 1, _SHADES), bytes=True)[:, :3]
