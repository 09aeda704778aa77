"""`covariates`, from each place that they can come from, against universal kriging by hand."""

import contextlib
import logging

import jobs
import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from fields import TRUE, assert_cf, monthly_field
from pykrige import UniversalKriging

import crugp
from crugp.analysis.sequence import PREPARE
from crugp.cli import main
from crugp.config.analysis import Analysis
from crugp.data.fetch.inputs import source_files, target_files
from crugp.errors import InputError

FIXED = {"method": "kile", "parameters": TRUE}
JANUARY = {"years": 2001, "months": 1}
SLOPE = -0.0065
close = np.testing.assert_allclose


def height(lon, lat):
    """Bilinear, so that interpolation is exact; and below zero in places."""
    return 4.0 * (lon - 20) * (lat - 50) + 10 * lon


def by_hand(points, values, covariates, targets, wanted):
    """The estimate, its sd, the slopes and their standard errors, from the bordered system."""

    def covariance(a, b):
        (x, y), (u, v) = np.radians(a).T[..., None], np.radians(b).T[:, None]
        half = np.sin((y - v) / 2) ** 2 + np.cos(y) * np.cos(v) * np.sin((x - u) / 2) ** 2
        return TRUE["tau2"] * np.exp(-TRUE["beta"] * 2 * 6371 * np.arcsin(np.sqrt(half)))

    design, there = (np.column_stack([np.ones(len(x)), x]) for x in (covariates, wanted))
    among = covariance(points, points) + TRUE["nugget"] * np.eye(len(points))
    inverse = np.linalg.inv(np.block([[among, design], [design.T, 0 * design.T @ design]]))
    right = np.vstack([covariance(points, targets), there.T])
    solved, first = inverse[:, : len(points)] @ values, len(points) + 1
    variance = TRUE["tau2"] + TRUE["nugget"] - (right * (inverse @ right)).sum(0)
    return solved @ right, variance**0.5, solved[first:], (-inverse.diagonal()[first:]) ** 0.5


def table(count, seed):
    rng = np.random.default_rng(seed)
    points = np.column_stack([rng.uniform(1, 49, count), rng.uniform(41, 74, count)]).round(4)
    frame = pd.DataFrame(points, columns=["lon", "lat"]).assign(elevation=height(*points.T))
    noise = oracle.simulate("exponential", points, *TRUE.values(), rng)
    return frame.assign(t=noise + SLOPE * frame.elevation)


@pytest.fixture(scope="module")
def stations():
    return table(40, 0)


@pytest.fixture(scope="module")
def dem(tmp_path_factory):
    lon, lat = np.arange(-4.75, 55, 0.5), np.arange(79.75, 35, -0.5)
    values = height(lon, lat[:, None])
    path = tmp_path_factory.mktemp("dem") / "height model.nc"
    coords = {"lat": lat, "lon": lon}
    xr.DataArray(values, coords, name="elevation", attrs={"units": "m"}).to_netcdf(path)
    return str(path)


def expected(stations, targets):
    places = [frame[["lon", "lat"]].values for frame in (stations, targets)]
    return by_hand(places[0], stations.t, stations.elevation, places[1], targets.elevation)


@pytest.mark.parametrize("supply", ["columns", "feet", "file", "table", "dataset"])
def test_every_supply_gives_universal_kriging(stations, dem, tmp_path, supply):
    targets = table(9, 1).drop(columns="t")
    data, given, spec = stations, targets, "elevation"
    if supply == "feet":
        data = stations.rename(columns={"elevation": "elevation (m)"})
        given = targets[["lon", "lat"]].assign(**{"Elevation [ft]": targets.elevation / 0.3048})
    elif supply == "dataset":
        given = targets.to_xarray().set_coords(["lon", "lat"])
    elif supply != "columns":
        data, given, spec = stations.drop(columns="elevation"), targets[["lon", "lat"]], dem
        if supply == "table":
            xr.load_dataarray(dem).to_dataframe().to_csv(spec := tmp_path / "dem.csv")
    fitted = crugp.fit(data, covariates=spec, **FIXED)
    found, slope = fitted.predict(given).isel(time=0), fitted.parameters.iloc[-1]
    estimate, sd, *slopes = expected(stations, targets)
    close([found.estimate, found.sd], [estimate, sd], atol=1e-8)
    close([found.slope_elevation, found.slope_elevation_se], np.ravel(slopes))
    close([slope.estimate, slope.se], np.ravel(slopes))


def test_it_agrees_with_pykrige(stations):
    """PyKrige's universal kriging is in the plane, which a few kilometres at the equator are."""
    data, targets = (
        frame.assign(lon=frame.lon / 1000, lat=frame.lat / 1000)
        for frame in (stations, table(9, 1))
    )
    parameters = TRUE | {"beta": 1000 * TRUE["beta"]}
    reach = np.degrees(3 / parameters["beta"] / 6371)
    shape = {"psill": TRUE["tau2"], "range": reach, "nugget": TRUE["nugget"]}
    drift = {"drift_terms": ["specified"], "specified_drift": [data.elevation.values]}
    peer = UniversalKriging(data.lon, data.lat, data.t, "exponential", shape, **drift)
    heights = [targets.elevation.values]
    theirs = peer.execute("points", targets.lon, targets.lat, specified_drift_arrays=heights)
    keys = {"covariates": "elevation", "target": targets, "parameters": parameters}
    ours = crugp.interpolate(data, "kile", **keys)
    close([ours.estimate[0], ours.sd[0] ** 2], theirs, atol=1e-5)


def test_it_agrees_with_gstools(stations):
    gstools, targets = pytest.importorskip("gstools"), table(9, 1)
    shape = {"var": TRUE["tau2"], "len_scale": 1 / TRUE["beta"], "nugget": TRUE["nugget"]}

    class OnArcs(gstools.CovModel):
        def cor(self, h):
            """GSTools measures chords."""
            chord = np.minimum(h * self.len_scale / (2 * 6371), 1)
            return np.exp(-2 * 6371 * np.arcsin(chord) / self.len_scale)

    model = OnArcs(latlon=True, geo_scale=6371, **shape)
    peer = gstools.krige.ExtDrift(
        model, stations[["lat", "lon"]].values.T, stations.t, stations.elevation, pseudo_inv=False
    )
    estimate, variance = peer(targets[["lat", "lon"]].values.T, ext_drift=targets.elevation)
    ours = crugp.interpolate(stations, covariates="elevation", target=targets, **FIXED)
    close([ours.estimate[0], ours.sd[0] ** 2], [estimate, variance], atol=1e-8)


def test_what_lacks_a_covariate_is_left_out_and_counted(stations, tmp_path, caplog):
    targets, data = table(9, 1), stations.copy()
    data.loc[:2, "elevation"] = targets.loc[0, "elevation"] = np.nan
    targets.to_csv(held := tmp_path / "held.csv", index=False)
    with caplog.at_level(logging.INFO, "crugp"):
        fitted = crugp.fit(data, covariates="elevation", holdout=held, **FIXED)
    assert "40 rows read: 37 used, 3 without one of the `covariates`" in caplog.text
    estimate = expected(stations[3:], targets)[0]
    close(fitted.predict(targets).estimate[0], estimate, atol=1e-8)
    score = fitted.scores().iloc[-1]
    close([score.n, score.rmse], [8, np.nanmean((estimate - targets.t) ** 2) ** 0.5])


@pytest.mark.parametrize("where", ["source", "file", "target"])
def test_a_covariate_may_vary_with_time(tmp_path, where):
    seen, other = monthly_field(3)[0], monthly_field(3, seed=1)[1].rename("model")
    other[1, 0, 0] = np.nan
    data, spec, target = xr.Dataset({"t": seen + 2 * other, "model": other}), "model", None
    if where == "file":
        other.to_netcdf(spec := tmp_path / "model.nc")
        data = data.t
    elif where == "target":
        target = other + 1
    keys = {"years": 2001, "months": "1-3", "monthly": True, "covariates": spec}
    found = crugp.interpolate(data, target=target, **keys, **FIXED)
    points = oracle.grid(0, 50, 40, 75)
    for month in range(3):
        values, column = (seen + 2 * other).values[month].ravel(), other.values[month].ravel()
        known, wanted = np.isfinite(values), column + (where == "target")
        estimate = by_hand(points[known], values[known], column[known], points, wanted)[0]
        close(found.estimate[month].values.ravel(), estimate, atol=1e-8)
    if where == "source":
        with pytest.raises(InputError, match="varies with time"):
            crugp.interpolate(data, target=other[0].drop_vars("time"), **keys, **FIXED)


@pytest.mark.parametrize(
    "keys",
    [
        {"method": "kale", "grid": 5, "location_error": "cell", "support": "cell"},
        {"method": "kale", "location_variance": 400, "solver": "vecchia", "domain": "land"},
        {"method": "hmc", "location_variance": 400, "chains": 1, "warmup": 4, "draws": 8},
    ],
    ids=["cell", "vecchia", "hmc"],
)
def test_adding_a_slope_to_the_data_adds_it_to_every_result(stations, dem, keys):
    """The trend is estimated without bias, whatever the weights are."""
    keys = keys | {"parameters": TRUE, "covariates": dem, "region": [0, 50, 40, 75], "target": 5}
    data = stations.drop(columns="elevation")
    fits = [crugp.fit(data.assign(t=data.t + k * stations.elevation), **keys) for k in (0, 0.01)]
    before, after = (fit.predict(members=2).isel(time=0) for fit in fits)
    lon, lat = np.meshgrid(before.lon, before.lat)
    within = 1e-3 if keys["method"] == "hmc" else 1e-6
    fine = xr.load_dataarray(dem).sel(lon=slice(0, 50), lat=slice(75, 40))[::-1]
    weights = np.cos(np.radians(fine.lat)) + 0 * fine
    gain = np.where(before.estimate.notnull(), height(lon, lat), np.nan)
    if "support" in keys:
        sums = [each.coarsen(lon=10, lat=10).sum() for each in (fine * weights, weights)]
        gain = sums[0] / sums[1]
    close(after.estimate - before.estimate, 0.01 * gain, atol=within)
    close(after.members[1] - before.members[1], 0.01 * gain, atol=1e-3)
    close(after.slope_elevation - before.slope_elevation, 0.01, within)
    assert abs(before.slope_elevation - SLOPE) < 3 * before.slope_elevation_se < 0.002
    if keys["method"] == "hmc":
        return
    if "domain" in keys:
        land = fits[0].predict(fine.rename("grid"), intervals="normal").domain_fraction
        # The area's pieces cut the heights' cells, within which the land is not spread evenly.
        weights, within = weights * land, 0.01 * 0.1
    means = [fit.area_means().estimate.sel(area="region").item() for fit in fits]
    close(means[1] - means[0], 0.01 * fine.weighted(weights).mean(), atol=within)


@pytest.mark.parametrize("where", ["source", "file"])
def test_a_yearly_covariate_without_bounds_stands_for_its_year(tmp_path, where):
    years = pd.date_range("2001", periods=2, freq="YS")
    seen, other = (
        monthly_field(2, seed=k)[1 if k else 0].assign_coords(time=years) for k in (0, 1)
    )
    other.rename("model").to_netcdf(path := tmp_path / "model.nc")
    data = xr.Dataset({"t": seen * 0 + 2 * other, "model": other})
    spec = "model" if where == "source" else path
    found = crugp.interpolate(data, variable="t", covariates=spec, years="2001-2002", **FIXED)
    close(found.estimate, 2 * other, atol=1e-8)


def test_thinning_keeps_the_sources_own_grid_for_targets_and_truth():
    whole = monthly_field()[1]
    hills = xr.DataArray(
        np.random.default_rng(0).normal(size=(7, 10)), whole[0].drop_vars("time").coords
    )
    data = xr.Dataset({"rain": np.exp(whole / 100 + hills), "hills": hills})
    fitted = crugp.fit(data, "kile", covariates="hills", thin=30, transform="log", **JANUARY)
    close(fitted.predict(5).estimate[0].sel(lon=whole.lon), data.rain[0], 0.04)
    assert fitted.scores().rmse.iloc[-1] < 0.05


def test_an_area_mean_leaves_out_what_has_no_covariate(stations, dem, tmp_path, caplog):
    heights = xr.load_dataarray(dem)
    heights.where(heights.lon < 30).to_netcdf(west := tmp_path / "west.nc")
    keys = FIXED | {"region": [0, 50, 40, 75], "boxes": {"west": [0, 30, 40, 75]}}
    means = crugp.fit(stations[["lon", "lat", "t"]], covariates=west, **keys).area_means()
    close(means.share_mapped, [0.6, 1])
    close(means.estimate[0], means.estimate[1], atol=0.005)
    assert "covers only 60% of the region" in caplog.text


def test_targets_are_checked_before_the_fit(stations, monkeypatch):
    monkeypatch.delattr("crugp.analysis.stages.fit.run")
    with pytest.raises(InputError, match="has no elevation"):
        crugp.interpolate(stations, covariates="elevation", target=5)


def test_what_cannot_work_is_refused(stations):
    metres = stations.rename(columns={"elevation": "elevation (m)"})
    for data, keys, cause in (
        (stations, {}, "has no elevation, which is one of the `covariates`"),
        (stations, {"mean": "sample"}, "Set mean: constant"),
        (stations, {"variable": "elevation"}, "both the `variable` and"),
        (stations.assign(elevation=5.0), {"target": stations}, "is constant"),
        (stations, {"target": stations.assign(elevation=[1] + [np.nan] * 39)[1:]}, "elevation"),
        (metres, {"target": stations.rename(columns={"elevation": "elevation (K)"})}, "is in K"),
    ):
        with pytest.raises(InputError, match=cause):
            crugp.interpolate(data, covariates="elevation", **keys, **FIXED)


def test_the_command_reports_slopes_under_safe_names(dem, tmp_path, capsys):
    seen, other = monthly_field()[0], monthly_field(seed=1)[1]
    name = "$x^$ =1+1"
    xr.Dataset({"t": seen, f"a{name}": other}).to_netcdf(source := tmp_path / "in.nc")
    keys = [str(source), "--years=2001", "--months=1", "--covariates", f"a{name}", dem]
    main(["inspect", *keys])
    assert f"Covariates a{name}, " in capsys.readouterr().out
    main(["interpolate", *keys, "-o", str(tmp_path / "out.nc"), "--tables", str(tmp_path), "-c1"])
    rows = pd.read_csv(tmp_path / "parameters.csv")[-2:]
    assert rows.parameter.tolist() == ["slope_a_x_1_1", "slope_elevation"]
    assert rows.units.tolist() == ["K K-1", "K m-1"]
    settings = Analysis(source=str(source), years=2001, months=1, covariates=[f"a{name}", dem])
    assert str(source_files(settings)[-1]) == str(target_files(settings)[-1]) == dem
    with contextlib.chdir(tmp_path):
        jobs.make(jobs.folder_of(**dict(settings)), PREPARE)
    assert_cf(tmp_path / "out.nc", tmp_path / "results/mine/observations.nc")
