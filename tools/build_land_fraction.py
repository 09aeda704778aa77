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

LON_EDGES = np.unique(GRID.lon.bounds)
# In longitude and the sine of latitude, a polygon's plane area is proportional to its true area.
SINE_EDGES = np.sin(np.radians(np.unique(GRID.lat.bounds)))
# A share of a cell below this is rounding error, not an islet or an inlet.
TRACE = 1e-6
# A block of cells with this share of land is all land, but for rounding error.
ALL_LAND = 1 - 1e-12
# Natural Earth invents an island at 0°, 0°. No real land has all its bounds this close to zero.
INVENTED_WITHIN = 0.1


def read_polygons(path: Path) -> Iterator[shapely.Geometry]:
    """Yield each piece of land in a TopoJSON file, without its holes, as (lon, sine of lat).

    A piece that crosses 180° is yielded twice, 360° apart, so that both of its ends are counted.
    """
    arcs = list(read_rings(path))
    topology = json.loads(path.read_text(encoding="utf-8"))
    [land] = topology["objects"]["land"]["geometries"]
    for rings in land["arcs"]:
        outline, *holes = [enclosed(join_arcs(arcs, ring)) for ring in rings]
        for turn in (-360, 0, 360):
            moved = shapely.transform(outline, lambda points, by=(turn, 0): points + by)
            west, _, east, _ = moved.bounds
            if west < 180 and east > -180:
                yield shapely.difference(moved, shapely.union_all(holes))


def join_arcs(arcs: list[np.ndarray], numbers: list[int]) -> np.ndarray:
    """Join the numbered arcs into one ring. In TopoJSON, the number ~k means arc k backwards."""
    return np.vstack([arcs[k] if k >= 0 else arcs[~k][::-1] for k in numbers])


def enclosed(ring: np.ndarray) -> shapely.Geometry:
    """Return the area inside a ring of longitudes and latitudes, as (lon, sine of lat)."""
    lon = np.unwrap(ring[:, 0], period=360)
    sine = np.sin(np.radians(ring[:, 1]))
    if abs(lon[-1] - lon[0]) > 180:
        # Antarctica's coast goes round the globe, so it is closed by way of the South Pole.
        lon = np.append(lon, [lon[-1], lon[0]])
        sine = np.append(sine, [-1, -1])
    polygon = shapely.Polygon(np.column_stack([lon, sine]))
    return shapely.make_valid(polygon, method="structure", keep_collapsed=False)


def add_share(shares: np.ndarray, shape: shapely.Geometry, rows: range, columns: range) -> None:
    """Add to `shares` the part of each cell in a block that `shape` covers.

    The block is halved until it is one cell, or is covered wholly or not at all.
    """
    block = shapely.box(
        xmin=LON_EDGES[columns.start],
        ymin=SINE_EDGES[rows.start],
        xmax=LON_EDGES[columns.stop],
        ymax=SINE_EDGES[rows.stop],
    )
    inside = shapely.intersection(shape, block)
    share = inside.area / block.area
    is_one_cell = len(rows) * len(columns) == 1
    is_mixed = 0 < share < ALL_LAND
    if is_one_cell or not is_mixed:
        shares[rows.start : rows.stop, columns.start : columns.stop] += share
    elif len(rows) > len(columns):
        for half in halves(rows):
            add_share(shares, inside, half, columns)
    else:
        for half in halves(columns):
            add_share(shares, inside, rows, half)


def halves(cells: range) -> tuple[range, range]:
    """Split a run of rows or columns in the middle."""
    middle = len(cells) // 2
    return cells[:middle], cells[middle:]


def cells_under(low: float, high: float, edges: np.ndarray) -> range:
    """Return the cells along one axis that hold the span from `low` to `high`, with a margin."""
    first, last = np.searchsorted(edges, [low, high])
    return range(max(first - 1, 0), min(last + 1, len(edges) - 1))


def main() -> None:
    """Write the land fraction of every cell, from the package that the command line names."""
    parser = argparse.ArgumentParser(description="Rebuild the bundled land fraction.")
    parser.add_argument("package", type=Path, help="the unpacked world-atlas package")
    package = parser.parse_args().package

    shares = np.zeros(GRID.shape)
    for shape in read_polygons(package / "land-10m.json"):
        if max(map(abs, shape.bounds)) <= INVENTED_WITHIN:
            continue
        west, south, east, north = shape.bounds
        rows = cells_under(south, north, SINE_EDGES)
        columns = cells_under(west, east, LON_EDGES)
        add_share(shares, shape, rows, columns)

    # An islet must not round to open sea, nor an inlet to solid land.
    fewest_parts = np.where(shares > TRACE, 1, 0)
    most_parts = np.where(shares < 1 - TRACE, WHOLE - 1, WHOLE)
    parts = np.rint(shares * WHOLE).clip(fewest_parts, most_parts)
    np.savez_compressed(BUNDLE, parts=parts.astype(np.uint8))
    print(f"{BUNDLE}: {BUNDLE.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
