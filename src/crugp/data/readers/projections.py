"""What projected grids and projected tables both ask of a coordinate system."""

from typing import TYPE_CHECKING

import numpy as np

from crugp.data.space.places import Floats, wrap

if TYPE_CHECKING:
    import pyproj

# The EPSG code of longitude and latitude on WGS 84, in which crugp holds every position.
WGS84 = 4326

# Units of length that differ by less than this fraction are the same unit. So a file's "feet"
# are its system's own, be those international feet or US survey feet, which are 2e-6 longer.
SAME_LENGTH_UNIT = 1e-4


def degrees_outside(crs: "pyproj.CRS", lon: Floats, lat: Floats) -> float:
    """Return how far the median point lies outside the area that `crs` is meant for.

    The distance is in degrees of arc. It is 0 if the system names no area.
    """
    is_placed = np.isfinite(lon + lat)
    if crs.area_of_use is None or not is_placed.any():
        return 0.0
    lon = lon[is_placed]
    lat = lat[is_placed]
    west, south, east, north = crs.area_of_use.bounds
    half_width = ((east - west) % 360 or 360) / 2
    from_middle = np.abs(wrap(lon - west - half_width))
    sideways = (from_middle - half_width) * np.cos(np.radians(lat))
    beyond = np.maximum.reduce([sideways, south - lat, lat - north])
    return float(np.median(beyond.clip(min=0)))
