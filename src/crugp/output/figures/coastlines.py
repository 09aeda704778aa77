"""Natural Earth's coastlines, bundled so that a map needs no download."""

from functools import cache
from pathlib import Path

import numpy as np

from crugp.output.figures.footprints import MapExtent

BUNDLE = Path(__file__).with_name("coastlines.npz")
SCALES = ("110m", "50m")  # Natural Earth's names for 1:110 million and 1:50 million
# The bundle holds each line as whole steps of this size, about 500 m, which compress well.
STEPS_PER_DEGREE = 200

# In degrees across. On a wider map the finer lines would merge into blots, and slow the drawing.
_COARSE_ABOVE = 150.0
# The finer lines stray by a few kilometres, which would mislead on a map of a town.
_NONE_BELOW = 0.4
# In degrees. Lines are kept this far outside a region, so that they run right up to its edge.
_MARGIN = 5.0


@cache
def load(scale: str) -> np.ndarray:
    """Return the longitudes and latitudes of every coast, shaped (2, n), with NaN between lines."""
    with np.load(BUNDLE) as bundle:
        points = np.cumsum(bundle[f"steps_{scale}"], axis=1) / STEPS_PER_DEGREE
        ends = np.cumsum(bundle[f"lengths_{scale}"])
    return np.insert(points, ends, np.nan, axis=1)


def near(region: MapExtent) -> np.ndarray:
    """Return the coasts in and just around `region`, laid out as `load` gives them.

    A line is broken where it crosses the meridian opposite the region's centre.
    """
    across = max(region.width, region.height)
    if across < _NONE_BELOW:
        return np.empty((2, 0))
    lon, lat = load("110m" if across > _COARSE_ABOVE else "50m")
    lon = region.unwrap(lon)
    is_near = region.padded(_MARGIN).contains(lon, lat)
    cuts = np.flatnonzero(np.abs(np.diff(lon)) > 180) + 1
    points = np.insert(np.where(is_near, [lon, lat], np.nan), cuts, np.nan, axis=1)
    # One NaN breaks a line as well as the thousands that stand for the rest of the world.
    is_gap = np.isnan(points[0])
    follows_a_gap = np.append(False, is_gap[:-1])
    return points[:, ~(is_gap & follows_a_gap)]
