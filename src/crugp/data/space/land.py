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
WHOLE = 250  # The bundle counts so many parts to a cell.


@cache
def land_fraction() -> Raster:
    with np.load(BUNDLE) as bundle:
        return Raster(GRID, bundle["parts"] / WHOLE)
