"""Make the bundled land fraction from the Natural Earth land polygons in npm's world-atlas.

npm pack world-atlas@2.0.2 && tar xf world-atlas-2.0.2.tgz
python tools/build_land_fraction.py package
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import shapely
from build_coastlines import read_rings

from crugp.data.space.land import BUNDLE, GRID, WHOLE

LON = np.unique(GRID.lon.bounds)
# In the sine of latitude, a polygon's plane area is its area on the sphere.
SINE = np.sin(np.radians(np.unique(GRID.lat.bounds)))
TRACE = 1e-6  # of a cell: less is rounding


def read_polygons(path: Path) -> Iterator[shapely.Geometry]:
    """Each piece of land, less its holes. One that crosses 180° comes again a turn away."""
    arcs = list(read_rings(path))
    [land] = json.loads(path.read_text(encoding="utf-8"))["objects"]["land"]["geometries"]
    for rings in land["arcs"]:
        outline, *holes = (
            enclosed(np.vstack([arcs[k] if k >= 0 else arcs[~k][::-1] for k in ring]))
            for ring in rings
        )
        for turn in (-360, 0, 360):
            moved = shapely.transform(outline, lambda points, by=(turn, 0): points + by)
            if moved.bounds[0] < 180 and moved.bounds[2] > -180:
                yield shapely.difference(moved, shapely.union_all(holes))


def enclosed(ring: np.ndarray) -> shapely.Geometry:
    lon, sine = np.unwrap(ring[:, 0], period=360), np.sin(np.radians(ring[:, 1]))
    if abs(lon[-1] - lon[0]) > 180:  # Antarctica's coast goes round the pole.
        lon, sine = np.r_[lon, lon[-1], lon[0]], np.r_[sine, -1, -1]
    polygon = shapely.Polygon(np.column_stack([lon, sine]))
    return shapely.make_valid(polygon, method="structure", keep_collapsed=False)


def add(shares: np.ndarray, shape: shapely.Geometry, rows: range, columns: range) -> None:
    """Add the shape's share of these cells, halving them until all or none are covered."""
    box = shapely.box(LON[columns.start], SINE[rows.start], LON[columns.stop], SINE[rows.stop])
    shape = shapely.intersection(shape, box)
    share = shape.area / box.area
    if len(rows) * len(columns) == 1 or not 0 < share < 1 - 1e-12:
        shares[rows.start : rows.stop, columns.start : columns.stop] += share
    elif len(rows) > len(columns):
        for half in (rows[: len(rows) // 2], rows[len(rows) // 2 :]):
            add(shares, shape, half, columns)
    else:
        for half in (columns[: len(columns) // 2], columns[len(columns) // 2 :]):
            add(shares, shape, rows, half)


def cells_under(low: float, high: float, edges: np.ndarray) -> range:
    first, last = np.searchsorted(edges, [low, high])
    return range(max(first - 1, 0), min(last + 1, len(edges) - 1))


def main() -> None:
    parser = argparse.ArgumentParser(description="Rebuild the bundled land fraction.")
    parser.add_argument("package", type=Path, help="the unpacked world-atlas package")
    shares = np.zeros(GRID.shape)
    for shape in read_polygons(parser.parse_args().package / "land-10m.json"):
        west, south, east, north = shape.bounds
        if max(map(abs, shape.bounds)) > 0.1:  # Natural Earth invents an island at 0°, 0°.
            add(shares, shape, cells_under(south, north, SINE), cells_under(west, east, LON))
    # An islet must not round to open sea, nor an inlet to solid land.
    parts = np.rint(shares * WHOLE).clip(shares > TRACE, WHOLE - (shares < 1 - TRACE))
    np.savez_compressed(BUNDLE, parts=parts.astype(np.uint8))
    print(f"{BUNDLE}: {BUNDLE.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
