"""`domain`: the bundled land, users' masks, and what they do to maps and area means."""

import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fields import TRUE, assert_cf, monthly_field

import crugp
from crugp.cli import main
from crugp.config.analysis import Analysis
from crugp.data.fetch.inputs import target_files
from crugp.data.space.land import land_fraction
from crugp.data.space.places import Axis, Grid, Points
from crugp.data.space.raster import Raster
from crugp.errors import InputError

FIXED = {"parameters": TRUE, "years": 2001, "months": 1, "intervals": "normal"}
KM2_A_UNIT = np.radians(1) * 6371.0**2


@pytest.fixture(scope="module")
def field():
    return monthly_field()[0]


@pytest.fixture(scope="module")
def fitted(field):
    return crugp.fit(field, **FIXED)


def mask_like(field, values, path, **attrs):
    coords = {"lat": field.lat.values, "lon": field.lon.values}
    xr.DataArray(values, coords, name="mask", attrs=attrs).to_netcdf(path)
    return str(path)


@pytest.mark.parametrize(
    ("box", "km2", "within"),
    [
        ((-180, 180, -90, 90), 147.3e6, 0.01),  # 148.9 less 1.6 of ice shelves
        ((-180, 180, -90, -60), 12.3e6, 0.015),  # Antarctica without them
        ((112, 154, -44, -10.6), 7.69e6, 0.01),  # Australia
        ((-25, -13, 63, 67), 103e3, 0.015),  # Iceland
        ((79.6, 82, 5.8, 9.9), 65.6e3, 0.015),  # Sri Lanka
        ((176, 182, -20, -16), 18.3e3, 0.05),  # Fiji, across 180°
    ],
)
def test_the_land_has_its_known_areas(box, km2, within):
    found = land_fraction().integrals(np.array([box[:2]]), np.array([box[2:]])).item()
    assert found * KM2_A_UNIT == pytest.approx(km2, rel=within)


def test_lakes_are_land_and_the_caspian_and_ice_shelves_are_sea():
    superior, victoria, pole, caspian, ross = (-87, 47.6), (33, -1), (0, -90), (51, 42), (180, -81)
    lon, lat = np.transpose([superior, victoria, pole, caspian, ross, (0, 0)])
    assert land_fraction().greatest_near(Points(lon, lat)).tolist() == [1, 1, 1, 0, 0, 0]


@pytest.mark.parametrize("seed", range(4))
def test_a_rasters_means_are_those_of_a_fine_lattice(seed):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((18, 36)) < 0.2, np.nan, rng.normal(size=(18, 36)))
    west = rng.integers(-180, 180)
    lon, lat = west + np.arange(0, 361.0, 10), np.arange(-90, 91.0, 10)
    raster = Raster(Grid(Axis.between(lon), Axis.between(lat)), values)
    start, south = west + rng.integers(-30, 0) + 360 * rng.integers(-1, 2), rng.integers(-90, 20)
    cells = Grid(*(Axis.between(low + 7.0 * np.arange(11)) for low in (start, south)))
    x, y = start + np.arange(70) + 0.5, south + np.arange(70) + 0.5
    fine = values[((y + 90) // 10).astype(int)][:, ((x - west) % 360 // 10).astype(int)]
    weights = np.cos(np.radians(y))[:, None] * np.isfinite(fine)
    sums = [np.nansum(a.reshape(10, 7, 10, 7), axis=(1, 3)) for a in (fine * weights, weights)]
    expected = sums[0] / np.where(sums[1] > 0, sums[1], np.nan)
    np.testing.assert_allclose(raster.means(cells), expected, atol=1e-12)


@pytest.mark.parametrize("spelling", ["mask", "missing", "percent", "table", "curvilinear"])
def test_a_mask_on_the_targets_grid_is_exactly_its_cells(field, fitted, tmp_path, spelling):
    inside = np.random.default_rng(1).random(field.shape[1:]) < 0.4
    values = {"missing": np.where(inside, 1, np.nan), "percent": 100.0 * inside}
    path = mask_like(field, values.get(spelling, 1 * inside), tmp_path / "mask.nc")
    mask = xr.load_dataarray(path)
    if spelling == "table":
        mask.to_dataframe().query("mask > 0").to_csv(path := tmp_path / "mask.csv")
    elif spelling == "percent":
        mask[::-1].assign_coords(lon=np.float32(mask.lon + 360.00001)).to_netcdf(path)
    target = None
    if spelling == "curvilinear":
        lon, lat = np.meshgrid(field.lon, field.lat)
        coords = {"lon": (("j", "i"), lon + lat / 50), "lat": (("j", "i"), lat)}
        target = xr.Dataset({"mask": (("j", "i"), 1 * inside)}, coords)
        target.to_netcdf(path)
        inside = inside.ravel()
    whole, part = fitted.predict(target), fitted.predict(target, domain=path, members=3)
    for name in ("estimate", "sd", "lower", "upper", "constraint"):
        np.testing.assert_allclose(part[name][0], np.where(inside, whole[name][0], np.nan), 1e-6)
    assert (part.members[0].notnull() == inside).all()
    np.testing.assert_allclose(part.domain_fraction, inside, atol=1e-9)


def test_an_area_mean_weights_each_cell_by_its_share(field, tmp_path):
    shares = np.random.default_rng(2).random(field.shape[1:]) * (field.lon.values < 30)
    path = mask_like(field, shares, tmp_path / "shares.nc")
    keys = FIXED | {"domain": path, "support": "cell", "predict": "latent"}
    cells = crugp.interpolate(field, members=3000, **keys).isel(time=0)
    means = crugp.fit(field, **keys).area_means().sel(area="region").isel(time=0)
    weights = cells.domain_fraction * np.cos(np.radians(cells.lat))
    close = np.testing.assert_allclose
    close(means.estimate, cells.estimate.weighted(weights).mean(), atol=2e-3)
    close(means.sd, cells.members.weighted(weights).mean(("lat", "lon")).std(), 0.05)
    close(means.observed_mean, field[0].weighted(weights).mean())
    close(means.coverage, field[0].notnull().weighted(weights).mean())
    everywhere = np.cos(np.radians(cells.lat)).sum() * len(cells.lon)
    close(means.domain_fraction, weights.sum() / everywhere)
    from_points = crugp.fit(field, solver="vecchia", **keys).area_means().sel(area="region")
    close(from_points.estimate, means.estimate, atol=2e-3)


def test_a_small_domain_has_the_mean_of_its_box(fitted, tmp_path):
    lon, lat = np.arange(0.05, 50, 0.1), np.arange(40.05, 75, 0.1)
    inside = np.outer((lat > 51.2) & (lat < 52), (lon > 11) & (lon < 12.3))
    xr.DataArray(1 * inside, {"lat": lat, "lon": lon}, name="m").to_netcdf(tmp_path / "m.nc")
    masked = fitted.area_means(domain=tmp_path / "m.nc").sel(area="region")
    box = fitted.area_means(boxes={"b": [11, 12.3, 51.2, 52]}).sel(area="b")
    np.testing.assert_allclose([masked.estimate, masked.sd], [box.estimate, box.sd], rtol=2e-3)


def test_land_and_sea_add_up_to_all(fitted):
    land, sea, whole = (
        fitted.area_means(domain=name).sel(area="region") for name in ("land", "Sea", "all")
    )
    assert land.domain_fraction + sea.domain_fraction == pytest.approx(1)
    mixed = land.estimate * land.domain_fraction + sea.estimate * sea.domain_fraction
    assert mixed.item() == pytest.approx(whole.estimate.item(), abs=2e-3)


def test_a_point_on_the_coast_is_in_both(fitted):
    moscow, north_sea, esbjerg = (37.6, 55.8), (3, 56), (8.44, 55.46)
    points = pd.DataFrame([moscow, north_sea, esbjerg], columns=["lon", "lat"])
    for domain, expected in (("land", [True, False, True]), ("sea", [False, True, True])):
        assert (
            fitted.predict(points, domain=domain).estimate[0].notnull().values.tolist() == expected
        )


def test_a_source_of_one_surface_is_told_of_domain(field, caplog):
    lon, lat = np.arange(-177.5, 180, 5), np.arange(-57.5, 75, 5)
    land = land_fraction().values.reshape(36, 20, 72, 20).mean((1, 3))[6:33]
    rng = np.random.default_rng(0)
    world = xr.DataArray(rng.normal(size=land.shape), {"lat": lat, "lon": lon}, name="anomaly")
    world = world.where(rng.random(land.shape) < 0.1)
    for data, keys, advice in (
        (world.where(land > 0.5), {}, "`domain: land`"),
        (world.where(land < 0.5), {}, "`domain: sea`"),
        (field[0].rename("sst"), {}, "`domain: sea`"),
        (world.where(land > 0.5), {"domain": "all"}, None),
        (world, {}, None),
    ):
        caplog.clear()
        with caplog.at_level(logging.WARNING, "crugp"):
            crugp.interpolate(data, "kile", parameters=TRUE, target=15, **keys)
        assert advice in caplog.text if advice else "domain" not in caplog.text


def test_what_is_no_domain_is_refused(field, fitted, tmp_path):
    codes = np.arange(70).reshape(7, 10) % 5
    for values, cause in ((codes, "runs from 0 to 4"), (0 * codes, "No target lies inside")):
        with pytest.raises(InputError, match=cause):
            fitted.predict(domain=mask_like(field, values, tmp_path / "mask.nc"))
    with pytest.raises(InputError, match="give all, land, sea"):
        fitted.predict(domain="ocean")
    with pytest.raises(InputError, match="box steppe lies outside `domain`"):
        fitted.area_means(domain="sea", boxes={"steppe": [40, 45, 50, 55]})


def test_the_command_writes_cf_and_the_workflow_watches_the_mask(field, tmp_path, capsys):
    field.to_netcdf(source := tmp_path / "in.nc")
    mask = mask_like(field, np.tri(7, 10), tmp_path / "mask.nc")
    keys = [str(source), "--months", "1", "--years", "2001", "--domain", f"{mask}:mask"]
    main(["inspect", *keys])
    assert "28 of them in the domain" in capsys.readouterr().out
    main(["interpolate", *keys, "-o", str(tmp_path / "out.nc"), "--tables", str(tmp_path), "-c1"])
    assert_cf(tmp_path / "out.nc", tmp_path / "area_means.nc")
    assert target_files(Analysis(domain=f"{mask}:mask")) == [tmp_path / "mask.nc"]
