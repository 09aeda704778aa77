"""The share of land in cells of 0.25°, bundled so that a domain needs no download.

Lakes count as land. The Caspian Sea and floating ice shelves count as sea.
"""

from functools import cache
from pathlib import Path

import numpy as np

from crugp.data.space.places import Axis, Grid
from crugp.data.space.raster import Raster

BUNDLE = Path(__file__).with_name("land_fraction.npz")
GRID = Grid(Axis.between(np.linspace(-180, 180, 1441)), Axis.between(np.linspace(-90, 90, 721)))
# The bundle counts so many parts to a cell, so that each share fits in a byte.
WHOLE = 250


@cache
def land_fraction() -> Raster:
    """Return the share of land, from 0 to 1, in each cell of the globe."""
    with np.load(BUNDLE) as bundle:
        return Raster(GRID, bundle["parts"] / WHOLE)
