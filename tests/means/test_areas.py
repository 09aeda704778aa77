"""Which areas there are, their pieces and the data's plain means, against a 1° lattice."""

import numpy as np
import pandas as pd
import prepared
import pytest
import xarray as xr

from crugp.data.space.places import Axis, Grid
from crugp.data.space.raster import Raster
from crugp.data.targets import targets_of
from crugp.errors import InputError
from crugp.means import plain_means as plain_module
from crugp.means.area_pieces import Outline, Pieces
from crugp.means.areas import areas_of
from crugp.means.boxes import Box
from crugp.means.plain_means import plain_means

LON, LAT = np.meshgrid(np.arange(-179.5, 180), np.arange(-89.5, 90))
AREA = np.cos(np.radians(LAT))
GLOBE = prepared.random_months(np.arange(-165.0, 180, 30), np.arange(-75.0, 90, 30), months=3)
EUROPE = prepared.random_months(np.arange(5.0, 40, 10), np.arange(45.0, 70, 10), seen=1)


def in_box(west, east, south, north):
    """Which cells of the lattice lie in a box, found by walking east a degree at a time."""
    meridians = [(west + 180) % 360]
    while (meridians[-1] + 1 - (east + 180)) % 360:
        meridians.append((meridians[-1] + 1) % 360)
    return np.isin(np.arange(360), meridians) & (south < LAT) & (north > LAT)


def in_outline(outline):
    parts = [in_box(west, east, outline.south, outline.north) for west, east in outline.spans]
    return np.sum(parts, axis=0)


def on_lattice(coarse):
    """Each cell of the lattice's value in a global field that starts at 180°W and 90°S."""
    return np.kron(coarse, np.ones((180 // coarse.shape[0], 360 // coarse.shape[1])))


def wave(lon, lat):
    return np.sin(np.radians(lat)) + np.cos(np.radians(lon - 40)) * np.cos(np.radians(lat))


def mean_of_wave(average):
    return average.weights @ wave(*average.pieces.points.T)


def areas_and_data(data, given_target=None, **keys):
    setup = prepared.setup_for(data, **{"domain": "all"} | keys)
    targets = targets_of(setup.settings, setup.observations, given_target)
    return areas_of(setup.observations, targets, setup.settings), setup.observations


def write_mask(path, shares):
    coords = {"lat": GLOBE.lat.values, "lon": GLOBE.lon.values}
    xr.DataArray(shares, coords, name="mask").to_netcdf(path)
    return str(path)


def test_two_boxes_share_the_cells_that_both_hold():
    rng = np.random.default_rng(0)
    for _ in range(40):
        # Edges of few values, so that many touch or go round the globe.
        first, second = (
            (*rng.choice(range(-180, 181, 60), 2), *np.sort(rng.choice([-90, 0, 30, 60], 2, False)))
            for _ in range(2)
        )
        if 360 in (first[0] - first[1], second[0] - second[1]):
            continue
        shared = in_box(*first) & in_box(*second)
        outline = Box(*first).part_within(Box(*second))
        assert (outline is not None) == shared.any()
        if outline:
            np.testing.assert_array_equal(in_outline(outline), shared)
            assert outline.size == pytest.approx(np.radians(AREA[shared].sum()), rel=1e-4)


def test_the_standard_areas_lie_where_their_names_say(caplog):
    areas, _ = areas_and_data(GLOBE)
    # The mean of sin(latitude) over a zone is the mean of its values at the two edges.
    expected = {
        "region": 0,
        "northern_hemisphere": 0.5,
        "southern_hemisphere": -0.5,
        "arctic": (1 + np.sin(np.radians(66.56))) / 2,
    }
    assert list(areas) == list(expected)
    assert [area.box[2:] for area in areas.values()] == [(-90, 90), (0, 90), (-90, 0), (66.56, 90)]
    for name, area in areas.items():
        assert mean_of_wave(area.pieces.in_cells) == pytest.approx(expected[name], abs=1e-3)
        assert mean_of_wave(area.pieces.in_points(4000)) == pytest.approx(expected[name], abs=1e-3)
        assert (area.share_mapped, area.share_inside, area.outline.width) == (1, 1, 360)
    assert not caplog.text


@pytest.mark.parametrize(
    ("south", "north", "expected"),
    [(5, 90, ["northern_hemisphere", "arctic"]), (10, 85, ["arctic"]), (10, 80, [])],
)
def test_a_standard_area_needs_nine_tenths_of_it_mapped(south, north, expected):
    data = prepared.random_months(GLOBE.lon.values, np.arange(south + 2.5, north, 5))
    assert list(areas_and_data(data)[0]) == ["region", *expected]


def test_a_box_that_leaves_the_map_and_comes_back_is_cut_to_it(caplog):
    areas, _ = areas_and_data(EUROPE, boxes={"wide": [30, 20, 50, 80], "in": [10, 20, 50, 60]})
    mapped = in_box(30, 20, 50, 80) & in_box(0, 40, 40, 70)
    share = AREA[mapped].sum() / AREA[in_box(30, 20, 50, 80)].sum()
    assert areas["wide"].share_mapped == pytest.approx(share)
    assert mean_of_wave(areas["wide"].pieces.in_cells) == pytest.approx(
        np.average(wave(LON, LAT), weights=AREA * mapped), abs=1e-3
    )
    assert caplog.messages == [
        f"The map covers only {share:.0%} of the box wide; its mean is of that part."
    ]


def test_the_region_is_the_datas_unless_the_map_is_of_somewhere_else():
    def outlines(lon, lat):
        target = xr.Dataset(coords={"lon": lon, "lat": lat})
        boxes = {"on": [-2, 20, 50, 60], "off": [-20, 20, 50, 60]}
        areas, _ = areas_and_data(EUROPE, target, boxes=boxes)
        return {name: (*area.outline.spans[0], *area.outline[1:]) for name, area in areas.items()}

    # This map reaches 4° west of the data's region, which is less than one of its cells.
    assert outlines(np.arange(-1.0, 42, 6), np.arange(41.0, 70, 2)) == {
        "region": (0, 40, 40, 70),
        "on": (-2, 20, 50, 60),
        "off": (0, 20, 50, 60),
    }
    # So does this one, whose longitudes are a turn further east.
    assert outlines(np.arange(359.0, 402, 6), np.arange(41.0, 70, 2))["region"] == (0, 40, 40, 70)
    # This one also stops 4° short in the north, which is two of its rows.
    assert outlines(np.arange(-1.0, 42, 6), np.arange(41.0, 66, 2))["region"] == (-4, 44, 40, 66)


def test_boxes_that_cannot_be_averaged_are_refused():
    with pytest.raises(InputError, match="box far lies outside the map"):
        areas_and_data(EUROPE, boxes={"far": [40, 60, 50, 60]})
    points = pd.DataFrame({"lon": [3.0, 9.0], "lat": [50.0, 52.0]})
    assert areas_and_data(EUROPE, points)[0] == {}
    with pytest.raises(InputError, match="need a grid"):
        areas_and_data(EUROPE, points, boxes={"near": [10, 20, 50, 60]})


@pytest.mark.parametrize("has_domain", [False, True])
def test_plain_means_and_coverage_are_those_of_the_lattice(has_domain, tmp_path, monkeypatch):
    monkeypatch.setattr(plain_module, "_VALUES_READ_AT_ONCE", 100)  # Two steps at a time.
    boxes = {
        "pacific": (140, -130, -20, 45),
        # One cell holds both ends of this box, on either side of its seam.
        "nearly_all": (20, 10, -50, 70),
        "small": (-91, -89, 35, 40),
    }
    shares = np.ones(GLOBE.shape[1:])
    keys = {"boxes": boxes}
    if has_domain:
        shares = np.random.default_rng(1).random(shares.shape)
        keys["domain"] = write_mask(tmp_path / "mask.nc", shares)
    areas, observations = areas_and_data(GLOBE, **keys)
    found = plain_means(observations, areas)
    for name, box in (boxes | {"southern_hemisphere": (-180, 180, -90, 0)}).items():
        row = list(areas).index(name)
        weights = AREA * in_box(*box) * on_lattice(shares)
        assert areas[name].share_inside == pytest.approx(weights.sum() / AREA[in_box(*box)].sum())
        for step, values in enumerate(map(on_lattice, GLOBE.values)):
            seen = weights[np.isfinite(values)].sum()
            mean = np.nansum(weights * values) / seen if seen else np.nan
            np.testing.assert_allclose(found.mean[row, step], mean, rtol=1e-6)
            np.testing.assert_allclose(found.coverage[row, step], seen / weights.sum(), rtol=1e-6)


def test_points_count_equally_if_they_are_in_the_box_and_the_domain(tmp_path):
    rows = [
        (170, 10, 1.0),  # On the box's corner.
        (-170, 40, 2.0),  # On the opposite one.
        (-175, 20, 6.0),
        (175, 35, 100.0),  # Outside the domain.
        (169.5, 20, 100.0),
        (-169.5, 20, 100.0),
        (175, 9, 100.0),
        (-175, 41, 100.0),
    ]
    table = pd.DataFrame(rows, columns=["lon", "lat", "anomaly"]).assign(time="2001-01-15")
    shares = np.ones(GLOBE.shape[1:])
    shares[4, -1] = 0
    areas, observations = areas_and_data(
        table,
        target=30,
        region=[-180, 180, -90, 90],
        boxes={"seam": [170, -170, 10, 40]},
        domain=write_mask(tmp_path / "mask.nc", shares),
    )
    found = plain_means(observations, areas)
    assert found.mean[list(areas).index("seam"), 0] == pytest.approx(3)
    assert np.isnan(found.coverage).all()


def test_an_area_outside_the_domain_is_dropped_or_refused(tmp_path):
    north = write_mask(tmp_path / "mask.nc", np.outer(GLOBE.lat > 0, np.ones(len(GLOBE.lon))))
    areas, _ = areas_and_data(GLOBE, domain=north)
    assert list(areas) == ["region", "northern_hemisphere", "arctic"]
    with pytest.raises(InputError, match="box south lies outside `domain`"):
        areas_and_data(GLOBE, domain=north, boxes={"south": [0, 20, -40, -20]})


@pytest.mark.parametrize("spacing", [2, 30])
@pytest.mark.parametrize(
    "spans", [((-180, 180),), ((135, 235),), ((15, 375),), ((100, 140), (320, 350))]
)
def test_pieces_weight_a_domain_as_the_lattice_does(spacing, spans):
    lon = Axis.between(np.arange(-180.0, 181, spacing))
    lat = Axis.between(np.arange(-90.0, 91, spacing))
    shares = np.random.default_rng(0).random((len(lat), len(lon)))
    shares[:, (lon.centres > -30) & (lon.centres < 0)] = 0
    shares[lat.centres < -30] = 0
    outline = Outline(spans, south=-50, north=70)
    pieces = Pieces.of(outline, Raster(Grid(lon, lat), shares))
    weights = AREA * in_outline(outline) * on_lattice(shares)
    expected = np.average(wave(LON, LAT), weights=weights)
    assert mean_of_wave(pieces.in_cells) == pytest.approx(expected, abs=1e-3)
    assert mean_of_wave(pieces.in_points(3000)) == pytest.approx(expected, abs=1e-3)
    assert (pieces.outline.south, pieces.outline.north) == (-30, 70)
    assert len(pieces.in_cells.weights) >= 150
    assert len(pieces.in_points(3000).weights) == pytest.approx(3000, rel=0.15)


def test_an_island_is_cut_along_its_own_coast():
    grid = Grid(Axis.between(np.arange(-180.0, 181)), Axis.between(np.arange(-90.0, 91)))
    island = in_box(10, 14, 50, 53) & ~in_box(10, 11, 50, 52)
    pieces = Pieces.of(Outline(((-180, 180),), -90, 90), Raster(grid, 1.0 * island))
    assert pieces.outline == (((10, 14),), 50, 53)
    assert pieces.filled == pytest.approx(10 / 12)
    assert set(pieces.cells.values.round(9).flat) == {0, 1}
    assert 200 <= len(pieces.in_cells.weights) < 400


def test_only_the_part_with_covariates_is_averaged(tmp_path, caplog):
    lon = np.arange(0.5, 40)
    lat = np.arange(40.5, 70)
    coords = {"lat": lat, "lon": lon}
    height = xr.DataArray(np.add.outer(lat, 2 * lon), coords, name="height")
    height.where(height.lon < 30).to_netcdf(tmp_path / "height.nc")
    shares = xr.DataArray(np.tile(np.where(lon < 10, 0.5, 1), (30, 1)), coords, name="mask")
    shares.to_netcdf(tmp_path / "mask.nc")
    areas, _ = areas_and_data(
        EUROPE.where(EUROPE.lon < 30),
        covariates=[str(tmp_path / "height.nc")],
        domain=str(tmp_path / "mask.nc"),
    )
    assert areas["region"].share_mapped == pytest.approx(25 / 35, rel=0.01)
    assert "only 71% of the region" in caplog.text
    known = AREA * in_box(0, 30, 40, 70) * np.where(LON < 10, 0.5, 1)
    pieces = areas["region"].for_step(0)
    for average in (pieces.in_cells, pieces.in_points(1200)):
        assert mean_of_wave(average) == pytest.approx(
            np.average(wave(LON, LAT), weights=known), abs=2e-3
        )
        (mean_height,) = average.weights @ average.pieces.layer("covariates")
        assert mean_height == pytest.approx(np.average(LAT + 2 * LON, weights=known), rel=2e-3)


@pytest.mark.parametrize("best", [0, 2, 4])
def test_a_covariate_that_varies_covers_what_it_does_in_its_best_step(best, tmp_path):
    data = prepared.random_months(EUROPE.lon.values, EUROPE.lat.values, months=5, seen=1)
    east = xr.DataArray(np.where(np.arange(5) == best, 30, 20), {"time": data.time})
    (2 * data).where(data.lon < east).rename("cloud").to_netcdf(tmp_path / "cloud.nc")
    areas, _ = areas_and_data(data.where(data.lon < 20), covariates=[str(tmp_path / "cloud.nc")])
    assert areas["region"].share_mapped == pytest.approx(0.75)
