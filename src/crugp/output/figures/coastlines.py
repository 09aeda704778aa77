"""Natural Earth's coastlines, bundled so that a map needs no download."""

from functools import cache
from pathlib import Path

import numpy as np

from crugp.output.figures.footprints import MapExtent

BUNDLE = Path(__file__).with_name("coastlines.npz")
SCALES = ("110m", "50m")
STEPS_PER_DEGREE = 200

_COARSE_ABOVE = 150.0  # degrees across
# The finer lines stray by a few kilometres, which would mislead on a map of a town.
_NONE_BELOW = 0.4


@cache
def load(scale: str) -> np.ndarray:
    """Longitudes and latitudes, shape (2, n), with NaN between one line and the next."""
    with np.load(BUNDLE) as bundle:
        points = np.cumsum(bundle[f"steps_{scale}"], axis=1) / STEPS_PER_DEGREE
        ends = np.cumsum(bundle[f"lengths_{scale}"])
    return np.insert(points, ends, np.nan, axis=1)


def near(region: MapExtent) -> np.ndarray:
    """The lines in and just around `region`, broken where its far meridian cuts them."""
    across = max(region.width, region.height)
    if across < _NONE_BELOW:
        return np.empty((2, 0))
    lon, lat = load("110m" if across > _COARSE_ABOVE else "50m")
    lon = region.unwrap(lon)
    nearby = region.padded(5.0).contains(lon, lat)
    points = np.where(nearby, [lon, lat], np.nan)
    cuts = np.flatnonzero(np.abs(np.diff(lon)) > 180) + 1
    return np.insert(points, cuts, np.nan, axis=1)
