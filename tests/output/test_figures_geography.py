"""Projections, coastlines and the look-up from a position to its cell."""

import cartopy.crs as ccrs
import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg

from crugp.output.figures import coastlines, projections
from crugp.output.figures.basemap import Basemap
from crugp.output.figures.footprints import (
    NOWHERE,
    GridFootprint,
    MapExtent,
    PointFootprint,
    region_of,
    regridded,
)
from crugp.output.figures.scales import Scale
from crugp.output.figures.sheet import Panel, compose
from crugp.output.figures.style import journal_style

REGIONS = {
    "arctic": (MapExtent(-180, 180, 45, 85), ccrs.LambertAzimuthalEqualArea),
    "antarctic": (MapExtent(-180, 180, -90, -50), ccrs.LambertAzimuthalEqualArea),
    "polar sector": (MapExtent(-75, 30, 55, 90), ccrs.LambertAzimuthalEqualArea),
    "eurasia": (MapExtent(-10, 190, 10, 80), ccrs.LambertAzimuthalEqualArea),
    "globe": (MapExtent(-180, 180, -90, 90), ccrs.EqualEarth),
    "globe from 0": (MapExtent(0, 360, -90, 90), ccrs.EqualEarth),
    "tropics": (MapExtent(-180, 180, -10, 10), ccrs.PlateCarree),
    "dateline": (MapExtent(150, 230, -55, -10), ccrs.AlbersEqualArea),
    "town": (MapExtent(-0.2, -0.05, 51.45, 51.55), ccrs.AlbersEqualArea),
}
every_region = pytest.mark.parametrize(
    "region", [region for region, _ in REGIONS.values()], ids=list(REGIONS)
)


def bounds(*edges):
    return np.column_stack([edges[:-1], edges[1:]]).astype(float)


@pytest.mark.parametrize(("region", "kind"), REGIONS.values(), ids=list(REGIONS))
def test_the_projection_suits_the_region(region, kind):
    assert type(projections.choose(region)) is kind


@every_region
def test_cells_are_painted_where_they_lie_and_no_text_collides(region):
    lon = np.linspace(region.west, region.east, 4)
    lat = np.linspace(region.south, region.north, 3)
    grid, values = GridFootprint(bounds(*lon), bounds(*lat)), np.arange(6.0)
    basemap = Basemap(region)
    panel = Panel("Title", grid, values, Scale("viridis", 0, 5), "Bar")
    with journal_style():
        figure = compose(basemap, "Heading", [panel, panel])
        FigureCanvasAgg(figure).draw()

    axes = figure.axes[0]
    image = axes.images[0].get_array()
    shares = (basemap.project(*grid.centres()).T - basemap.corner) / basemap.size
    columns, rows = (shares * image.shape[::-1]).astype(int).T
    np.testing.assert_array_equal(image[rows, columns], values)

    boxes = [text.get_window_extent() for text in (*axes.texts, axes.title)]
    assert len(boxes) > 2
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


@every_region
def test_no_coast_jumps_across_the_map(region):
    basemap = Basemap(region)
    steps = np.hypot(*np.diff(basemap.coasts))
    assert not np.any(steps > 0.1 * basemap.size.max())


@pytest.mark.parametrize("scale", coastlines.SCALES)
def test_coasts_have_no_edges_along_the_antimeridian_or_at_the_pole(scale):
    lon, lat = coastlines.load(scale)
    on_antimeridian = np.abs(lon) == 180
    assert np.nanmin(lat) > -86
    assert not np.any(on_antimeridian[:-1] & on_antimeridian[1:] & (np.abs(np.diff(lat)) > 0.2))
    cape_horn = np.hypot(lon + 67.3, lat + 55.9)
    assert np.nanmin(cape_horn) < 1


def test_coasts_reach_both_sides_of_the_dateline():
    lon, _ = coastlines.near(MapExtent(160, 210, 50, 75))
    assert np.nanmin(lon) < 165 and np.nanmax(lon) > 205


def test_an_uneven_grid_across_the_dateline_locates_positions():
    grid = GridFootprint(bounds(170, 175, 190), bounds(0, 1, 10))
    lon, lat = np.array([[172, 0.5], [-175, 5], [-160, 5], [172, 11], [100, -1], [np.nan, 5]]).T
    assert grid.locate(lon, lat).tolist() == [0, 3, *[NOWHERE] * 4]


def test_points_across_the_dateline_get_a_narrow_region():
    region = PointFootprint(np.array([175.0, -175.0]), np.array([-20.0, -15.0])).extent()
    assert region.centre[0] == pytest.approx(180) and region.width < 12


@pytest.mark.parametrize("stated", ["0,10,40,50", np.array([0.0, 10, 40, 50])])
def test_the_stated_region_grows_to_hold_the_targets(stated):
    targets = GridFootprint(bounds(-5, 5), bounds(45, 55))
    assert region_of(xr.Dataset(attrs={"region": stated}), targets) == MapExtent(-5, 10, 40, 55)


def test_points_from_a_grid_return_to_it_and_scattered_ones_stay():
    lon, lat = (axis.ravel()[1:] for axis in np.meshgrid([178.0, -180, -178], [0.0, 1, 2]))
    grid, point_in_cell = regridded(PointFootprint(lon, lat))
    assert isinstance(grid, GridFootprint) and point_in_cell.tolist() == [NOWHERE, *range(8)]
    scattered = PointFootprint(*np.random.default_rng(0).random((2, 50)))
    assert regridded(scattered)[0] is scattered
